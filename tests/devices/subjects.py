"""What the parts of the device check share."""

import contextlib
import tempfile
import traceback
from pathlib import Path

from helpers import photograph
from PIL import Image


def each(names, measure):
    """Yield each name with its figures, or with its error, so that one failure stops no other."""
    for name in names:
        try:
            yield name, measure(name)
        except Exception as error:
            traceback.print_exc()
            yield name, {"error": f"{type(error).__name__}: {error}"[:300]}


@contextlib.contextmanager
def training_folder(side):
    """Yield a temporary folder, and in it a folder of images that are larger than `side`."""
    with tempfile.TemporaryDirectory() as scratch:
        (images := Path(scratch, "images")).mkdir()
        for number in range(6):
            pixels = photograph(side + 8, side + 128)[:, 24 * number :]
            Image.fromarray(pixels).save(images / f"{number}.png")
        yield Path(scratch), images
