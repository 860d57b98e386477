"""The job that a GPU is for: to train `mlicv2-base`, and to leave weights that code a real file."""

import shutil

from devices.subjects import picture, stop_and_resume, training_folder
from helpers import psnr

import lic_zoo

RECIPE = "mlicv2-base"


def _keep(model, run, stem):
    """Save the weights as they would be shipped, with the run's log, and code a file with them."""
    weights, file = stem.with_suffix(".safetensors"), stem.with_suffix(".lic")
    model.save(weights, half=True)
    shutil.copy(run / "log.jsonl", stem.with_suffix(".jsonl"))
    image, saved = picture(128, 192), lic_zoo.load_model(weights)
    file.write_bytes(lic_zoo.encode(image, model=saved))
    figures = {
        "weights_megabytes": round(weights.stat().st_size / 1e6, 1),
        "file_bytes": file.stat().st_size,
        "psnr": round(psnr(lic_zoo.decode(file, model=saved), image), 2),
    }
    return figures | ({} if figures["psnr"] > 22 else {"error": "The decoded image is wrong."})


def _arguments(options):
    """Return the arguments of `train` for the job."""
    same = "data", "validation", "minutes", "batch_size", "crop", "device"
    arguments = {name: getattr(options, name) for name in same}
    fast = options.device.type != "cpu" and not options.eager
    arguments |= {"amp": fast, "compile": fast, "capture": fast and options.device.type == "cuda"}
    return arguments | {"warm_start": options.start, "out": options.run}


def job(options):
    """Train on the user's images. If the job is stopped, the same command resumes it."""
    model = lic_zoo.train(RECIPE, resume=True, **_arguments(options))
    yield RECIPE, _keep(model, options.run, options.folder / RECIPE)


def rehearsal(options):
    """Run the job for a few seconds on generated images, and stop and resume it on the way."""
    with training_folder(64) as (scratch, images):
        short = {"data": images, "validation": None, "out": scratch / "run", "compile": False}
        short |= {"minutes": 0.2, "crop": 64, "batch_size": 2}
        model, steps = stop_and_resume(RECIPE, **_arguments(options) | short)
        yield RECIPE, {"steps": steps, **_keep(model, scratch / "run", scratch / RECIPE)}
