"""The recipes and the helpers that the parts of the device check share."""

import contextlib
import signal
import tempfile
import traceback
from pathlib import Path

from helpers import narrow
from PIL import Image

import lic_zoo
from lic_zoo._utils.synthetic import synthetic_images

_OTHER_KINDS = {
    "extends": "mlicv2-small",
    "order": "quadtree",
    "distribution": "generalized_gaussian",
}
FAMILIES = {
    "lite": narrow("lite"),
    "mlic+": narrow("mlic+", **{"entropy_model.contexts.more": "stacked_checkerboard"}),
    "mlicv2": narrow("mlicv2"),
    "dcae": narrow("dcae"),
    "factorized": narrow("bmshj2018-factorized"),
    "compressai": narrow("mbt2018-mean"),
    "serial": narrow("cheng2020-attn"),
    "small": narrow("lite", entropy_model=_OTHER_KINDS, schedule="entropy"),
    "trellis": narrow("lite", entropy_model={"extends": "four-step-small", "quantizer": "trellis"}),
}
"""One narrow recipe for each family of models."""

for recipe in FAMILIES.values():
    recipe["lmbda"] = [0.005, 0.02]
    if recipe["entropy_model"].get("slices"):
        recipe["entropy_model"]["slices"] = 2


def each(names, measure):
    """Yield each name with its figures or its error, so that one failure does not stop the rest."""
    for name in names:
        try:
            yield name, measure(name)
        except Exception as error:
            traceback.print_exc()
            yield name, {"error": f"{type(error).__name__}: {error}"[:300]}


def picture(height, width, seed=0):
    """Return a generated image as (H, W, 3) uint8."""
    return (255 * synthetic_images(1, height, width, seed)[0]).byte().permute(1, 2, 0).numpy()


@contextlib.contextmanager
def training_folder(side):
    """Yield a temporary folder, and a subfolder with images larger than `side`."""
    with tempfile.TemporaryDirectory() as scratch:
        (images := Path(scratch, "images")).mkdir()
        for number in range(6):
            Image.fromarray(picture(side + 8, side + 64, number)).save(images / f"{number}.png")
        yield Path(scratch), images


def stop_and_resume(recipe, **options):
    """Train, stop after the first step, and resume. Return the model and its count of steps."""
    losses, stopped = [], 0

    def on_record(record):
        if record["event"] == "step":
            losses.append((record["step"], record["loss"]))
        # A GPU's steps are logged later and in groups, so the signal comes before the first step.
        elif record["event"] == "learning_rates" and not losses:
            signal.raise_signal(signal.SIGTERM)

    try:
        lic_zoo.train(recipe, callback=on_record, **options)
    except SystemExit:
        stopped = len(losses)
    model = lic_zoo.train(recipe, callback=on_record, resume=True, **options)
    assert 0 < stopped < len(losses), f"The run did not stop and go on: {losses}"
    # A step whose gradient is not finite is logged as "skipped", so it would be missing here.
    assert [step for step, loss in losses if loss is not None] == [*range(1, len(losses) + 1)], (
        losses
    )
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())
    return model, len(losses)
