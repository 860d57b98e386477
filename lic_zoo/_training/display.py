"""Shows the progress of a run: a bar in a terminal or notebook, and otherwise periodic lines."""

import math
import time
from collections.abc import Callable
from typing import Any

from lic_zoo._utils.progress import has_display, say

_SECONDS_BETWEEN_LINES = 30
_SMOOTHING = 0.05  # The weight of the newest step in the moving averages that are shown.


class Display:
    def __init__(self, report: Callable[..., None]) -> None:
        self._report = report
        self._smooth: dict[str, float] = {}
        self._stage = ""
        self._start: tuple[float, float] | None = None
        self._printed = time.monotonic()

    def __call__(self, share: float, figures: dict[str, Any]) -> None:
        if figures["stage"] != self._stage:  # Each stage may have a different loss function.
            self._stage = figures["stage"]
            self._smooth.clear()
        for name in ("loss", "bpp", "psnr"):
            if (value := figures[name]) is not None and math.isfinite(value):
                before = self._smooth.get(name, value)
                self._smooth[name] = before + _SMOOTHING * (value - before)
        note = "  ".join([self._stage, *(f"{k} {v:.3f}" for k, v in self._smooth.items())])
        self._report("Training", share, 1, note)
        now = time.monotonic()
        began, first_share = self._start = self._start or (now, share)
        if (
            not has_display()
            and now - self._printed > _SECONDS_BETWEEN_LINES
            and share > first_share
        ):
            left = (now - began) / (share - first_share) * (1 - share)
            say(f"{share:.1%}  {note}  {left / 60:.0f} min left")
            self._printed = now
