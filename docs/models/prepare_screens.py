"""Make the folders of screen content that `mlicv2-small` is trained and tested on.

    python docs/models/prepare_screens.py SCREENS OUT

OUT/test gets all the screenshots from one source, QuPath's manual, so that the training set has no
near duplicates of the test images. OUT/train gets the other screenshots. OUT/rendered gets
synthetic pages of text and plots, which are generated from fixed seeds.
"""

import argparse
import shutil
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

SIDE = 384
PAGES = 450
PLOTS = 150
TEST_PREFIX = "qupath_"
FONTS = (
    *("DejaVuSans", "DejaVuSans", "DejaVuSans-Bold", "DejaVuSans-Oblique", "DejaVuSansMono"),
    *("DejaVuSansMono", "DejaVuSerif", "STIXGeneral", "STIXGeneralBol", "cmr10", "cmss10"),
)
LETTERS = "eeeeeetttttaaaaooooiiiinnnnssssrrrhhhlllddccuummffppggwybvkxjqz"
SYMBOLS = "0123456789.,:/()-=%[]"

Random = np.random.Generator
Colour = tuple[int, ...]


def words(random: Random, count: int) -> str:
    def word() -> str:
        alphabet = SYMBOLS if random.random() < 0.12 else LETTERS
        text = "".join(random.choice(list(alphabet), random.integers(1, 10)))
        return random.choice([text, text.title(), text.upper()], p=[0.72, 0.24, 0.04])

    return " ".join(word() for _ in range(count))


def colour(random: Random, light: bool, vivid: float) -> Colour:
    """Return a light or a dark colour, which is saturated with the probability `vivid`."""
    if random.random() < vivid:
        values = random.integers(0, 256, 3) * 0.75 + (64 if light else 0)
    else:
        distance = abs(random.normal(0, 28)) + random.normal(0, 3, 3) * random.integers(2)
        values = 255 - distance if light else distance
    return tuple(int(value) for value in np.clip(values, 0, 255))


def font(random: Random, size: int) -> ImageFont.FreeTypeFont:
    if random.random() < 0.25:
        return ImageFont.load_default(size)
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    return ImageFont.truetype(folder / f"{random.choice(FONTS)}.ttf", size)


def coverage(text: str, face: ImageFont.FreeTypeFont, style: str) -> np.ndarray:
    """Return how much of each pixel's red, green and blue a line of text covers, (H, W, 3)."""
    scale = 3 if style == "subpixel" else 1
    height = int(face.size * 1.4)
    mask = Image.new("L", (SIDE * scale, height * scale))
    draw = ImageDraw.Draw(mask)
    draw.fontmode = "1" if style == "hard" else "L"
    draw.text((scale, 0), text, 255, face.font_variant(size=face.size * scale))
    values = np.asarray(mask) / 255
    if style != "subpixel":
        return values[..., None].repeat(3, axis=2)
    thirds = values.reshape(height, 3, -1).mean(axis=1)
    smooth = (np.roll(thirds, 1, axis=1) + thirds + np.roll(thirds, -1, axis=1)) / 3
    return smooth.reshape(height, SIDE, 3)


def widget(random: Random, light: bool) -> np.ndarray:
    """Return a button, a box or an icon as RGBA from 0 to 255, with smooth or hard edges."""
    small = random.random() < 0.6
    width, height = random.integers(10, 28, 2) if small else random.integers((40, 16), (260, 44))
    scale = random.choice([1, 4])
    image = Image.new("RGBA", (width * scale, height * scale))
    box = (0, 0, image.width - 1, image.height - 1)
    fill = colour(random, light, 0.8 if small else 0.25)
    radius = int(random.choice([0, 3, 6, 20]) * scale)
    draw = ImageDraw.Draw(image)
    draw.rounded_rectangle(box, radius, fill, colour(random, not light, 0.5), int(scale))
    if small:
        corners = (random.random((random.integers(3, 6), 2)) * image.size).ravel().tolist()
        draw.polygon(corners, colour(random, not light, 0.6))
    return np.asarray(image.resize((width, height), Image.Resampling.BOX))


def paint(canvas: np.ndarray, top: int, left: int, ink: np.ndarray, alpha: np.ndarray) -> None:
    region = canvas[top : top + alpha.shape[0], left : left + alpha.shape[1]]
    inside = slice(region.shape[0]), slice(region.shape[1])
    ink = ink[inside] if ink.ndim == 3 else ink
    region += (ink - region) * alpha[inside]


def page(random: Random) -> Image.Image:
    light = random.random() < 0.65
    canvas = np.full((SIDE, SIDE, 3), colour(random, light, 0.05), dtype=float)
    for _ in range(random.integers(5)):  # Draw panels, and then table borders.
        top, left = random.integers(SIDE, size=2) * random.integers(2, size=2)
        height, width = random.integers(20, SIDE, 2)
        canvas[top : top + height, left : left + width] = colour(random, light, 0.12)
    rule = (np.array(colour(random, not light, 0.1)) + 2 * canvas[0, 0]) / 3
    canvas[random.integers(SIDE, size=random.integers(8))] = rule
    canvas[:, random.integers(SIDE, size=random.integers(4))] = rule
    for _ in range(random.integers(14)):
        rgba = widget(random, light)
        paint(canvas, *random.integers(SIDE, size=2), rgba[..., :3], rgba[..., 3:] / 255)
    style = random.choice(["smooth", "subpixel", "hard"], p=[0.6, 0.35, 0.05])
    vivid = random.choice([0.05, 0.5], p=[0.7, 0.3])
    top = int(random.integers(12))
    while top < SIDE:
        face = font(random, int(10 + random.exponential(7)))
        left = int(random.integers(120))
        for _ in range(random.integers(1, 7)):
            alpha = coverage(words(random, random.integers(1, 10)), face, style)
            paint(canvas, top, left, np.array(colour(random, not light, vivid)), alpha)
            top += len(alpha)
        top += int(random.integers(50))
    return Image.fromarray(canvas.round().astype(np.uint8))


def plot(random: Random) -> Image.Image:
    dpi = int(random.choice([64, 96, 128]))
    figure = Figure((SIDE / dpi, SIDE / dpi), dpi, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_subplot(facecolor=random.choice(["white", "white", "0.92"]))
    kind = random.choice(["lines", "points", "bars"])
    for _ in range(random.integers(1, 6)):
        count = random.integers(5, 120)
        shade = np.array(colour(random, False, 0.9)) / 192
        shared = {"color": shade.clip(0, 1), "label": words(random, 1)}
        if kind == "lines":
            axes.plot(random.normal(size=count).cumsum(), lw=random.uniform(0.5, 2.5), **shared)
        elif kind == "points":
            axes.scatter(*random.normal(size=(2, count)), s=random.uniform(4, 50), **shared)
        else:
            axes.hist(random.normal(random.normal(), 1, count * 5), alpha=0.8, **shared)
    axes.set(title=words(random, 2), xlabel=words(random, 2), ylabel=words(random, 1))
    axes.grid(random.random() < 0.5)
    if random.random() < 0.5:
        axes.legend()
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("screens", type=Path, help="a folder of screenshots, as PNG")
    parser.add_argument("out", type=Path, help="a new folder")
    arguments = parser.parse_args()
    for name in ("train", "test", "rendered"):
        (arguments.out / name).mkdir(parents=True)
    for path in arguments.screens.glob("*.png"):
        part = "test" if path.name.startswith(TEST_PREFIX) else "train"
        shutil.copyfile(path, arguments.out / part / path.name)
    for number in range(PAGES + PLOTS):
        draw = page if number < PAGES else plot
        draw(np.random.default_rng(number)).save(arguments.out / "rendered" / f"{number:03}.png")


if __name__ == "__main__":
    main()
