"""What each way of going faster gains on a whole model."""

import time
from functools import partial
from unittest import mock

import torch.nn.functional as F
from benchmarks.common import PICTURE, coding, in_turn, ratio, show, spread, step, subject
from helpers import SHIPPED

from lic_zoo._compression import compressor
from lic_zoo._training.tuning import keep_freed_memory
from lic_zoo._utils.devices import has_bfloat16

_CPU = "lic_zoo.layers._cpu"
WITHOUT = {
    "Winograd": mock.patch(f"{_CPU}.winograd._fastest_tile", lambda *_: None),
    "strips": mock.patch(f"{_CPU}.large_maps._STRIP_VALUES", 1 << 40),
    "the memory pool": mock.patch(f"{_CPU}.large_maps._free_blocks", mock.Mock(get=lambda: None)),
    "patches": mock.patch(f"{_CPU}.patches._PATCH_VALUES", 1 << 40),
    "pointwise products": mock.patch(f"{_CPU}.pointwise.kernels_enabled", lambda x: False),
    "window rows": mock.patch("lic_zoo.layers._windows.fast_paths", lambda x: False),
    "depthwise gradients": mock.patch(f"{_CPU}.depthwise.fast_paths", lambda x: False),
    "plain attention": mock.patch(
        "lic_zoo.components.contexts._window_attention._attention", F.scaled_dot_product_attention
    ),
}


def _gains(work, job, names):
    jobs = {"all": job} | {name: WITHOUT[name](job) for name in names}
    times = in_turn(jobs, rounds=3)
    return [[name, work, ratio(times, name, "all")] for name in names]


PATHS = {
    "mlic++": (["Winograd", "strips", "the memory pool"], ["Winograd"]),
    "dcae": (["Winograd", "strips", "the memory pool"], ["pointwise products", "window rows"]),
    "mlicv2": (["patches", "the memory pool"], ["patches", "pointwise products"]),
}
"""For each model, the paths that matter to its coding and those that matter to its training."""


def paths():
    rows = []
    for name, (in_coding, in_training) in PATHS.items():
        model = subject(name)
        packed = model.compress(PICTURE)
        rows += _gains(f"{name} decode", partial(model.decompress, **packed), in_coding)
        rows += _gains(f"{name} step", step(model), in_training)
    if has_bfloat16(PICTURE.device):
        mixed = step(subject("mlicv2-small"), amp=True)
        rows += _gains("mlicv2-small --amp step", mixed, ["depthwise gradients", "plain attention"])
    show(["WITHOUT", "WORK", "TIMES AS LONG"], sorted(rows))


def compiled():
    rows = []
    keep_freed_memory()  # As the trainer does.
    for name in ("lite", "mlicv2-small"):
        model = subject(name)
        jobs = {"eager": step(model), "compiled": step(model, compiled=True)}
        began = time.perf_counter()
        jobs["compiled"]()
        first = time.perf_counter() - began
        times = in_turn(jobs, rounds=15)
        rows.append(
            [name, f"{first:.0f}", spread(times["eager"]), ratio(times, "compiled", "eager")]
        )
    show(["MODEL", "COMPILING s", "EAGER STEP s", "COMPILED OVER EAGER"], rows)


def bfloat16():
    rows, native = [], has_bfloat16(PICTURE.device)
    for name in (*SHIPPED, "mlic++", "mlicv2", "dcae"):
        model, speed = subject(name), "no hardware"
        if native:
            times = in_turn(coding("full", model) | coding("half", model, precision="bfloat16"))
            speed = ratio(times, "half decode", "full decode")
        # A CPU without bfloat16 emulates it, so slowly that only a crop will do.
        packed = model.compress(PICTURE[..., :128, :128])
        with mock.patch.object(compressor, "has_bfloat16", lambda device: True):
            full, half = (model.decompress(**packed, precision=p) for p in ("float32", "bfloat16"))
        moved = (half["x_hat"] - full["x_hat"]).abs() * 255
        rows.append([name, speed, f"{moved.mean():.2f}", f"{moved.max():.1f}"])
    show(["MODEL", "DECODING OVER FLOAT32", "PIXELS MOVE BY", "AT MOST"], rows)
