"""Choosing which images go into the means. All curves are averaged over the same images."""

from collections.abc import Mapping, Sequence

from lic_zoo._evaluation.image_sets import ImageFacts
from lic_zoo._evaluation.means import Row
from lic_zoo._evaluation.measure import EXACT_DB
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, metric_title
from lic_zoo._utils.text import some
from lic_zoo.components.metrics import MultiScaleSSIM
from lic_zoo.errors import UsageError
from lic_zoo.interfaces import Metric


def find_too_small(
    images: Sequence[ImageFacts],
    scorers: Mapping[str, Metric],
    asked: Sequence[str],
    notes: list[str],
) -> dict[str, str]:
    """Return the images that are too small for the first metric, each with the reason.

    Images that are too small for another metric only get a note. `asked` lists the requested
    metrics, and `scorers` holds the modules of those that are registered metrics.
    """
    ssim = next((metric for metric in asked if metric in (MS_SSIM, MS_SSIM_DB)), MS_SSIM)
    sides = {name: scorer.min_side for name, scorer in scorers.items()}
    sides[ssim] = MultiScaleSSIM.min_side
    left_out = {}
    for metric, side in sides.items():
        small = [str(image.path) for image in images if min(image.size) < side]
        reason = f"too small for {metric_title(metric)}, which needs sides above {side - 1} pixels"
        if len(small) == len(images) and metric in asked:
            raise UsageError(f"Every image is {reason}.")
        if metric == asked[0]:
            left_out = dict.fromkeys(small, f"It is {reason}.")
        elif len(small) < len(images) and (rest := [n for n in small if n not in left_out]):
            notes.append(
                f"These images are {reason}, so they are left out of that metric's mean rate and "
                f"mean score: {some(rest, 50)}."
            )
    return left_out


def rows_for_means(
    rows: Sequence[Row],
    images: Sequence[ImageFacts],
    failures: Sequence[Mapping[str, str]],
    whole_set: bool,
    left_out: dict[str, str],
    notes: list[str],
) -> list[Row]:
    """Return the rows to average, and add the excluded images to `left_out` with their reasons.

    If a codec failed on an image, that image is normally excluded for every codec. A comparison
    with published curves or curve files needs the whole test set, however. With `whole_set`, the
    image is therefore kept, and the setting that failed is dropped.
    """
    names = {str(image.path) for image in images}

    def leave_out(reasons: dict[str, str]) -> None:
        if names - left_out.keys() - reasons.keys():
            left_out.update(reasons | left_out)

    exact = (row for row in rows if row["psnr"] > EXACT_DB - 1e-3)
    leave_out(
        {
            row["image"]: f"{row['curve']} codes it exactly, so its PSNR is infinite."
            for row in exact
        }
        | {
            str(i.path): "It has a single colour, so its PSNR is not meaningful."
            for i in images
            if i.flat
        }
    )
    working = {(row["curve"], row["setting"]) for row in rows}
    if not whole_set:
        partial = (f for f in failures if (f["curve"], f["setting"]) in working)
        leave_out({f["image"]: f"{f['curve']} failed on it." for f in partial})
    broken = {(f["curve"], f["setting"]): None for f in failures if f["image"] not in left_out}
    for curve in dict.fromkeys(curve for curve, _ in broken):
        settings = some([setting for own, setting in broken if own == curve])
        notes.append(f"{curve} has no mean for the settings that failed: {settings}.")
    return [
        row
        for row in rows
        if row["image"] not in left_out and (row["curve"], row["setting"]) not in broken
    ]
