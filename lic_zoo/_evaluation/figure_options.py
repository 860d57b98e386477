"""Validating the size and the axis limits of a report's figures."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from lic_zoo._evaluation.panels import Panel
from lic_zoo._evaluation.rd_figure import Range
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

_SIDE_INCHES = 1.5, 30


def _numbers(values: Any) -> list[float]:
    """Return a sequence of finite numbers as a list, and anything else as an empty list."""
    valid = isinstance(values, Sequence) and all(
        isinstance(value, numbers.Real) and math.isfinite(value) for value in values
    )
    return [float(value) for value in values] if valid else []


def checked_size(size: Any) -> tuple[float, float | None]:
    sides = _numbers(size if isinstance(size, Sequence) else [size])
    if len(sides) not in (1, 2) or not all(
        _SIDE_INCHES[0] <= side <= _SIDE_INCHES[1] for side in sides
    ):
        raise UsageError(
            f"The size must be a width, or a width and a height, from {_SIDE_INCHES[0]} to "
            f"{_SIDE_INCHES[1]} inches, but is {size!r}."
        )
    return sides[0], sides[1] if len(sides) == 2 else None


def _keys(panel: Panel, axis: str) -> list[str]:
    """Return the keys of `ranges` that apply to an axis of a panel, the most specific first."""
    return [f"{panel.test_set.lower()}/{axis}", axis]


def checked_ranges(ranges: Mapping[str, Any], panels: Sequence[Panel]) -> dict[str, Range]:
    valid = {key for p in panels for axis in ("bpp", p.metric) for key in _keys(p, axis)}
    checked = {}
    for key, ends in ranges.items():
        if (name := str(key).lower()) not in valid:
            raise UsageError(f"No figure has the axis '{key}'. {suggest(name, valid)}")
        if len(pair := _numbers(ends)) != 2 or pair[0] >= pair[1]:
            raise UsageError(f"The range of {key} must be two increasing numbers, but is {ends!r}.")
        checked[name] = pair[0], pair[1]
    return checked


def range_of(ranges: Mapping[str, Range], panel: Panel, axis: str) -> Range | None:
    return next((ranges[key] for key in _keys(panel, axis) if key in ranges), None)
