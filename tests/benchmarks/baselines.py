"""The serial models and HPCM beside CompressAI, in CPU time on one thread.

It needs Kodak, and for HPCM the plugin.
"""

import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from benchmarks.common import in_turn, ratio, show, spread
from helpers import DATA, as_batch
from PIL import Image

import lic_zoo
from lic_zoo._bitstream import wavefront_guard

_SERIAL = {"mbt2018": (3, "0.25"), "cheng2020-attn": (2, "0.35")}


def _ours(reference):
    with tempfile.TemporaryDirectory() as folder:
        torch.save(reference.state_dict(), path := Path(folder, "model.pth"))
        return lic_zoo.load_model(path)


def _guard_cost(model, x):
    """Return the guard's bits for each pixel: for the doubtful elements, and all the rest."""
    protect, doubtful, total = wavefront_guard.protect, [], []

    def counting(decisions, tolerance, lengths):
        found = protect(decisions, tolerance, lengths)
        length = found.table.bits(
            np.bincount([found.length // 2], minlength=len(found.table.counts))
        )
        total.append(found.length + length - np.log2(1 - wavefront_guard.SHIFT_PROBABILITY[0]))
        doubtful.append(np.count_nonzero(decisions.margin < tolerance))
        return found

    with mock.patch.object(wavefront_guard, "protect", counting):
        model.compress(x)
    return [bits / x[0, 0].numel() for bits in (sum(doubtful), sum(total) - sum(doubtful))]


@torch.no_grad()
def baselines():
    from compressai.models import Elic2022Official
    from compressai_stand_ins import theirs, zoo

    torch.set_num_threads(1)
    x = as_batch(np.array(Image.open(DATA / "kodak/kodim01.png"))).contiguous()
    pairs, guards = {}, []
    for name, (quality, target) in _SERIAL.items():
        reference = theirs(name, *zoo.cfgs[name][quality])
        model, packed = _ours(reference), reference.compress(x)
        pairs[f"{name} decode", target] = (
            partial(model.decompress, **model.compress(x)),
            partial(reference.decompress, packed["strings"], packed["shape"]),
        )
        guards.append([name, *(f"{bpp:.4f}" for bpp in _guard_cost(model, x))])
    if "hpcm-base" in lic_zoo.list_recipes():
        models = lic_zoo.build_model("hpcm-base"), Elic2022Official()
        pairs["hpcm-base forward", "1.7"] = tuple(partial(model.eval(), x) for model in models)
    rows = []
    for (work, target), (ours, yardstick) in pairs.items():
        times = in_turn({"ours": ours, "theirs": yardstick}, 3, time.process_time)
        rows.append([work, *map(spread, times.values()), ratio(times, "ours", "theirs"), target])
    show(["WORK", "OURS, s", "COMPRESSAI, s", "RATIO", "TARGET"], rows)
    show(["GUARD, bpp", "DOUBTFUL ELEMENTS", "FIXED"], guards)
