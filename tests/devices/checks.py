"""The parts of the device check that test whether things work. On a CPU each part is shortened."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

import torch
from benchmarks.common import model_with_weights, write_main_stage
from devices.subjects import FAMILIES, each, training_folder
from helpers import SHIPPED, as_batch, largest_difference, narrow, photograph
from runs import TORCHRUN

import lic_zoo
from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.walk import walk
from lic_zoo.interfaces import MIN_SCALE

MIN_MARGIN = 4
"""A model's drift guard must cover this many times the drift that is measured."""

_DISTRIBUTED_STEP = """
import sys, torch, lic_zoo
device = sys.argv[1]
torch.distributed.init_process_group("nccl" if device == "cuda" else "gloo")
model = torch.nn.parallel.DistributedDataParallel(
    lic_zoo.load_model("lite").to(device).train(), find_unused_parameters=True
)
output = model(torch.rand(2, 3, 64, 64, device=device))
(output["x_hat"].mean() - output["likelihoods"]["y"].log().mean()).backward()
assert all(p.grad.isfinite().all() for p in model.parameters() if p.grad is not None)
torch.distributed.destroy_process_group()
"""

_COMMAND_OVER_GLOO = """
import runpy, torch
torch.distributed.init_process_group("gloo")
runpy.run_module("lic_zoo", run_name="__main__")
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


def _short_runs(device, families, **options):
    def run(family):
        records = []
        with training_folder(64) as (scratch, images):
            lic_zoo.train(
                FAMILIES[family],
                schedule=write_main_stage(FAMILIES[family], scratch),
                **{"data": images, "out": scratch / "run", "device": device, **options},
                **{"steps": 3, "crop": 64, "batch_size": 2, "callback": records.append},
            )
        # A step whose gradient is not finite is logged as "skipped", so it would be missing here.
        losses = [record["loss"] for record in records if record["event"] == "step"]
        assert len(losses) == 3 and None not in losses, records
        return {"last_loss": losses[-1]}

    return each(families, run)


def amp(device, out):
    return _short_runs(device, ["lite"] if device.type == "cpu" else FAMILIES, amp=True)


def compiled(family, device, out):
    if device.type == "cpu":  # Generating CPU code takes minutes, so the model is only traced.
        torch.compiler.set_stance(force_backend="eager")
    return _short_runs(device, [family], compile=True)


def distributed(device, out):
    """Train in two processes under `torchrun`.

    NCCL refuses two processes on one GPU. With fewer than two GPUs, the two processes therefore
    communicate through gloo, and NCCL is checked by a single process.
    """

    def launch(case):
        with training_folder(64) as (scratch, images):
            recipe, script = scratch / "recipe.yaml", scratch / "script.py"
            recipe.write_text(json.dumps(narrow("lite")))
            train = ["train", recipe, "--data", images, "--out", scratch / "run"]
            train += ["--steps", 3, "--crop", 64, "--batch-size", 2, "--device"]
            if case == "two GPUs":
                _python(*TORCHRUN, "-m", "lic_zoo", *train, "cuda")
            elif case == "two processes on one device":
                script.write_text(_COMMAND_OVER_GLOO)
                _python(*TORCHRUN, script, *train, device)
            else:
                script.write_text(_DISTRIBUTED_STEP)
                _python(*TORCHRUN, "--nproc-per-node=1", script, device.type)
        return {}

    if device.type == "cuda" and torch.cuda.device_count() > 1:
        return each(["two GPUs"], launch)
    return each(["one process", "two processes on one device"], launch)


def measure_drift(encoder, decoder, x):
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
    image = photograph(64, 96) if short else photograph(256, 384)

    def exchange(name):
        on_cpu = model_with_weights(name)
        on_device = copy.deepcopy(on_cpu).to(device)
        drift = measure_drift(on_device, on_cpu, as_batch(image))
        figures = {"drift": drift, "guard": on_cpu.resolved.entropy_model.drift}
        if drift * MIN_MARGIN > figures["guard"]:
            figures["error"] = f"The guard covers less than {MIN_MARGIN} times the drift."
        differences = []
        for encoder in (on_cpu, on_device):
            data = lic_zoo.encode(image, model=encoder)
            decoded = [lic_zoo.decode(data, model=decoder) for decoder in (on_cpu, on_device)]
            differences.append(int(largest_difference(*decoded)))
        if name in SHIPPED:  # The device's file can be pinned, because these weights are shipped.
            (out / f"{device.type}-{name.replace('@', '-')}.lic").write_bytes(data)
        figures["largest_pixel_difference"] = max(differences)
        return figures | ({"error": "The pixels differ."} if max(differences) > 1 else {})

    return each([*SHIPPED, "mbt2018", *([] if short else ["mlic++", "dcae", "mlicv2"])], exchange)
