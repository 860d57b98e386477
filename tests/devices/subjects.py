"""The recipes and the helpers that the parts of the device check share."""

import contextlib
import tempfile
import traceback
from pathlib import Path

from helpers import narrow, photograph
from PIL import Image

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


@contextlib.contextmanager
def training_folder(side):
    """Yield a temporary folder, and a subfolder with images larger than `side`."""
    with tempfile.TemporaryDirectory() as scratch:
        (images := Path(scratch, "images")).mkdir()
        for number in range(6):
            pixels = photograph(side + 8, side + 128)[:, 24 * number :]
            Image.fromarray(pixels).save(images / f"{number}.png")
        yield Path(scratch), images
