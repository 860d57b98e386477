"""Write the pinned files that are missing. Those of a release are never written again.

Each NAME.lic has its decoded picture in NAME.png. NAME.safetensors, if there is one, is its model.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image, ImageCms

import lic_zoo

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))

from helpers import lively, narrow, photograph  # noqa: E402


def pin(name, picture, recipe=None, **options):
    if (HERE / f"{name}.lic").exists():
        return
    model = None
    if recipe:
        lively(recipe).save(HERE / f"{name}.safetensors", half=True)
        model = lic_zoo.load_model(HERE / f"{name}.safetensors")
    (HERE / f"{name}.lic").write_bytes(lic_zoo.encode(picture, model=model, **options))
    lic_zoo.decode(HERE / f"{name}.lic", model=model).save(HERE / f"{name}.png")


def main():
    pin("rgb", photograph(49, 67), quality=77.77)
    rgba = Image.fromarray(photograph(20, 24))
    rgba.putalpha(Image.radial_gradient("L").resize(rgba.size))
    rgba.info["icc_profile"] = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    pin("rgba", rgba)
    grey = Image.fromarray(photograph(16, 40)).convert("L")
    grey.info.update(
        gamma=0.45455, srgb=0, chromaticity=(0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
    )
    pin("grey", grey, quality=1)
    with mock.patch("lic_zoo._compressor.ENTROPY_TILE", 8):
        pin("tiled", photograph(20, 300), quality=30)
    pin("stripes", np.tile(np.array([0, 0, 255, 0, 255], np.uint8), (96, 20)), quality=100)
    # Skip flags, Gaussian tables, escapes, full guard chunks and every table refiner.
    wide_guard = {"entropy_model.drift": 0.01, "entropy_model.skip": "threshold"}
    recipe = narrow("hyperprior", **wide_guard, refiners=["mixture", "center_bin", "zero_mean"])
    recipe["entropy_model"]["skip"]["threshold"] = 0.115
    recipe["entropy_model"]["hyperprior"]["hidden"] = 4
    pin("hyperprior", photograph(64, 128), recipe)


if __name__ == "__main__":
    main()
