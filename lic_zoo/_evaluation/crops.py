"""The public function `compare`."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure
from PIL import Image

from lic_zoo._codec.coding_options import CodingOptions
from lic_zoo._evaluation.crop_sheet import choose_region, crop_sheet
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.measure import grey_if_colourless, measure
from lic_zoo._evaluation.model_settings import ModelSettings, checkpoint_paths, models_by_label
from lic_zoo._evaluation.outputs import as_path, check_outputs
from lic_zoo._evaluation.runner import error_text
from lic_zoo._evaluation.settings import Setting, classic_at_size, classic_setting, codec_names
from lic_zoo._images.picture import Picture
from lic_zoo._images.reading import plain_picture
from lic_zoo._model.build import as_overrides
from lic_zoo._utils.figures import PRINT_DPI, plot_format, save_figure
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.progress import progress_bars
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table
from lic_zoo.errors import LicWarning, UsageError

_RATE_TOLERANCE = 0.05
_FALLBACK_BPP = 0.25


@dataclass(frozen=True, repr=False)
class Crops:
    """The result of `compare`. Print it to see each codec's rate and PSNR.

    Attributes:
        figure: The Matplotlib figure.
        rows: The measurements of the whole image for each model and codec, as in `Results.rows`.
        failures: The error message of each model or codec that failed, by its label.
    """

    figure: Figure
    rows: list[dict[str, Any]]
    failures: dict[str, str]

    def __repr__(self) -> str:
        rows = [
            [r["curve"], r["setting"], f"{r['bpp']:.4f}", f"{r['psnr']:.2f}"] for r in self.rows
        ]
        return text_table(["CODEC", "SETTING", "BPP", "PSNR"], rows)


def _measure_at_rate(
    settings: Sequence[Setting], picture: Picture, bpp: float
) -> tuple[Row, Image.Image]:
    """Measure a variable-rate model at `bpp`, or else the setting whose rate is closest."""
    for at_rate in dict.fromkeys(setting.at_rate for setting in settings if setting.at_rate):
        with contextlib.suppress(UsageError):  # The model cannot reach this rate.
            return measure(at_rate(bpp), picture)
    measured = (measure(setting, picture) for setting in settings)
    return min(measured, key=lambda result: abs(math.log(result[0]["bpp"] / bpp)))


def _default_bpp(settings: Sequence[Setting], picture: Picture) -> float:
    """Return the rate of the first curve that is a single fixed-rate model, or else 0.25."""
    for setting in settings:
        if not setting.at_rate and sum(s.curve == setting.curve for s in settings) == 1:
            return 8 * len(setting.encode(picture)) / picture.rgb[..., 0].size
    return _FALLBACK_BPP


def compare(
    image: PathLike,
    models: Any = None,
    *,
    bpp: float | None = None,
    codecs: str | Sequence[str] = (),
    crop: int = 128,
    at: tuple[int, int] | None = None,
    out: PathLike | None = None,
    refine: int | None = None,
    weights: PathLike | None = None,
    lmbda: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    force: bool = False,
) -> Crops:
    """Compress an image with several models and codecs at one rate, and show a crop of each.

    The captions give the rate and PSNR of the whole image. A codec that cannot come within 5% of
    the rate is shown at its closest setting, and its caption gives the difference.

    Args:
        image: The path of the image.
        models: The models, as for `evaluate`. If a curve has several fixed-rate models, the model
            with the closest rate is shown.
        bpp: The rate to match, in bits per pixel. The default is the rate of the first fixed-rate
            model that forms a curve by itself, or 0.25 if there is none.
        codecs: Classical codecs to show too: any of `"jpeg"`, `"webp"` and `"avif"`.
        crop: The side of the square crop, in pixels.
        at: The (left, top) of the crop, in pixels. The default is the region with the most detail.
        out: A PNG, PDF or SVG file to save the figure to. By default it is only returned.
        refine: The number of latent refinement steps, as for `evaluate`.
        weights: A checkpoint to load into the models, as for `evaluate`.
        lmbda: The λ that the weights were trained for, if the checkpoint does not record it.
        overrides: Changes to the recipe of every lic_zoo model, by dotted path.
        device: The device to run the models on, as for `evaluate`.
        force: If True, overwrite an existing file.
    """
    if bpp is not None and not (isinstance(bpp, numbers.Real) and 0 < bpp < math.inf):
        raise UsageError(f"bpp must be a number above 0, but is {bpp!r}.")
    members = models_by_label(models, weights)
    if out is not None:
        plot_format(as_path(out))
        check_outputs([as_path(out)], [as_path(image), *checkpoint_paths(members, weights)], force)
    classic = {classic_setting(codec, 0).curve: codec for codec in codec_names(codecs)}
    if shared := members.keys() & classic:
        raise UsageError(
            f"The label '{min(shared)}' belongs to a classical codec. Choose another label."
        )
    picture = grey_if_colourless(plain_picture(as_path(image)))
    region = choose_region(picture.rgb, crop, at)
    rows, panels, failures = [], [], {}
    with progress_bars() as progress:
        changes = as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda})
        loaded = ModelSettings(
            weights, changes, [1, 100], refine, device, CodingOptions(progress=progress)
        )
        for label, listed in members.items():
            loaded.add(label, listed)
        bpp = bpp or _default_bpp(loaded.settings, picture)
        for label in [*members, *classic]:
            try:
                settings = [setting for setting in loaded.settings if setting.curve == label]
                size = round(bpp * picture.rgb[..., 0].size / 8)
                settings = settings or [classic_at_size(classic[label], picture, size)]
                row, decoded = _measure_at_rate(settings, picture, bpp)
            except Exception as error:  # A codec may raise anything. Still show the others.
                failures[label] = error_text(error)
                warnings.warn(printable(f"{label} failed: {failures[label]}"), LicWarning, 2)
                continue
            caption = f"{row['bpp']:.3f} bpp, {row['psnr']:.2f} dB"
            if abs(excess := row["bpp"] / bpp - 1) > _RATE_TOLERANCE:
                caption += f"\n({excess:+.0%} bits)".replace("-", "−")
                message = (
                    f"{label} cannot reach {bpp:.4g} bpp. Its closest rate is {row['bpp']:.4g} bpp."
                )
                warnings.warn(printable(message), LicWarning, 2)
            rows.append(row)
            panels.append((label, caption, decoded))
    if not rows:
        raise UsageError(f"No model or codec could code {image}.")
    figure = crop_sheet(Image.fromarray(picture.rgb), panels, region)
    if out is not None:
        save_figure(figure, as_path(out), PRINT_DPI)
    return Crops(figure, rows, failures)
