"""The published curves that ship with the package, and finding a curve by its name."""

import functools
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.results import (
    MS_SSIM,
    MS_SSIM_DB,
    PSNR,
    Curve,
    Point,
    new_curve,
    set_value,
)
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

SUFFIX = " (published)"

_USUAL = {
    PSNR: ("BPG", "VTM", "MLIC++", "DCAE"),
    MS_SSIM: ("BPG", "VTM", "Minnen 2018", "ELIC", "STF", "WACNN"),
    MS_SSIM_DB: ("VTM", "DCAE", "HPCM-Base", "HPCM-Large"),
}
_USUAL_ANCHORS = (f"BPG 4:4:4{SUFFIX}", f"BPG{SUFFIX}", "WebP", "JPEG")


@functools.cache
def catalogue() -> dict[str, dict[str, dict[str, Any]]]:
    """Return the contents of `published.json`, by test set, metric and name, best curves first."""
    return json.loads(Path(__file__).with_name("published.json").read_text(encoding="utf-8"))


def default_anchor(names: Sequence[str]) -> str:
    return next((name for name in _USUAL_ANCHORS if name in names), names[0])


def _matches(wanted: str, names: Iterable[str]) -> list[str]:
    """Match a name in any letter case, or else with a version or options: "VTM-9.1" for "VTM"."""
    longer = re.escape(wanted) + r"([- ]\d+([.:]\d+)+)?( \(\w+=.*\))?"
    found = [name for name in names if re.fullmatch(longer, name, re.IGNORECASE)]
    return [name for name in found if name.lower() == wanted.lower()] or found


def _newest(wanted: str, names: Iterable[str]) -> str | None:
    found = _matches(wanted.lower().removesuffix(SUFFIX), names)
    return max(found, key=lambda name: [*map(int, re.findall(r"\d+", name))], default=None)


def find_curve(wanted: str, names: Sequence[str]) -> str | None:
    """Return the name that `wanted` refers to. The user's curves come before published curves."""
    if wanted in names:
        return wanted
    own = _matches(wanted, [name for name in names if not name.endswith(SUFFIX)])
    if len(own) > 1:
        raise UsageError(
            f"'{wanted}' is ambiguous. It could be any of these curves: {', '.join(own)}."
        )
    found = _newest(wanted, [name.removesuffix(SUFFIX) for name in names if name.endswith(SUFFIX)])
    return own[0] if own else found and found + SUFFIX


def _names(standard: str | None, metrics: Iterable[str]) -> list[str]:
    by_metric = catalogue().get(standard or "", {})
    return list(dict.fromkeys(name for metric in metrics for name in by_metric.get(metric, {})))


def _curve(name: str, standard: str, metrics: Iterable[str]) -> Curve:
    points: list[Point] = []
    credits = []
    for metric in metrics:
        if entry := catalogue()[standard].get(metric, {}).get(name):
            credit = f"{entry['source']} (licence: {entry['licence']}). {entry.get('note', '')}"
            credits.append(credit.strip())
            for bpp, quality in zip(entry["bpp"], entry["quality"], strict=True):
                points.append({"bpp": bpp, "trained_for": entry.get("trained_for")})
                set_value(points[-1], metric, quality)
    source = " ".join(dict.fromkeys(credits))
    return new_curve(name + SUFFIX, points, source=source, origin="published")


def available(wanted: Iterable[str], standard: str | None, metrics: Sequence[str]) -> list[Curve]:
    """Return the wanted curves that exist. The words `all` and `usual` stand for groups."""
    known = _names(standard, metrics)
    groups = {"all": known, "usual": [name for m in metrics for name in _USUAL.get(m, ())]}
    names = (_newest(name, known) for word in wanted for name in groups.get(word.lower(), [word]))
    return [_curve(name, standard, metrics) for name in dict.fromkeys(names) if name and standard]


def published(
    wanted: Sequence[str], standard: str | None = "kodak", metrics: Sequence[str] = (PSNR,)
) -> list[Curve]:
    """Return the named published curves. Raise if one does not exist for this set and metrics."""
    for name in wanted:
        groups = ("usual", "none", "all") if standard else ("usual", "none")
        if name.lower() in groups or available([name], standard, metrics):
            continue
        if standard is None:
            raise UsageError(
                "Published curves need results on the whole of Kodak, Tecnick or CLIC, uncropped. "
                "If the images are Tecnick or CLIC, name the set with eval --test-set."
            )
        elsewhere = [m for m, names in catalogue()[standard].items() if _newest(name, names)]
        hint = f"It exists for --metric {' and '.join(elsewhere)}."
        hint = hint if elsewhere else suggest(name, _names(standard, metrics))
        raise UsageError(
            f"There is no published curve '{name}' on {STANDARD_SETS[standard]} in "
            f"{metrics[0].upper()}. {hint}"
        )
    return available(wanted, standard, metrics)
