"""Interleaved ratios and Markdown tables for pytest-benchmark. `make bench` runs the benchmarks.

With `--benchmark-disable`, each benchmark runs once at a tiny size, to check that it still works.
"""

import statistics
import time
from collections import defaultdict

import pytest
import torch
from benchmarks.common import is_shipped, model_with_weights
from helpers import as_batch, lively, narrow, photograph
from tabulate import tabulate

_tables = defaultdict(list)


@pytest.fixture(scope="session")
def tiny(pytestconfig):
    return pytestconfig.getoption("benchmark_disable")


@pytest.fixture(scope="session")
def image(tiny):
    """A batch of one photograph, as large as a Kodak image."""
    return as_batch(photograph(64, 64) if tiny else photograph(512, 768)).contiguous()


@pytest.fixture(scope="session")
def crops(image):
    return torch.cat([image[..., :256, :256], image[..., -256:, -256:]])


@pytest.fixture(scope="session")
def build(tiny):
    return lambda n: lively(narrow(n)) if tiny and not is_shipped(n) else model_with_weights(n)


@pytest.fixture
def row(benchmark, request):
    """This benchmark's row of its function's table. The saved JSON has it as `extra_info`."""
    yield benchmark.extra_info
    if benchmark.extra_info:
        _tables[request.function.__name__.removeprefix("test_")].append(benchmark.extra_info)


@pytest.fixture
def measure(benchmark, row):
    """Time a job, add the median to the row, and return the job's last result.

    A baseline runs before each round of the job, and the ratio is taken within each round. A change
    in the machine's speed therefore affects both alike.
    """
    baseline_seconds = []

    def run(job, baseline=None, ratio_column="Ratio", rounds=3):
        def time_baseline():
            began = time.perf_counter()
            baseline()
            baseline_seconds.append(time.perf_counter() - began)

        result = benchmark.pedantic(job, setup=baseline and time_baseline, rounds=rounds)
        if benchmark.enabled:
            row["Time, s"] = f"{benchmark.stats['median']:.2f}"
        if benchmark.enabled and baseline:
            ratios = [a / b for a, b in zip(benchmark.stats["data"], baseline_seconds, strict=True)]
            median = statistics.median(ratios)
            row[ratio_column] = f"{median:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        return result

    return run


def pytest_terminal_summary(terminalreporter):
    for part, rows in _tables.items():
        table = tabulate(rows, "keys", "github", disable_numparse=True)
        title = f"{part}, with PyTorch {torch.__version__} on {torch.get_num_threads()} threads"
        terminalreporter.write_line(f"\n{title}\n\n{table}")
