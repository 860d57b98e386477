"""The time of training steps and of the data loader."""

import itertools
import statistics
from pathlib import Path

import numpy as np
import pytest
from benchmarks.common import (
    backward_job,
    compressai_elic,
    large_png_loader,
    linked_copies,
    write_main_stage,
)
from helpers import needs_compressai, photograph
from torch.utils._python_dispatch import TorchDispatchMode

import lic_zoo
from lic_zoo._images.reading import plain_picture
from lic_zoo._training.crops import CACHE_BYTES
from lic_zoo._training.data import Corpus, Pool
from lic_zoo._training.sampling import Sampler

_ON_LITE = {"warm_start": "lite", "freeze": "transform"}
_RUNS = {
    "graft": ("lite", {"entropy_model.contexts.extra": "checkerboard"}, _ON_LITE),
    "swap": ("lite", {"entropy_model": "mlicv2-small"}, _ON_LITE),
    "full": ("mlicv2-small", {}, {}),
}


class OperationCounter(TorchDispatchMode):
    """Counts the operations other than views, since a view launches nothing on a GPU."""

    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += not operation.is_view
        return operation(*arguments, **(options or {}))


@pytest.mark.parametrize("run", _RUNS)
def test_training(measure, row, tiny, tmp_path, run):
    recipe, overrides, options = _RUNS[run]
    if run == "full":
        options = {"schedule": write_main_stage(recipe, tmp_path), "batch_size": 2}
        options["freeze"] = "entropy_model.skip"  # The main stage does not train it.
    data = linked_copies(photograph(512, 512), 4, tmp_path / "data")

    def train(**more):
        more = options | more | {"data": data, "out": tmp_path / "run", "force": True}
        lic_zoo.train(recipe, overrides, device="cpu", **more)

    row["Run"] = run
    measure(lambda: train(steps=1 if tiny else 30, crop=64 if tiny else 256), rounds=1)
    totals = []
    with OperationCounter() as counter:
        train(
            steps=2 if tiny else 6,
            crop=64,
            callback=lambda record: record["event"] == "step" and totals.append(counter.count),
        )
    row["Operations in a step"] = f"{statistics.median(np.diff(totals)):,.0f}"


@needs_compressai
@pytest.mark.parametrize("name", ["lite", "mlicv2-small", "mlic++", "mlicv2", "dcae"])
def test_backward(measure, row, build, crops, name):
    row["Forward and backward"] = f"`{name}`"
    baseline = backward_job(compressai_elic(), crops)
    measure(backward_job(build(name), crops), baseline, "Relative to ELIC")


def test_loader(measure, row, benchmark, tiny, tmp_path):
    """One thread cuts crops from large PNG files. The baseline decodes a file for each crop."""
    loader, steps = large_png_loader(folder := tmp_path / "data"), itertools.count()
    count = 1 if tiny else 32

    def load():
        return [loader.batch(next(steps), 256, range(1)) for _ in range(count)]

    load()  # In its first 17 steps the loader decodes for each crop.
    row["Files"] = "2040×1356 PNG"
    measure(
        load,
        lambda: [plain_picture(folder / "0.png", 256) for _ in range(count)],
        "Relative to one decode for each crop",
    )
    if benchmark.enabled:
        row["Crops per second"] = f"{count / benchmark.stats['median']:.0f}"


@pytest.mark.parametrize("steps", [1, 16, 128, 512])
def test_variety(benchmark, row, tiny, steps):
    """Count the different images in a window of steps. The figure is the mean of four seeds."""
    images, batch = 800, 16
    sizes = {Path(f"{number}.png"): (2040, 1356) for number in range(images)}
    corpus = Corpus([Pool(sizes, 1)], [], 0, 0, [])

    def count(seed):
        sampler = Sampler(corpus, 256, seed, batch, CACHE_BYTES)
        crops = itertools.product(range(1 if tiny else steps), range(batch))
        return len({sampler.draw(step, place).chosen for step, place in crops})

    row["Steps"] = f"{steps:,}"
    row["Different images"] = f"{benchmark.pedantic(lambda: np.mean([*map(count, range(4))])):.0f}"
    row["With independent draws"] = f"{images * (1 - (1 - 1 / images) ** (steps * batch)):.0f}"
