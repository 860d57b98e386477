"""The parts of the device check that measure speed. On a CPU each part is shortened."""

import importlib.util
import statistics
import time

import torch
from benchmarks.common import coding_jobs, compressai_elic, model_with_weights, write_main_stage
from devices.subjects import each, picture, training_folder
from helpers import SHIPPED, as_batch, narrow
from torch import profiler

import lic_zoo
from lic_zoo._recipe.schema import resolve
from lic_zoo._training.schedule import read_schedule
from lic_zoo._training.trainer import _STEPS_BETWEEN_REPORTS

_CROP = 256
_ELIC = "CompressAI's ELIC"
_SOAP_STEPS = 30, 80  # SOAP refreshes its bases often at first, and then once in about 50 steps.
_RECIPES = "mlicv2-base", "mlic++", "mlicv2", "dcae", "mlic+", "mbt2018-mean"


def _training_figures(subject, options):
    """Train some steps to warm up, some to be timed, and some to be profiled.

    The trainer waits for a GPU, and calls back, only at the end of each group of steps.
    """
    (name, *flags), device = subject.split(" --"), options.device
    short, is_cuda = device.type == "cpu", device.type == "cuda"
    schedule = read_schedule(resolve(name).schedule)
    crop, batch = (64, 2) if short else (_CROP, schedule.batch_size)
    group, steps = 2 if short else _STEPS_BETWEEN_REPORTS, []
    first, last = _SOAP_STEPS if "soap" in schedule.optimizer and not short else (group, 2 * group)
    kind = "CUDA" if is_cuda else "CPU"
    profile = profiler.profile(activities=[getattr(profiler.ProfilerActivity, kind)])

    def on_record(record):
        if record["event"] in ("step", "skipped"):
            steps.append(record)
            if record["step"] == last:
                profile.start()
            elif record["step"] == last + group:
                profile.stop()

    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    with training_folder(crop) as (scratch, images):
        lic_zoo.train(
            narrow(name) if short else name,
            **{"data": images, "out": scratch / "run", "device": device, "callback": on_record},
            **{"steps": last + group, "crop": crop, "batch_size": batch, "learning_rate": 1e-5},
            **{"lmbda": resolve(name).lmbda or 0.013, "schedule": write_main_stage(name, scratch)},
            **dict.fromkeys(flags, True),
        )
    costs = profile.key_averages().table(
        f"self_{kind.lower()}_time_total", row_limit=60, max_name_column_width=120
    )
    (options.folder / f"profile-{subject.replace(' --', '-')}.txt").write_text(costs)
    timed = steps[first:last]
    seconds = statistics.mean(batch / record["images_per_second"] for record in timed)
    busy_microseconds = sum(
        event.self_device_time_total if is_cuda else event.self_cpu_time_total
        for event in profile.events()
        if event.device_type.name == kind and not event.is_user_annotation
    )
    waited = statistics.mean(record["wait_seconds"] for record in timed)
    return {
        "batch_size": batch,
        "crop": crop,
        "step_milliseconds": round(1000 * seconds, 1),
        "share_idle": round(max(1 - busy_microseconds / 1e6 / group / seconds, 0), 3),
        "share_waiting_for_data": round(waited / seconds, 3),
        "peak_gigabytes": round(torch.cuda.max_memory_allocated(device) / 1e9, 1)
        if is_cuda
        else None,
    }


def throughput(options):
    """Train each recipe for a few steps, with the optimiser and the batch size of its schedule."""
    subjects = [name + flags for name in _RECIPES for flags in ("", " --amp --capture")]
    if options.device.type != "cuda":
        subjects = _RECIPES[:1] if options.device.type == "cpu" else _RECIPES
    return each(subjects, lambda subject: _training_figures(subject, options))


def compiled_throughput(options):
    subjects = "mlicv2-base --amp --compile --capture", "mlic++ --amp --compile"
    return each(subjects, lambda subject: _training_figures(subject, options))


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


def times(options):
    """Encode and decode an image of 768×512, also with CompressAI's ELIC if that is installed."""
    device, short = options.device, options.device.type == "cpu"
    x = as_batch(picture(64, 64) if short else picture(512, 768)).to(device)

    def code(name):
        model = (compressai_elic() if name == _ELIC else model_with_weights(name)).to(device)
        jobs = coding_jobs(model, x)
        return {f"{work}_seconds": _median_seconds(job, device) for work, job in jobs.items()}

    elic = [_ELIC] if importlib.util.find_spec("compressai") else []
    return each(SHIPPED[:1] if short else [*SHIPPED, *elic, "mlic++", "dcae", "mlicv2"], code)
