"""Files that use the parts of format version 4 keep their pixels. These files never change."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import largest_difference
from PIL import Image

import lic_zoo

PINNED = Path(__file__).parents[1] / "pinned/v4"


def test_equal_channels_and_the_resolution():
    decoded = lic_zoo.decode(PINNED / "equal-channels.lic")
    assert (decoded.mode, decoded.info) == ("RGB", {"dpi": (300, 150)})
    assert largest_difference(decoded, Image.open(PINNED / "equal-channels.png")) <= 1


@pytest.mark.parametrize(("name", "dtype"), [("8-bit", np.int8), ("outliers", np.int16)])
def test_signed_samples(name, dtype):
    decoded = lic_zoo.decode(PINNED / f"signed-{name}.lic", as_array=True)
    assert decoded.dtype == dtype
    assert largest_difference(decoded, tifffile.imread(PINNED / f"signed-{name}.tif")) <= 1
