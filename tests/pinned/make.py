"""Write the pinned files that are missing. Those of a release are never written again.

Each NAME.lic has its decoded picture in NAME.png. NAME.safetensors, if there is one, is its model.
The folder `cuda` has files that `make gpu` wrote on an NVIDIA H100. To pin another, copy it there.
"""

import json
import sys
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import ExifTags, Image, ImageCms

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._codec.codec import decode_picture
from lic_zoo._images.writing import picture_bytes
from lic_zoo._recipe.compose import compose
from lic_zoo._recipe.migration import frozen_values
from lic_zoo._registry.builtins import BUILTINS

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))

from helpers import RECIPES, SHIPPED, lively, narrow, photograph, screenshot  # noqa: E402


def pin(name, picture, recipe=None, model=None, **options):
    if (HERE / f"{name}.lic").exists():
        return
    if recipe:
        lively(recipe).save(HERE / f"{name}.safetensors", half=True)
        model = lic_zoo.load_model(HERE / f"{name}.safetensors")
    (HERE / f"{name}.lic").write_bytes(lic_zoo.encode(picture, model=model, **options))
    decoded = decode_picture(Container.unpack((HERE / f"{name}.lic").read_bytes(), 10**9), model)
    (HERE / f"{name}.png").write_bytes(picture_bytes(decoded, HERE, "PNG"))


def layout(recipe):
    tensors = lic_zoo.build_model(recipe).state_dict()
    return zlib.crc32(str(sorted((key, list(t.shape)) for key, t in tensors.items())).encode())


def frozen():
    """Return the frozen value of every option that weights depend on."""
    kinds = BUILTINS.keys() - {"refiner", "metric", "quantizer", "loss"}
    components = sorted(f"{kind}:{name}" for kind in kinds for name in BUILTINS[kind])
    return {f"{c}.{option}": v for c in components for option, v in frozen_values(c).items()}


def layouts():
    """Return a checksum of each recipe's tensor names and shapes, and every frozen value."""
    return {name: layout(narrow(name)) for name in RECIPES} | frozen()


def pin_version_2():
    pin("lossless", screenshot(40, 60), quality=100)
    tagged = Image.fromarray(photograph(20, 24))
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "Maker"
    tagged.info.update(exif=exif.tobytes(), xmp=b"<x:xmpmeta/>", cicp=(9, 16, 0, 1))
    pin("metadata", tagged, metadata=True)


def pin_mlicv2_small():
    """At a low quality most elements are skipped, and at a high one few are."""
    model = lic_zoo.load_model("mlicv2-small@v1")
    pin("mlicv2-small-v1-low", photograph(100, 150), model=model, quality=20)
    pin("mlicv2-small-v1-high", photograph(70, 90), model=model, quality=95)


def pin_included_weights():
    """Weights that have no file of their own above get one here."""
    for name in SHIPPED:
        if name not in ("lite@v1", "mlicv2-small@v1"):
            model = lic_zoo.load_model(name)
            pin(name.replace("@", "-"), photograph(70, 90), model=model, quality=70)


def pin_components():
    """Between them, these use every part that follows a paper alone."""
    two = {"entropy_model.slices": 2}
    stacked = {"entropy_model.contexts.stacked": {"type": "stacked_checkerboard", "kernel": 3}}
    new_kinds = {"order": "quadtree", "distribution": "generalized_gaussian"}
    recipes = {
        "mlic+": narrow("mlic+", **stacked),
        "mlicv2-gated": narrow("mlicv2"),
        "quadtree": narrow("lite", entropy_model={"extends": "dcae-small", **new_kinds}),
    }
    for name, recipe in recipes.items():
        recipe["transform"] = {"type": "gdn", "channels": 4, "latent_channels": 8}
        pin(name, photograph(96, 128), compose(recipe, two.items()))


def pin_trellis():
    """With skipping, across tiles, under channel groups and with a factorized prior."""
    small = lic_zoo.load_model("mlicv2-small@v1")
    pin("mlicv2-small-v1-trellis", photograph(70, 90), model=small, quality=80)
    lite = lic_zoo.load_model("lite@v1", {"entropy_model.quantizer": "trellis"})
    with mock.patch("lic_zoo._compression.compressor.ENTROPY_TILE", 8):
        pin("trellis-tiled", photograph(20, 300), model=lite, quality=70)
    tiny = [("transform", {"type": "gdn", "channels": 4, "latent_channels": 12})]
    for name in ("four-step-small", "factorized"):
        recipe = narrow("lite", entropy_model={"extends": name, "quantizer": "trellis"})
        pin(f"trellis-{name}", photograph(64, 96), compose(recipe, tiny))


def pin_wavefronts():
    """With two guards in each wavefront, and enough doubtful elements to fill them."""
    tiny = [("transform", {"type": "gdn", "channels": 4, "latent_channels": 12})]
    changes = {"entropy_model.skip": "threshold", "entropy_model.drift": 0.01}
    pin("wavefronts", photograph(128, 192), compose(narrow("cheng2020-anchor", **changes), tiny))


def pin_image_parts():
    """The enhancement layer in all its modes and across strips, and 16 bits."""
    lite = lic_zoo.load_model("lite@v1")
    mixed = np.hstack([screenshot(45, 40), photograph(45, 21)])
    mixed[:16, 40:] = 255 * (np.indices((16, 21)).sum(0) % 3 == 0)[..., None]
    pin("enhanced", mixed, model=lite, quality=90)
    large = np.full((1040, 1024), 128, np.uint8)
    large[-32:, :40] = 255 * (np.indices((32, 40)).sum(0) % 2)
    pin("enhanced-strips", large, model=lite, quality=40)
    scan = photograph(24, 32).astype(np.uint16) * 7 + 300
    scan[3, 4] = 65535
    pin("deep-grey", scan[..., 1], model=lite, quality=90)
    pin("deep-rgba", np.dstack([scan, scan[..., 0]]), model=lite)
    pin("deep-lossless", scan[..., 1] // 200 + 5000, quality=100)


def main():
    pin_wavefronts()
    pin_image_parts()
    pin_trellis()
    pin_version_2()
    pin_components()
    pin_mlicv2_small()
    pin_included_weights()
    path = HERE / "layouts-0.3.json"
    pinned = json.loads(path.read_text()) if path.exists() else {}
    lines = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in (layouts() | pinned).items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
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
    with mock.patch("lic_zoo._compression.compressor.ENTROPY_TILE", 8):
        pin("tiled", photograph(20, 300), quality=30)
    pin("factorized", photograph(96, 96), narrow("factorized"))
    # Skip flags, Gaussian tables, escapes and full guard chunks.
    wide_guard = {"entropy_model.drift": 0.01, "entropy_model.skip": "threshold"}
    recipe = narrow(
        "hyperprior",
        transform="lapped",
        **wide_guard,
        refiners=["mixture", "center_bin", "zero_mean"],
    )
    recipe["entropy_model"]["hyperprior"]["hidden"] = 4
    pin("hyperprior", photograph(128, 192), recipe)


if __name__ == "__main__":
    main()
