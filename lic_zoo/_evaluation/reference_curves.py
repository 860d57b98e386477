"""The curves that an evaluation shows without measuring them: from files, or published."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from lic_zoo._evaluation.anchors import find_curve
from lic_zoo._evaluation.curve_files import CurveFile
from lic_zoo._evaluation.curves import Curve, unused_name
from lic_zoo._evaluation.image_sets import ImageSet
from lic_zoo._evaluation.metrics import metric_title
from lic_zoo._evaluation.published import available
from lic_zoo._evaluation.results_file import image_set_of
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError


def file_curves(
    files: Sequence[CurveFile],
    images: Sequence[ImageSet],
    metrics: Sequence[str],
    models: Collection[str],
    codecs: Collection[str],
) -> list[Curve]:
    """Return the files' curves, renamed if a model or codec of this evaluation has their name.

    Saved results must have been measured on one of the sets in `images`. A classical codec in saved
    results is skipped if this evaluation measures it again.
    """
    curves: list[Curve] = []
    for file in files:
        if file.results and not any(map(image_set_of(file.results).same_images, images)):
            raise UsageError(
                f"{file.path} was measured on other images ({file.results.test_set['name']}), or "
                "on another crop of them, so its curves cannot be compared with these."
            )
        if not any(curve.values(metric) for curve in file.curves for metric in metrics):
            raise UsageError(f"{file.path} has no {' or '.join(map(metric_title, metrics))}.")
        for curve in file.curves:
            if not (file.results and curve.name in codecs):
                taken = {*models, *codecs, *(other.name for other in curves)}
                name = unused_name(curve.name, taken, file.path.stem)
                source = curve.source or f"the file {file.path}"
                curves.append(replace(curve, name=name, source=source, origin="file"))
    return curves


def named_anchor(
    wanted: str, names: Sequence[str], standard: str | None, metrics: Sequence[str]
) -> tuple[str, list[Curve]]:
    """Return the anchor's full name, and a list with its published curve if that must be added."""
    if name := find_curve(wanted, names):
        return name, []
    if len(added := available([wanted], standard, metrics)) == 1:
        return added[0].name, added
    raise UsageError(f"The anchor '{wanted}' is not among the curves. {suggest(wanted, names)}")
