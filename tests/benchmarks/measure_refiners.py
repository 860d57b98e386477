"""Measure what the refiners, the skip components, tiles and the drift guard do to a model's files.

python tests/benchmarks/measure_refiners.py annealing KODAK [--steps N] [--crop N] [--images N...]
python tests/benchmarks/measure_refiners.py tables KODAK
python tests/benchmarks/measure_refiners.py skip KODAK
python tests/benchmarks/measure_refiners.py costs KODAK
"""

import argparse
import io
import pydoc
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

import lic_zoo
from lic_zoo._bitstream import guard
from lic_zoo._compression import compressor
from lic_zoo._images.reading import plain_picture

QUALITIES = (15, 35, 55, 75)
Pictures = list[np.ndarray]


def load(options: argparse.Namespace, **changes: Any) -> lic_zoo.Model:
    return lic_zoo.load_model(options.model, {"entropy_model.quantizer": "rounding", **changes})


def point(
    pictures: Pictures, model: lic_zoo.Model, precision: str = "float32", **options: Any
) -> np.ndarray:
    """Return the mean bpp, PSNR, seconds to encode and seconds to decode."""
    rows = []
    for picture in pictures:
        began = time.process_time()
        data = lic_zoo.encode(picture, model=model, enhance=False, precision=precision, **options)
        encoded = time.process_time()
        decoded = lic_zoo.decode(data, model=model, precision=precision)
        times = encoded - began, time.process_time() - encoded
        error = np.mean((np.asarray(decoded, float) - picture) ** 2)
        rows.append((len(data) * 24 / picture.size, 10 * np.log10(255**2 / error), *times))
    return np.mean(rows, axis=0)


def curve(pictures: Pictures, model: lic_zoo.Model, **options: Any) -> np.ndarray:
    return np.array([point(pictures, model, quality=quality, **options) for quality in QUALITIES])


def annealing(pictures: Pictures, options: argparse.Namespace) -> None:
    model = load(options)
    if options.crop:
        plain, refined = curve(pictures, model), curve(pictures, model, refine=options.steps)
        print(
            lic_zoo.bd_rate(plain[:, :2], refined[:, :2]),
            "seconds:",
            plain[:, 2].mean(),
            refined[:, 2].mean(),
        )
        return
    for picture in pictures:  # One quality each, against the plain rate at the same PSNR.
        plain = np.array([point([picture], model, quality=quality) for quality in range(44, 66, 3)])
        bpp, psnr, seconds, _ = point([picture], model, refine=options.steps)
        saving = 1 - bpp / np.exp(np.interp(psnr, plain[:, 1], np.log(plain[:, 0])))
        print(f"{bpp:.4f} bpp, {psnr:.2f} dB, saves {saving:.1%}, {seconds:.0f} s", flush=True)


def unlike_photographs() -> dict[str, Pictures]:
    page = Image.new("RGB", (768, 512), "white")
    words = pydoc.plain(pydoc.render_doc(str))
    ImageDraw.Draw(page).multiline_text((8, 8), words[:3000], "black", ImageFont.load_default(16))
    figure, (x, y) = Figure((7.68, 5.12)), np.mgrid[-3:3:200j, -3:3:200j]
    figure.subplots().contour(x, y, np.sin(x * y) + x / 3, 12, cmap="tab10")
    figure.savefig(buffer := io.BytesIO(), dpi=100)
    return {"text": [np.asarray(page)], "drawing": [np.asarray(Image.open(buffer).convert("RGB"))]}


def tables(pictures: Pictures, options: argparse.Namespace) -> None:
    choices = [
        [],
        ["mixture"],
        ["center_bin"],
        ["zero_mean"],
        ["mixture", "center_bin", "zero_mean"],
    ]
    models = [load(options, refiners=choice) for choice in choices]
    for name, group in {"Kodak": pictures, **unlike_photographs()}.items():
        gaps = [lic_zoo.amortization_gap(picture, model=models[0]) for picture in group]
        y, z = (np.sum([gap[latent] for gap in gaps], axis=0) for latent in "yz")
        print(
            f"{name}: gap of y {1 - y[1] / y[0]:.2%}, of z {1 - z[1] / z[0]:.2%}; z "
            f"is {z[0] / (y + z)[0]:.1%}"
        )
        sizes, seconds = np.zeros((2, len(models)))
        for picture in group:  # In turn, so that a change in the machine's load hits all alike.
            for index, model in enumerate(models):
                began = time.process_time()
                sizes[index] += len(lic_zoo.encode(picture, model=model, enhance=False))
                seconds[index] += time.process_time() - began
        for choice, size, spent in zip(choices, sizes, seconds, strict=True):
            print(
                f"  {choice}: saves {1 - size / sizes[0]:.2%}, takes {spent / seconds[0] - 1:+.1%}"
            )


def skip(pictures: Pictures, options: argparse.Namespace) -> None:
    model, without = load(options), load(options)
    if model.entropy_model.skip is None:
        model = load(options, **{"entropy_model.skip": {"type": "threshold", "threshold": 0.15}})
    without.entropy_model.skip = None
    plain, skipping = curve(pictures, without), curve(pictures, model)
    batches = (torch.tensor(picture).permute(2, 0, 1)[None] / 255 for picture in pictures)
    share = np.mean([model.inspect(x).skipped.float().mean() for x in batches])
    change = lic_zoo.bd_rate(plain[:, :2], skipping[:, :2]).percent
    print(f"skips {share:.1%} at quality 50, for {change:+.3f}% BD-rate")
    print(f"decoding: {skipping[:, 3].mean():.2f} s in place of {plain[:, 3].mean():.2f} s")


def costs(pictures: Pictures, options: argparse.Namespace) -> None:
    model = load(options)
    plain = point(pictures, model)
    with mock.patch.object(guard, "write"):
        unguarded = np.mean(
            [
                len(lic_zoo.encode(picture, model=model, enhance=False)) * 24 / picture.size
                for picture in pictures
            ]
        )
    print(f"drift guard: {1 - unguarded / plain[0]:.3%} of {plain[0]:.4f} bpp")
    wide = [picture for picture in pictures if picture.shape[1] == 768][:18]
    mosaic = np.vstack([np.hstack(wide[row : row + 3]) for row in range(0, 18, 3)])
    tiled = point([mosaic], model)
    with mock.patch.object(compressor, "ENTROPY_TILE", 256):
        whole = point([mosaic], model)
    print(
        f"tiles on {mosaic.shape}: {tiled[0] / whole[0] - 1:+.3%} bytes, "
        f"{tiled[1] - whole[1]:+.4f} dB"
    )
    with mock.patch.object(compressor, "has_bfloat16", lambda device: True):
        for quality in (50, 100):
            full, half = (
                point(pictures[:3], model, p, quality=quality) for p in ("float32", "bfloat16")
            )
            print(
                f"bfloat16 at quality {quality}: {half[0] / full[0] - 1:+.3%} bytes, "
                f"{half[1] - full[1]:+.4f} dB"
            )


def main() -> None:
    measures = {measure.__name__: measure for measure in (annealing, tables, skip, costs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=measures)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--crop", type=int)
    parser.add_argument("--images", type=int, nargs="+", default=range(1, 25), help="Kodak numbers")
    parser.add_argument("--model", default="lite", help="a name or a checkpoint")
    options = parser.parse_args()
    paths = (options.kodak / f"kodim{number:02}.png" for number in options.images)
    measures[options.what]([plain_picture(path, options.crop).rgb for path in paths], options)


if __name__ == "__main__":
    main()
