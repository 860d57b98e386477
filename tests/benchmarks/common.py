"""The models and the jobs that the benchmarks and the device check share."""

import copy
import json
from pathlib import Path

import numpy as np
import torch
from conformance.make_checkpoint import state_dict
from helpers import SHIPPED, lively, photograph, run_python
from PIL import Image

import lic_zoo
from lic_zoo._checkpoints.loading import Checkpoint, convert
from lic_zoo._model.build import build_from_checkpoint
from lic_zoo._recipe.schema import resolve
from lic_zoo._training.config import Config
from lic_zoo._training.crops import FileLoader
from lic_zoo._training.plan import make_plan
from lic_zoo._training.processes import Group
from lic_zoo._training.schedule import read_schedule

_SYNTHETIC = {"mlic++": "mlicpp-2024", "dcae": "dcae"}

# A child's ru_maxrss starts from its parent's peak, so the child reads its own figure from /proc.
_RUN_AND_PRINT_PEAK = """
import atexit, re, runpy, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


def is_shipped(name):
    return name in SHIPPED or f"{name}@v1" in SHIPPED


def model_with_weights(name):
    """Return a model with trained weights, or else synthetic ones, or else random ones."""
    if name in _SYNTHETIC:
        tensors = convert(state_dict(_SYNTHETIC[name])).tensors
        return build_from_checkpoint(Checkpoint(name, {}, tensors), name, [])
    return lic_zoo.load_model(name) if is_shipped(name) else lively(name)


def compressai_elic():
    from compressai.models import Elic2022Official

    torch.manual_seed(0)
    model = Elic2022Official().eval()
    model.update(force=True)
    return model


def coding_jobs(model, x, **options):
    """Return functions that encode and decode `x` with a model of ours or of CompressAI."""
    encode = torch.no_grad()(lambda: model.compress(x, **options))
    packed = encode()
    decode = torch.no_grad()(
        lambda: model.decompress(packed["strings"], packed["shape"], **options)
    )
    return {"encoding": encode, "decoding": decode}


def backward_job(model, x, amp=False, compiled=False):
    """Return a function that runs the forward and the backward pass of training."""
    model = copy.deepcopy(model).train()  # Training updates running statistics, which coding reads.
    if compiled:
        model.g_a.compile()
        model.g_s.compile()

    def run():
        with torch.autocast("cpu", torch.bfloat16, amp):
            output = model(x)
        nats = -sum(likelihood.log().sum() for likelihood in output["likelihoods"].values())
        (nats / x[0, 0].numel() + 1000 * (output["x_hat"] - x).square().mean()).backward()
        model.zero_grad()

    return run


def write_main_stage(recipe, folder):
    """Write a schedule that has only the longest stage of a recipe's own, and return its path."""
    schedule = read_schedule(resolve(recipe).schedule)
    schedule.stages = [max(schedule.stages, key=lambda stage: stage.steps)]
    if resolve(recipe).entropy_model.skip:  # Only a stage of its own trains it.
        schedule.stages[0].freeze += ["entropy_model.skip"]
    schedule.if_trained = schedule.if_frozen = None
    (path := Path(folder, "schedule.yaml")).write_text(json.dumps(schedule.model_dump(mode="json")))
    return str(path)


def linked_copies(pixels, count, folder):
    """Fill a new folder with `count` hard links to one PNG file."""
    folder.mkdir()
    Image.fromarray(pixels).save(folder / "0.png")
    for number in range(1, count):
        (folder / f"{number}.png").hardlink_to(folder / "0.png")
    return folder


def large_png_loader(folder):
    """Return a loader of DIV2K's dimensions. Added noise makes it as slow to decode as a photo."""
    pixels = photograph(1356, 2040)
    pixels ^= np.random.default_rng(0).integers(4, size=pixels.shape, dtype=np.uint8)
    config = Config.of(model="lite", data=linked_copies(pixels, 800, folder), out=folder)
    return FileLoader(config, make_plan(config, [])[1], Group(torch.device("cpu")), (), [])


def peak_megabytes(module, *arguments, **env):
    """Run a module in a new process, and return its peak memory. This needs Linux."""
    result = run_python("-c", _RUN_AND_PRINT_PEAK, module, *arguments, env=env)
    assert result.returncode == 0, result.stderr
    return round(int(result.stdout.split()[-1]) * 1024 / 1e6)
