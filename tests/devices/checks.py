"""The parts of the device check that test whether things work. On a CPU each part is shortened."""

import contextlib
import copy
import json
import math
import subprocess
import sys

import torch
from benchmarks.common import model_with_weights, write_main_stage
from devices.subjects import FAMILIES, each, picture, stop_and_resume, training_folder
from helpers import SHIPPED, as_batch, largest_difference, lively, narrow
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

_DISTRIBUTED_RUN = """
import sys, torch, lic_zoo
recipe, data, out, device, backend = sys.argv[1:]
if backend == "gloo":
    torch.distributed.init_process_group(backend)
lic_zoo.train(recipe, data=data, out=out, device=device, steps=3, crop=64, batch_size=2)
"""


def _families(device):
    return ["mlicv2"] if device.type == "cpu" else FAMILIES


def code(family, device, present=contextlib.nullcontext):
    """Code, refine and inspect on a device, in the context `present`, and compare with a CPU."""
    on_cpu, image = lively(FAMILIES[family]), picture(40, 56)
    from_the_cpu = lic_zoo.encode(image, model=on_cpu)
    with present():
        on_device = copy.deepcopy(on_cpu).to(device)
        from_the_device = lic_zoo.encode(image, model=on_device, refine=1)
        decoded = lic_zoo.decode(from_the_cpu, model=on_device)
        trace = on_device.inspect(as_batch(image), at=(20, 20))
        assert trace.bits.device.type == device.type
        total = trace.bits.sum().item()
    assert largest_difference(decoded, lic_zoo.decode(from_the_cpu, model=on_cpu)) <= 1
    assert lic_zoo.decode(from_the_device, model=on_cpu).size == (56, 40)
    assert math.isclose(total, on_cpu.inspect(as_batch(image)).bits.sum().item(), rel_tol=0.01)
    return {}


def train(family, device):
    """Train on a device through every stage of a family's schedule, and stop and resume."""
    with training_folder(32) as (scratch, images):
        options = {"steps": 4, "crop": 32, "batch_size": 1, "workers": 0, "device": device}
        _, steps = stop_and_resume(FAMILIES[family], data=images, out=scratch / "run", **options)
    assert steps == 4
    return {}


def coding(options):
    return each(_families(options.device), lambda family: code(family, options.device))


def training(options):
    return each(_families(options.device), lambda family: train(family, options.device))


def _step_losses(model, recipe, steps, **options):
    """Train a model or a recipe for a few steps of the recipe's main stage."""
    records = []
    with training_folder(64) as (scratch, images):
        lic_zoo.train(
            model,
            schedule=write_main_stage(recipe, scratch),
            **{"data": images, "out": scratch / "run", **options},
            **{"steps": steps, "crop": 64, "batch_size": 2, "callback": records.append},
        )
    # A step whose gradient is not finite is logged as "skipped", so it would be missing here.
    losses = [record["loss"] for record in records if record["event"] == "step"]
    assert len(losses) == steps and None not in losses, records
    return losses


def _short_runs(device, families, **options):
    def run(family):
        recipe = FAMILIES[family]
        return {"last_loss": _step_losses(recipe, recipe, 3, device=device, **options)[-1]}

    return each(families, run)


def amp(options):
    return _short_runs(options.device, _families(options.device), amp=True)


def compiled(family, options):
    if (
        options.device.type == "cpu"
    ):  # Generating CPU code takes minutes, so the model is only traced.
        torch.compiler.set_stance(force_backend="eager")
    return _short_runs(options.device, [family], compile=True)


def captured(options):
    """Train with and without CUDA graphs. The losses must agree in every step."""

    def losses(family, capture):
        recipe = FAMILIES[family]
        same = {"device": options.device, "learning_rate": 1e-4, "save_every": 4}
        return torch.tensor(_step_losses(lively(recipe), recipe, 8, capture=capture, **same))

    def compare(family):
        error = (losses(family, True) / losses(family, False) - 1).abs().max().item()
        return {"largest_error": error} | ({} if error < 0.01 else {"error": "The losses differ."})

    return each(FAMILIES, compare)


def metrics(options):
    """Compare the metrics and their gradients with a CPU's. TF32 would spoil their variances."""

    def compare(name):
        metric, errors = lic_zoo.get_component("metric", name)(), []
        for batch in (1, 8):
            x = as_batch(*(picture(192, 192, seed) for seed in range(batch)))
            x_hat = x + 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
            found = []
            for device in ("cpu", options.device):
                value = metric(moved := x_hat.to(device).requires_grad_(), x.to(device))
                found.append((value.cpu(), torch.autograd.grad(value.sum(), moved)[0].cpu()))
            errors += [((b - a).norm() / a.norm()).item() for a, b in zip(*found, strict=True)]
        return {"errors": errors} | ({} if max(errors) < 0.01 else {"error": "The values differ."})

    return each(["ms-ssim", "ssimulacra2"], compare)


def _torchrun(*arguments):
    process = subprocess.Popen([sys.executable, *TORCHRUN, *map(str, arguments)])
    try:
        assert process.wait() == 0, "torchrun failed."
    finally:
        process.terminate()  # torchrun then stops its own processes.


def distributed(options):
    """Train in two processes under `torchrun`.

    NCCL refuses two processes on one GPU. With fewer than two GPUs, the two processes therefore
    communicate through gloo, and NCCL is checked by a single process.
    """
    device = options.device

    def launch(case):
        with training_folder(64) as (scratch, images):
            recipe, script = scratch / "recipe.yaml", scratch / "script.py"
            recipe.write_text(json.dumps(narrow("lite")))
            script.write_text(_DISTRIBUTED_STEP if case == "one process" else _DISTRIBUTED_RUN)
            run = script, recipe, images, scratch / "run"
            if case == "two GPUs":
                _torchrun(*run, "cuda", "nccl")
            elif case == "two processes on one device":
                _torchrun(*run, device, "gloo")
            else:
                _torchrun("--nproc-per-node=1", script, device.type)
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


def files(options):
    """Write files on the device and decode them on the CPU, and the reverse."""
    device, short = options.device, options.device.type == "cpu"
    image = picture(64, 96) if short else picture(256, 384)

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
            (options.folder / f"{device.type}-{name.replace('@', '-')}.lic").write_bytes(data)
        figures["largest_pixel_difference"] = max(differences)
        return figures | ({"error": "The pixels differ."} if max(differences) > 1 else {})

    return each([*SHIPPED, "mbt2018", *([] if short else ["mlic++", "dcae", "mlicv2"])], exchange)
