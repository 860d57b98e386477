"""The parts of the device check that measure speed. On a CPU each is cut short."""

import importlib.util
import json
import statistics
import time

import torch
from benchmarks.common import model_with_weights
from devices.subjects import each, training_folder
from helpers import SHIPPED, as_batch, narrow, photograph

import lic_zoo
from lic_zoo._recipe.schema import resolve
from lic_zoo._training.schedule import read_schedule

_WARM_UP = 3
_CROP = 256


def throughput(device, out):
    """Train each recipe for a few steps, with the optimiser and the batch size of its schedule."""
    short = device.type == "cpu"

    def train(name):
        schedule = read_schedule(resolve(name).schedule, out)
        crop, batch = (64, 2) if short else (_CROP, schedule.batch_size)
        stage = {"name": "only", "steps": 5 if short else 15, "learning_rate": 1e-5, "crop": crop}
        one_stage = schedule.model_dump(mode="json") | {"stages": [stage], "batch_size": batch}
        records = []
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        with training_folder(crop) as (scratch, images):
            (path := scratch / "schedule.yaml").write_text(json.dumps(one_stage))
            lic_zoo.train(
                narrow(name) if short else name,
                **{"data": images, "out": scratch / "run", "device": device},
                **{"lmbda": resolve(name).lmbda or 0.013, "schedule": str(path)},
                callback=records.append,
            )
        steps = [record for record in records if record["event"] == "step"][_WARM_UP:]
        seconds = sum(batch / record["images_per_second"] for record in steps)
        figures = {
            "batch_size": batch,
            "crop": crop,
            "images_per_second": round(batch * len(steps) / seconds, 1),
            "share_waiting_for_data": round(sum(r["wait_seconds"] for r in steps) / seconds, 3),
        }
        if device.type == "cuda":
            figures["peak_gigabytes"] = round(torch.cuda.max_memory_allocated(device) / 1e9, 1)
        return figures

    names = "lite", "mlicv2-small", "mbt2018-mean", "mlic++", "mlicv2", "dcae"
    return each(names[:1] if short else names, train)


def _median_seconds(job, device):
    job()  # The first call builds tables and loads kernels.
    seconds = []
    for _ in range(1 if device.type == "cpu" else 3):
        began = time.perf_counter()
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        seconds.append(time.perf_counter() - began)
    return round(statistics.median(seconds), 3)


def _elic():
    from compressai.models import Elic2022Official

    model = Elic2022Official().eval()
    model.update(force=True)
    return model


def times(device, out):
    """Code one image of 768×512, beside CompressAI's ELIC where that is installed."""
    short = device.type == "cpu"
    x = as_batch(photograph(64, 64) if short else photograph(512, 768)).to(device)

    @torch.no_grad()
    def code(name):
        model = (_elic() if name == "CompressAI's ELIC" else model_with_weights(name)).to(device)
        packed = model.compress(x)
        return {
            "encode_seconds": _median_seconds(lambda: model.compress(x), device),
            "decode_seconds": _median_seconds(
                lambda: model.decompress(packed["strings"], packed["shape"]), device
            ),
        }

    if short:
        return each(SHIPPED[:1], code)
    yardstick = ["CompressAI's ELIC"] if importlib.util.find_spec("compressai") else []
    return each([*SHIPPED, *yardstick, "mlic++", "dcae", "mlicv2"], code)
