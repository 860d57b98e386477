"""The results of an evaluation: BD-rates against an anchor, and the tables that show them."""

from dataclasses import dataclass, field
from typing import Any

from lic_zoo._evaluation.curves import Curve, bd_rate
from lic_zoo._utils.text import suggest
from lic_zoo._utils.text_table import text_table
from lic_zoo.errors import LicError, UsageError

_DIGITS = {
    "bpp": 4,
    "estimated_bpp": 4,
    "psnr": 2,
    "ms_ssim": 4,
    "encode_seconds": 2,
    "decode_seconds": 2,
}
_HEADER = [
    "CURVE",
    "SETTING",
    "BPP",
    "ESTIMATE",
    "PSNR",
    "MS-SSIM",
    "ENCODE s",
    "DECODE s",
    "REFINERS",
]
_USUAL_ANCHORS = ("BPG 4:4:4 (published)", "WebP", "JPEG")


@dataclass(frozen=True, repr=False)
class Results:
    """What `evaluate` found, as plain data. Printing it gives the tables.

    Attributes:
        rows: The figures of each picture at each setting. The JSON file calls them `images`.
        curves: Each curve's `name`, its mean `points`, and its `source` if it is published.
        bd_rates: Each curve against the anchor: `percent`, `low_db` and `high_db`, or an `error`.
        left_out: The pictures that are in no mean, each with the reason.
        notes: Anything else that a reader should know.
    """

    rows: list[dict[str, Any]]
    curves: list[dict[str, Any]]
    bd_rates: list[dict[str, Any]]
    left_out: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        omitted = [f"Left out of the means: {name}: {why}" for name, why in self.left_out.items()]
        return "\n".join([self.tables(), *failed_comparisons(self), *omitted, *self.notes])

    def tables(self) -> str:
        measured = [curve for curve in self.curves if not curve["source"]]
        lines = [text_table(_HEADER, [_cells(c["name"], p) for c in measured for p in c["points"]])]
        if found := [result for result in self.bd_rates if "error" not in result]:
            anchor, metric = found[0]["anchor"], found[0]["metric"].upper()
            rows = [
                [r["curve"], f"{r['percent']:+.2f}%", f"{r['low_db']:.2f} to {r['high_db']:.2f} dB"]
                for r in found
            ]
            lines.append(
                f"\nBD-rate against {anchor}, on {metric}, with PCHIP over the shared range:"
            )
            lines.append(text_table(["CURVE", "BD-RATE", "RANGE"], rows))
        lines += [f"{curve['name']}: {curve['source']}" for curve in self.curves if curve["source"]]
        return "\n".join(lines)


def failed_comparisons(results: Results) -> list[str]:
    failed = (result for result in results.bd_rates if "error" in result)
    return [f"{r['curve']} against {r['anchor']}: {r['error']}" for r in failed]


def _cells(curve: str, point: dict[str, Any]) -> list[str]:
    figures = (
        "-" if point[k] is None else f"{point[k]:.{digits}f}" for k, digits in _DIGITS.items()
    )
    return [curve, point["setting"], *figures, ", ".join(point["refiners"]) or "-"]


def choose_anchor(wanted: str | None, names: list[str]) -> str:
    if wanted is None:
        return next((name for name in _USUAL_ANCHORS if name in names), names[0])
    if wanted in names:
        return wanted
    spellings = {}
    for suffixes in ((" (published)", " 4:4:4"), (" (published)",), ()):
        for name in reversed(names):
            spelling = name.lower()
            for suffix in suffixes:
                spelling = spelling.removesuffix(suffix)
            spellings[spelling] = name
    if wanted.lower() not in spellings:
        raise UsageError(f"The anchor '{wanted}' is not among the curves. {suggest(wanted, names)}")
    return spellings[wanted.lower()]


def compare(
    curves: list[Curve], anchor: str, metric: str, notes: list[str]
) -> list[dict[str, Any]]:
    """Return the BD-rate of each curve that has enough points, and add a note for the others."""
    reference = next(curve for curve in curves if curve.name == anchor).in_db(metric)
    results = []
    for curve in curves:
        if len(curve.points) == 1:
            notes.append(f"{curve.name} has one point, and a BD-rate needs at least two.")
        elif curve.name != anchor and len(reference) > 1:
            facts = {
                "curve": curve.name,
                "anchor": anchor,
                "metric": metric,
                "interpolation": "pchip",
            }
            try:
                results.append(facts | bd_rate(reference, curve.in_db(metric))._asdict())
            except LicError as error:
                results.append(facts | {"error": str(error)})
    return results
