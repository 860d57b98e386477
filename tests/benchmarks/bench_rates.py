"""What the refiners, skipping, tiles and the drift guard do to the bit rate on Kodak.

The enhancement layer is off. Except in `test_annealing`, the models round without the trellis.
"""

import io
import pydoc
from functools import partial
from unittest import mock

import numpy as np
import pytest
from helpers import DATA, as_batch, photograph, psnr
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

import lic_zoo
from lic_zoo._bitstream import guard
from lic_zoo._compression import compressor


@pytest.fixture(scope="module")
def kodak(tiny):
    if tiny:
        return [photograph(64, 96)]
    if not (DATA / "kodak").is_dir():
        pytest.skip("needs Kodak in ../shared/data/kodak")
    return [np.asarray(Image.open(path)) for path in sorted(DATA.glob("kodak/*.png"))]


def load(name="lite", **changes):
    return lic_zoo.load_model(name, {"entropy_model.quantizer": "rounding", **changes})


def encode(images, model, **options):
    return [lic_zoo.encode(image, model=model, enhance=False, **options) for image in images]


def point(images, model, precision="float32", **options):
    """Return the mean bpp and the mean PSNR."""
    files = encode(images, model, precision=precision, **options)
    decoded = [lic_zoo.decode(data, model=model, precision=precision) for data in files]
    rates = [len(data) * 24 / image.size for data, image in zip(files, images, strict=True)]
    return np.array([np.mean(rates), np.mean(list(map(psnr, images, decoded)))])


def curve(images, model, qualities=(15, 35, 55, 75), **options):
    return np.array([point(images, model, quality=quality, **options) for quality in qualities])


@pytest.mark.parametrize("steps", [30, 100])
@pytest.mark.parametrize("name", ["lite", "mlicv2-small"])
def test_annealing(measure, row, kodak, tiny, name, steps):
    """Refine the centres of four images, with the model's own quantizer. This times 16 files."""
    centres = [image[len(image) // 2 - 96 :, image.shape[1] // 2 - 96 :] for image in kodak[1::6]]
    images = kodak if tiny else [centre[:192, :192] for centre in centres]
    model = lic_zoo.load_model(name)
    row.update(Model=f"`{name}`", Steps=steps)
    refined = measure(partial(curve, images, model, refine=1 if tiny else steps), rounds=1)
    row["BD-rate"] = f"{lic_zoo.bd_rate(curve(images, model), refined).percent:+.1f}%"


@pytest.mark.parametrize("number", [5, 15])
def test_long_annealing(measure, row, kodak, tiny, number):
    """Refine a whole image for 1,000 steps, and compare it with a plain file of the same PSNR."""
    images, model = [kodak[(number - 1) % len(kodak)]], load()
    row["Image"] = f"kodim{number:02}"
    bpp, quality = measure(partial(point, images, model, refine=1 if tiny else 1000), rounds=1)
    rates, qualities = curve(images, model, range(44, 66, 3)).T
    row["Saving"] = f"{1 - bpp / np.exp(np.interp(quality, qualities, np.log(rates))):.1%}"


def _text_page():
    page, text = Image.new("RGB", (768, 512), "white"), pydoc.plain(pydoc.render_doc(str))
    ImageDraw.Draw(page).multiline_text((8, 8), text[:3000], "black", ImageFont.load_default(16))
    return np.asarray(page)


def _line_drawing():
    figure, (x, y) = Figure((7.68, 5.12)), np.mgrid[-3:3:200j, -3:3:200j]
    figure.subplots().contour(x, y, np.sin(x * y) + x / 3, 12, cmap="tab10")
    figure.savefig(buffer := io.BytesIO(), dpi=100)
    return np.asarray(Image.open(buffer).convert("RGB"))


@pytest.mark.parametrize("content", ["Kodak", "text", "drawing"])
def test_tables(measure, row, kodak, tiny, content):
    images = {"Kodak": kodak, "text": [_text_page()], "drawing": [_line_drawing()]}[content]
    images, plain = [image[:64, :64] if tiny else image for image in images], load(refiners=[])
    gaps = [lic_zoo.amortization_gap(image, model=plain) for image in images]
    y, z = (np.sum([gap[latent] for gap in gaps], axis=0) for latent in "yz")
    row.update({"Images": content, "Gap of y": f"{1 - y[1] / y[0]:.1%}"})
    row.update({"Gap of z": f"{1 - z[1] / z[0]:.0%}", "z's share": f"{z[0] / (y + z)[0]:.1%}"})
    plain_bytes, names = (
        sum(map(len, encode(images, plain))),
        ["mixture", "center_bin", "zero_mean"],
    )
    for refiners in (*([name] for name in names), names):
        job = partial(encode, images, load(refiners=refiners))
        row[" + ".join(refiners)] = f"{1 - sum(map(len, job())) / plain_bytes:.2%}"
    measure(job, partial(encode, images, plain), "Relative to no refiners")


def test_skip(measure, row, kodak):
    model, without = load("mlicv2-small"), load("mlicv2-small")
    without.entropy_model.skip = None
    share = np.mean([model.inspect(as_batch(image)).skipped.float().mean() for image in kodak])
    row["Skipped at quality 50"] = f"{share:.0%}"
    row["BD-rate"] = f"{lic_zoo.bd_rate(curve(kodak, without), curve(kodak, model)).percent:+.2f}%"
    jobs = [partial(lic_zoo.decode, encode(kodak[:1], m)[0], model=m) for m in (model, without)]
    measure(*jobs, "Decoding, relative to no skipping")


def test_guard(measure, row, kodak):
    with mock.patch.object(guard, "write"):
        unguarded = sum(map(len, encode(kodak, load())))
    guarded = sum(map(len, measure(partial(encode, kodak, load()), rounds=1)))
    row["Share of the bytes"] = f"{1 - unguarded / guarded:.2%}"


def test_tiles(measure, row, kodak):
    wide = [image for image in kodak if image.shape[1] > image.shape[0]]
    mosaic = [np.vstack([np.hstack(wide[first : first + 3]) for first in range(0, len(wide), 3)])]
    tiled = measure(partial(point, mosaic, load()), rounds=1)
    with mock.patch.object(compressor, "ENTROPY_TILE", 256):  # The whole latent fits in one tile.
        whole = point(mosaic, load())
    row.update(Bytes=f"{tiled[0] / whole[0] - 1:+.2%}", PSNR=f"{tiled[1] - whole[1]:+.4f} dB")
