"""Narrow recipes, test pictures, and decoding as another machine would."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw

import lic_zoo
from lic_zoo._bitstream.table import SCALE_TABLES
from lic_zoo._checkpoints import records
from lic_zoo._model.build import build_untrained
from lic_zoo._network.coding_tables import TableFamily
from lic_zoo._recipe.catalog import documents
from lic_zoo._recipe.compose import compose
from lic_zoo._recipe.schema import resolve
from lic_zoo._registry.builtins import BUILTINS
from lic_zoo._registry.registry import CORE
from lic_zoo.testing._subject import enliven

DATA = Path(__file__).parents[2] / "shared" / "data"

RECIPES = [document.name for document in documents("recipe") if document.provider == CORE]
SHIPPED = [r.name for r in records.own_records() if records.is_shipped(Path(r.source))]
ENTROPY_MODELS = [d.name for d in documents("entropy model") if d.provider == CORE]

TRANSFORMS = {
    "gdn": {"latent_channels": 24, "channels": 8},
    "lapped": {"latent_channels": 24, "channels": 8, "fine_channels": 4, "synthesis_depth": 1},
    "residual": {"latent_channels": 24, "channels": 8},
    "token_mixing": {"latent_channels": 24, "channels": 8, "depth": 1},
    "window_attention": {
        "latent_channels": 24,
        "channels": [4, 4, 8],
        "depths": [0, 1, 2],
        "head_widths": [4, 4, 4],
    },
}
_NARROW = {
    ("hyperprior", "convolutional"): {"channels": 8, "hidden": 8},
    ("hyperprior", "window_attention"): {"channels": 8, "head_width": 4},
    ("hyperprior", "magnitude"): {"channels": 4, "hidden": 8, "features": 16},
    ("hyperprior", "strided"): {"channels": 8},
    ("embedding", "magnitude"): {"channels": 6},
    ("parameters", "pointwise"): {"hidden": [16]},
    ("parameters", "convolutional"): {"hidden": [8]},
    ("residual", "convolutional"): {"hidden": [8]},
    ("context", "channel"): {"hidden": [8]},
    ("context", "dictionary"): {"channels": 16, "head_width": 8, "entries": 8, "depth": 1},
    ("context", "recurrent"): {"channels": 16},
    ("context", "spatial_prior"): {"channels": 8, "depth": 1},
}


def _needs(is_there, what):
    def mark(test):
        import pytest  # `make gpu` imports this module on machines without pytest or Matplotlib.

        return pytest.mark.skipif(not is_there, reason=f"needs {what}")(test)

    return mark


needs_data = _needs(DATA.is_dir(), "the pictures in ../shared/data")
needs_compressai = _needs(importlib.util.find_spec("compressai"), "the extra 'compressai'")


def built_in(kind):
    """Return the names of one kind, without those of any installed plugin."""
    return list(BUILTINS[kind])


def narrow(name, **fields):
    """Return a recipe with its structure intact and tiny widths."""
    tree = compose(name, fields.items())
    entropy = tree["entropy_model"]
    tree["transform"].update(TRANSFORMS[tree["transform"]["type"]])
    kinds = "hyperprior", "embedding", "parameters", "residual"
    nodes = [(kind, entropy.get(kind)) for kind in kinds]
    for kind, node in nodes + [("context", node) for node in entropy.get("contexts", {}).values()]:
        if node:
            node.update(_NARROW.get((kind, node["type"]), {}))
    if entropy.get("slices", 1) != 1:
        entropy["slices"] = [1, 1.5, 2.3]  # 5, 7 and 12 channels: uneven, and odd.
    return tree


def lite_with(**fields):
    """Return the trained lite with changes to its entropy model."""
    changes = {f"entropy_model.{name}": value for name, value in fields.items()}
    return lic_zoo.build_model("lite", changes, pretrained=True)


def lively(recipe, seed=0, **fields):
    """Return a model whose random weights give symbols other than zero."""
    torch.manual_seed(seed)
    return enliven(build_untrained(resolve(recipe, fields.items())))


@functools.cache
def scale_tables(distribution):
    family = TableFamily(lic_zoo.get_component("distribution", distribution)())
    return family.tables(range(SCALE_TABLES))


@functools.cache
def _hopper():
    from matplotlib import cbook

    return Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).convert("RGB")


def photograph(height=96, width=128):
    """Return part of a real photograph as (H, W, 3) uint8, mirrored if more is asked for."""
    whole = np.asarray(_hopper())[100:, 150:]
    extra = [
        (0, max(side - have, 0)) for side, have in zip((height, width, 3), whole.shape, strict=True)
    ]
    return np.pad(whole, extra, "symmetric")[:height, :width].copy()


def screenshot(height=160, width=240):
    """Return a made-up window with text, as (H, W, 3) uint8."""
    image = Image.new("RGB", (width, height), "white")
    draw = ImageDraw.Draw(image)
    draw.fontmode = "1"
    draw.rectangle((0, 0, width, 18), "navy")
    for top in range(24, height, 14):
        draw.text(
            (6, top), f"Line {top}: the quick brown fox jumps", ("black", "red")[top % 4 // 2]
        )
    return np.array(image)


def as_batch(*arrays):
    return torch.from_numpy(np.stack(arrays)).permute(0, 3, 1, 2) / 255


def psnr(first, second):
    error = np.mean((np.asarray(first, float) - np.asarray(second, float)) ** 2)
    return 10 * np.log10(255**2 / max(error, 1e-10))


def largest_difference(first, second):
    return np.abs(np.asarray(first, int) - np.asarray(second, int)).max()


def run_python(*arguments, env=None, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env={**os.environ, **(env or {})}, text=True, capture_output=True, **options
    )


# The instruction set is fixed when a process starts. The other settings change within one.
MACHINES = {
    "this CPU": {"OMP_WAIT_POLICY": "PASSIVE"},  # A spinning thread would starve the other tests.
    "avx2": {"ONEDNN_MAX_CPU_ISA": "AVX2", "ATEN_CPU_CAPABILITY": "avx2"},
    "sse4.1": {
        "ONEDNN_MAX_CPU_ISA": "SSE41",
        "ATEN_CPU_CAPABILITY": "default",
        "NPY_DISABLE_CPU_FEATURES": "AVX2 FMA3",
    },
}

_DECODER = """
import json, sys, torch, lic_zoo
machine, files = sys.argv[1], json.loads(sys.argv[2])
models = {weights: weights and lic_zoo.load_model(weights) for weights in set(files.values())}
for threads, mkldnn in [(1, True), (2, True), (1, False)] if machine == "this CPU" else [(1, True)]:
    torch.set_num_threads(threads)
    torch.backends.mkldnn.enabled = mkldnn
    for file, weights in files.items():
        lic_zoo.decode(file, model=models[weights]).save(f"{file}.{machine}.{threads}.{mkldnn}.png")
"""


def decode_elsewhere(files, machines, folder):
    """Return how far the pixels differ in new processes. Decoding itself checks the symbols.

    Each of `files` is the bytes and the path of their weights, or None for shipped ones.
    """
    paths = {}
    for number, (data, weights) in enumerate(files):
        (path := folder / f"{number}.lic").write_bytes(data)
        paths[str(path)] = weights and str(weights)
    for machine in machines:
        result = run_python("-c", _DECODER, machine, json.dumps(paths), env=MACHINES[machine])
        assert result.returncode == 0, f"{machine}: {result.stderr}"
    differences = []
    for path, weights in paths.items():
        expected = lic_zoo.decode(path, model=weights and lic_zoo.load_model(weights))
        outputs = list(folder.glob(f"{Path(path).name}.*.png"))
        assert len(outputs) >= len(machines)
        differences += [largest_difference(Image.open(output), expected) for output in outputs]
    return max(differences)
