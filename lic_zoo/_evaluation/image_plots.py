"""Figures of a single image: its bit allocation, and its decoded versions side by side."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from lic_zoo._codec.codec import as_tensor
from lic_zoo._compression.compressor import Compressor
from lic_zoo._images.picture import Picture
from lic_zoo._model.model import Model
from lic_zoo._network.estimate import Estimate
from lic_zoo._utils.figures import save_figure
from lic_zoo._utils.integers import divide_up
from lic_zoo._utils.tiles import Box

_CAPTION = 32
_GUTTER = 4


def plot_bits(model: Model, picture: Picture, quality: float | None, path: Path) -> None:
    """Plot the model's estimated bits for one image, by position and by slice."""
    height, width = picture.rgb.shape[:2]
    stride = model.transform.stride
    slices = model.entropy_model.layout.slices
    by_position = torch.zeros(model.geometry.latent_size((height, width)))
    by_slice = torch.zeros(len(slices) + 1)

    def add(box: Box, estimate: Estimate) -> None:
        costs = {name: -p[0].log2().cpu() for name, p in estimate.likelihoods().items()}
        box.of(by_position).copy_(costs["y"].sum(0))
        parts = costs.get("z", torch.zeros(0)), *costs["y"].split(slices)
        by_slice.add_(torch.stack([part.sum() for part in parts]))

    Compressor(model, observe=add).symbols(as_tensor(picture), quality)
    figure = Figure((14, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.imshow(picture.rgb)
    extent = 0, by_position.shape[1] * stride, by_position.shape[0] * stride, 0
    shown = middle.imshow(by_position / stride**2, cmap="magma", extent=extent, vmin=0)
    middle.set(xlim=(0, width), ylim=(height, 0), title="y by position")
    figure.colorbar(shown, label="bits per pixel")
    right.bar(["z", *map(str, range(len(slices)))], by_slice / (height * width))
    right.set(title="z, and y by slice", ylabel="bits per pixel")
    save_figure(figure, path)


def side_by_side(panels: dict[str, Image.Image], columns: int) -> Image.Image:
    """Arrange images of equal size in a grid, each below its caption."""
    width, height = next(iter(panels.values())).size
    across, down = width + _GUTTER, height + _CAPTION
    size = across * columns - _GUTTER, down * divide_up(len(panels), columns)
    sheet = Image.new("RGB", size, "white")
    for number, (caption, image) in enumerate(panels.items()):
        row, column = divmod(number, columns)
        sheet.paste(image, (column * across, row * down + _CAPTION))
        corner = column * across + _GUTTER, row * down + _GUTTER
        ImageDraw.Draw(sheet).text(corner, caption, "black", ImageFont.load_default(20))
    return sheet
