"""`compare`."""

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

from lic_zoo._evaluation.campaign import error_text
from lic_zoo._evaluation.contenders import Contenders, checkpoint_paths, labelled
from lic_zoo._evaluation.crop_sheet import choose_region, crop_sheet
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.measure import grey_if_colourless, measure
from lic_zoo._evaluation.outputs import as_path, check_outputs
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

_MATCHED = 0.05
_USUAL_BPP = 0.25


@dataclass(frozen=True, repr=False)
class Crops:
    """What `compare` made. Printing it gives the figures of each codec.

    Attributes:
        figure: The Matplotlib figure.
        rows: The figures of the whole image for each model and codec, as in `Results`.
        failures: The error of each model or codec that could not code the image.
    """

    figure: Figure
    rows: list[dict[str, Any]]
    failures: dict[str, str]

    def __repr__(self) -> str:
        rows = [
            [r["curve"], r["setting"], f"{r['bpp']:.4f}", f"{r['psnr']:.2f}"] for r in self.rows
        ]
        return text_table(["CODEC", "SETTING", "BPP", "PSNR"], rows)


def _nearest(settings: Sequence[Setting], picture: Picture, bpp: float) -> tuple[Row, Image.Image]:
    """Code at the target if a model can, and else with the setting that comes nearest."""
    for at_rate in dict.fromkeys(setting.at_rate for setting in settings if setting.at_rate):
        with contextlib.suppress(UsageError):  # The target is out of this model's reach.
            return measure(at_rate(bpp), picture)
    measured = (measure(setting, picture) for setting in settings)
    return min(measured, key=lambda result: abs(math.log(result[0]["bpp"] / bpp)))


def _own_rate(settings: Sequence[Setting], picture: Picture) -> float:
    """Return the rate of the first model that has only one, which the others can then match."""
    for setting in settings:
        if not setting.at_rate and sum(s.curve == setting.curve for s in settings) == 1:
            return 8 * len(setting.encode(picture)) / picture.rgb[..., 0].size
    return _USUAL_BPP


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
    """Code an image with several models and codecs at one rate, and show one crop of each.

    The labels give the rate and PSNR of the whole image. A codec that cannot come within 5% of the
    rate is shown at its nearest setting, and its label says how far off that is.

    Args:
        image: The image's file.
        models: As for `evaluate`. Of a list of fixed-rate models, the nearest in rate is shown.
        bpp: The rate to match. By default that of the first model with a single rate, or else 0.25.
        codecs: Pillow's codecs to show too: `"jpeg"`, `"webp"` and `"avif"`.
        crop: The side of the crop, in pixels.
        at: The crop's left and top. By default the most detailed region is shown.
        out: A file for the figure, such as a PNG or a PDF.
        refine: As for `evaluate`.
        weights: As for `evaluate`.
        lmbda: As for `evaluate`.
        overrides: As for `evaluate`.
        device: As for `evaluate`.
        force: Replace a file that exists.
    """
    if bpp is not None and not (isinstance(bpp, numbers.Real) and 0 < bpp < math.inf):
        raise UsageError(f"bpp must be a number above 0, but is {bpp!r}.")
    members = labelled(models, weights)
    if out is not None:
        plot_format(as_path(out))
        check_outputs([as_path(out)], [as_path(image), *checkpoint_paths(members, weights)], force)
    classic = {classic_setting(codec, 0).curve: codec for codec in codec_names(codecs)}
    if shared := members.keys() & classic:
        raise UsageError(f"'{min(shared)}' is the label of a codec too. Choose another.")
    picture = grey_if_colourless(plain_picture(as_path(image)))
    region = choose_region(picture.rgb, crop, at)
    rows, panels, failures = [], [], {}
    with progress_bars() as progress:
        changes = as_overrides(overrides, {} if lmbda is None else {"lmbda": lmbda})
        contenders = Contenders(weights, changes, [1, 100], refine, device, {"progress": progress})
        for label, listed in members.items():
            contenders.add(label, listed)
        bpp = bpp or _own_rate(contenders.settings, picture)
        for label in [*members, *classic]:
            try:
                settings = [setting for setting in contenders.settings if setting.curve == label]
                size = round(bpp * picture.rgb[..., 0].size / 8)
                settings = settings or [classic_at_size(classic[label], picture, size)]
                row, decoded = _nearest(settings, picture, bpp)
            except (
                Exception
            ) as error:  # A codec may raise anything, and the others are still shown.
                failures[label] = error_text(error)
                warnings.warn(printable(f"{label} failed: {failures[label]}"), LicWarning, 2)
                continue
            figures = f"{row['bpp']:.3f} bpp, {row['psnr']:.2f} dB"
            if abs(excess := row["bpp"] / bpp - 1) > _MATCHED:
                figures += f"\n({excess:+.0%} bits)".replace("-", "−")
                message = f"{label} comes no nearer to {bpp:.4g} bpp than {row['bpp']:.4g}."
                warnings.warn(printable(message), LicWarning, 2)
            rows.append(row)
            panels.append((label, figures, decoded))
    if not rows:
        raise UsageError(f"No model or codec could code {image}.")
    figure = crop_sheet(Image.fromarray(picture.rgb), panels, region)
    if out is not None:
        save_figure(figure, as_path(out), PRINT_DPI)
    return Crops(figure, rows, failures)
