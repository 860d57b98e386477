"""Keep the benchmarks working. pytest does not collect their files, which are named `bench_*`."""

from pathlib import Path

import pytest
from helpers import run_python

# These cases only repeat the code of another case with another model or size.
_REPEATS = (
    "(coding[ or backward or bfloat16 or compile or test_annealing or large) and not lite"
    " or scaling or swap or cheng or 1920 or annealing[15]"
    " or interfaces and (small-plain or refine)"
)


@pytest.mark.slow
def test_every_benchmark_runs_at_a_tiny_size():
    files = sorted(Path(__file__).parent.glob("bench_*.py"))
    options = "-q", "--tb=short", "-p", "no:cacheprovider", "--benchmark-disable"
    result = run_python("-m", "pytest", *files, *options, "-k", f"not ({_REPEATS})")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "| Operations in a step" in result.stdout
