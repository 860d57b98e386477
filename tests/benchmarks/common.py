"""The work that is timed, and timing it in turn."""

import copy
import statistics
import time

import torch
from conformance.make_checkpoint import state_dict
from helpers import as_batch, lively, photograph

import lic_zoo
from lic_zoo._checkpoints import foreign
from lic_zoo._checkpoints.loading import Checkpoint
from lic_zoo._model.build import trained
from lic_zoo._network.metrics import bits, mse
from lic_zoo._utils.devices import autocast
from lic_zoo._utils.text_table import text_table

ROUNDS = 5
PICTURE = as_batch(photograph(512, 768)).contiguous()  # As large as one of Kodak's.
CROPS = torch.cat([PICTURE[..., :256, :256], PICTURE[..., 256:, 256:512]])

_STAND_INS = {"mlic++": "mlicpp-2024", "dcae": "dcae"}


def subject(name):
    """Return a model with trained weights, or else stand-in ones, or else lively random ones."""
    if name in _STAND_INS:
        imported = foreign.convert(state_dict(_STAND_INS[name]))
        return trained(Checkpoint(name, {}, imported.tensors), name, [])
    return lic_zoo.load_model(name) if "@" in name else lively(name)


def coding(name, model, **options):
    packed = model.compress(PICTURE)
    return {
        f"{name} encode": lambda: model.compress(PICTURE, **options),
        f"{name} decode": lambda: model.decompress(**packed, **options),
    }


def step(model, compiled=False, amp=False):
    """Return a function that runs the forward and the backward pass of training."""
    model = copy.deepcopy(model).train()  # A step moves a measured spread, which coding reads.
    if compiled:
        model.g_a.compile()
        model.g_s.compile()

    def run():
        with autocast(CROPS.device, amp):
            output = model(CROPS)
        loss = bits(output["likelihoods"]) / 256**2 + 0.013 * 255**2 * mse(output["x_hat"], CROPS)
        loss.mean().backward()
        model.zero_grad()

    return run


def elic():
    """Return the yardstick: CompressAI's ELIC with random weights."""
    from compressai.models import Elic2022Official

    torch.manual_seed(0)
    model = Elic2022Official().eval()
    model.update(force=True)
    packed = torch.no_grad()(model.compress)(PICTURE)
    return {
        "ELIC encode": torch.no_grad()(lambda: model.compress(PICTURE)),
        "ELIC decode": torch.no_grad()(
            lambda: model.decompress(packed["strings"], packed["shape"])
        ),
    }


def in_turn(jobs, rounds=ROUNDS, clock=time.perf_counter):
    """Return each job's seconds in each round, so that a change in the load hits all alike."""
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            began = clock()
            job()
            times[name].append(clock() - began)
    return times


def spread(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def ratio(times, above, below):
    """Return the median and the range of a ratio that is taken within each round."""
    return spread([a / b for a, b in zip(times[above], times[below], strict=True)])


def show(header, rows):
    print(text_table(header, rows), end="\n\n", flush=True)
