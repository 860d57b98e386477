"""The published rate-distortion curves that ship with the package, by test set and metric."""

import functools
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lic_zoo._evaluation.curves import Curve, Point
from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, PSNR, metric_title, set_value
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

SUFFIX = " (published)"

_USUAL = {
    PSNR: ("BPG", "VTM", "MLIC++", "DCAE"),
    MS_SSIM: ("BPG", "VTM", "Minnen 2018", "ELIC", "STF", "WACNN"),
    MS_SSIM_DB: ("VTM", "DCAE", "HPCM-Base", "HPCM-Large"),
}


@functools.cache
def catalogue() -> dict[str, dict[str, dict[str, Any]]]:
    """Return the contents of `published.json`, by test set, metric and name, best curves first."""
    return json.loads(Path(__file__).with_name("published.json").read_text(encoding="utf-8"))


def published_names(standard: str | None, metrics: Iterable[str]) -> list[str]:
    by_metric = catalogue().get(standard or "", {})
    return list(dict.fromkeys(name for metric in metrics for name in by_metric.get(metric, {})))


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """Match a name, ignoring letter case. A name without a version matches the newest version."""
    wanted = wanted.lower().removesuffix(SUFFIX)
    matches = [name for name in names if name.lower() == wanted] or versions(wanted, names)
    return max(matches, key=lambda name: [*map(int, re.findall(r"\d+", name))], default=None)


def versions(family: str, names: Sequence[str]) -> list[str]:
    """Return the names that consist of `family` and a version, such as "VTM-9.1" for "VTM"."""
    pattern = re.escape(family) + r"[- ]\d+([.:]\d+)+"
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _credit(entry: dict[str, Any]) -> str:
    return f"{entry['source']} (licence: {entry['licence']}). {entry.get('note', '')}".strip()


def _curve(name: str, standard: str, metrics: Iterable[str]) -> Curve:
    points: list[Point] = []
    credits = []
    for metric in metrics:
        if entry := catalogue()[standard].get(metric, {}).get(name):
            credits.append(_credit(entry))
            for bpp, quality in zip(entry["bpp"], entry["quality"], strict=True):
                points.append({"bpp": bpp})
                set_value(points[-1], metric, quality)
    return Curve(name + SUFFIX, points, " ".join(dict.fromkeys(credits)), "published")


def available(wanted: Sequence[str], standard: str | None, metrics: Sequence[str]) -> list[Curve]:
    """Return the wanted curves that exist. The words `all` and `usual` stand for groups."""
    known = published_names(standard, metrics)
    groups = {"all": known, "usual": [name for m in metrics for name in _USUAL.get(m, ())]}
    names = (find_name(name, known) for word in wanted for name in groups.get(word.lower(), [word]))
    return [_curve(name, standard, metrics) for name in dict.fromkeys(names) if name and standard]


def individual_names(wanted: Sequence[str]) -> list[str]:
    """Return the names of single curves, without the words `all`, `usual` and `none`."""
    return [name for name in wanted if name.lower() not in ("all", "usual", "none")]


def missing_curve_message(name: str, standard: str, metrics: Sequence[str]) -> str:
    title = STANDARD_SETS[standard]
    message = f"There is no published curve '{name}' on {title} in {metric_title(metrics[0])}."
    if elsewhere := [m for m, names in catalogue()[standard].items() if find_name(name, [*names])]:
        return f"{message} It exists for --metric {' and '.join(elsewhere)}."
    return f"{message} {suggest(name, published_names(standard, metrics))}"


def published(
    wanted: Sequence[str] = ("all",),
    standard: str | None = "kodak",
    metrics: Sequence[str] = (PSNR,),
) -> list[Curve]:
    """Return the named published curves. Raise if one does not exist for this set and metrics."""
    if standard is None:
        if {name.lower() for name in wanted} - {"usual", "none"}:
            raise UsageError(
                "Published curves exist only for the complete, uncropped Kodak, Tecnick and CLIC "
                "professional validation sets. These images are none of those sets."
            )
        return []
    for name in individual_names(wanted):
        if not available([name], standard, metrics):
            raise UsageError(missing_curve_message(name, standard, metrics))
    return available(wanted, standard, metrics)
