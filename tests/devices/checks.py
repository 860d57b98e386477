"""The parts of the device check that test whether things work. On a CPU each is cut short."""

import copy
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import torch
from benchmarks.common import model_with_weights
from devices.subjects import each, training_folder
from helpers import SHIPPED, as_batch, largest_difference, narrow, photograph
from runs import TORCHRUN

import lic_zoo
from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.walk import walk
from lic_zoo.interfaces import MIN_SCALE

LEAST_MARGIN = 4
"""A model's drift guard must cover this many times the drift that is measured."""

_ONE_NCCL_PROCESS = """
import torch, lic_zoo
torch.distributed.init_process_group("nccl")
model = torch.nn.parallel.DistributedDataParallel(
    lic_zoo.load_model("lite").cuda().train(), find_unused_parameters=True
)
output = model(torch.rand(2, 3, 64, 64, device="cuda"))
(output["x_hat"].mean() - output["likelihoods"]["y"].log().mean()).backward()
assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)
torch.distributed.destroy_process_group()
"""


def _python(*arguments, **variables):
    subprocess.run([sys.executable, *map(str, arguments)], env=os.environ | variables, check=True)


def _device_tests(device, selection):
    selection += " and lite" if device.type == "cpu" else ""
    tests = Path(__file__).with_name("on_device.py")
    options = "-q", "--tb=short", "-p", "no:cacheprovider", "-k", selection
    _python("-m", "pytest", *options, tests, LIC_ZOO_TEST_DEVICE=device.type)


def coding(device, out):
    _device_tests(device, "not training")


def training(device, out):
    _device_tests(device, "training")


def _short_runs(device, names, **options):
    def run(name):
        losses = []
        with training_folder(64) as (scratch, images):
            lic_zoo.train(
                narrow(name, lmbda=0.01),
                **{"data": images, "out": scratch / "run", "device": device, **options},
                **{"steps": 5, "crop": 64, "batch_size": 2},
                callback=lambda record: losses.append(record.get("loss", 0.0)),
            )
        assert all(loss is not None and math.isfinite(loss) for loss in losses), losses
        return {"last_loss": losses[-1]}

    return each(names, run)


def amp(device, out):
    names = "lite", "mlicv2-small", "mlic+", "mlicv2", "dcae", "mbt2018-mean"
    return _short_runs(device, names[:1] if device.type == "cpu" else names, amp=True)


def compiled(device, out):
    if device.type == "cpu":  # Generating code for a CPU takes minutes, so it only traces there.
        torch.compiler.set_stance(force_backend="eager")
    return _short_runs(device, ["mbt2018-mean" if device.type == "cpu" else "lite"], compile=True)


def distributed(device, out):
    processes = min(torch.cuda.device_count(), 2) if device.type == "cuda" else 2
    launch = [word.replace("node=2", f"node={processes}") for word in TORCHRUN]
    with training_folder(64) as (scratch, images):
        if processes == 1:  # NCCL refuses two processes on one GPU, and one trains without it.
            (script := scratch / "one.py").write_text(_ONE_NCCL_PROCESS)
            _python(*launch, script)
        else:
            (recipe := scratch / "recipe.yaml").write_text(json.dumps(narrow("lite")))
            options = "--steps", 3, "--crop", 64, "--batch-size", 2, "--device", device.type
            _python(
                *launch,
                "-m",
                "lic_zoo",
                "train",
                recipe,
                "--data",
                images,
                "--out",
                scratch / "run",
                *options,
            )
    yield "torchrun", {"processes": processes}


def _drift(encoder, decoder, x):
    """Return the largest difference in ln σ when the decoder is given the encoder's symbols."""
    with coding_mode(encoder):
        rate = encoder.rate_settings(None)
        y_hat, estimate = encoder.infer(x.to(rate.device), rate)
    passes, gaps = iter(estimate.passes), [0.0]

    def replay(prediction):
        theirs, symbols = next(passes)
        if prediction.scale is not None:
            ours, other = (p.scale.cpu().clamp_min(MIN_SCALE).log() for p in (prediction, theirs))
            gaps.append(((ours - other) * prediction.mask.cpu()).abs().max().item())
        return symbols.to(prediction.mean.device)

    with coding_mode(decoder):
        model = decoder.entropy_model
        walk(model, replay, model.quantizer, y_hat.shape[2:], decoder.rate_settings(None))
    return max(gaps)


def files(device, out):
    """Write files on the device and decode them on the CPU, and the reverse."""
    short = device.type == "cpu"
    picture = photograph(64, 96) if short else photograph(256, 384)

    def cross(name):
        here = model_with_weights(name)
        there = copy.deepcopy(here).to(device)
        drift, guard = _drift(there, here, as_batch(picture)), here.resolved.entropy_model.drift
        figures = {"drift": drift, "guard": guard}
        if drift * LEAST_MARGIN > guard:
            return figures | {"error": f"The guard covers under {LEAST_MARGIN} times the drift."}
        differences = []
        for writer in (here, there):
            data = lic_zoo.encode(picture, model=writer)
            decoded = [lic_zoo.decode(data, model=reader) for reader in (here, there)]
            differences.append(int(largest_difference(*decoded)))
        if name in SHIPPED:  # These can be pinned, since their weights ship.
            (out / f"{device.type}-{name.replace('@', '-')}.lic").write_bytes(data)
        figures["largest_pixel_difference"] = max(differences)
        return figures | ({"error": "The pixels differ."} if max(differences) > 1 else {})

    return each(SHIPPED if short else [*SHIPPED, "mlic++", "dcae", "mlicv2"], cross)
