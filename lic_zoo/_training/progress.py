"""How far a run has come, and how that is shown."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lic_zoo._utils.progress import has_display, say

RUN_VERSION = 3
"""The version of the plan and the progress that a run's checkpoints store."""

_SECONDS_BETWEEN_LINES = 30
_SMOOTHING = 0.05  # The weight of the newest step in the moving averages that are shown.


@dataclass
class Progress:
    """The progress of a run, which is stored in its checkpoints.

    Attributes:
        step: The number of steps taken, over all stages.
        stage: The index of the current stage.
        done: The steps taken in the current stage, or its seconds if the run has a time budget.
        seconds: The total time spent in training steps.
        best: The validation loss of the best checkpoint.
        best_step: The step of the best checkpoint.
        start: The validation loss at step 0 of a warm start.
        latest: The most recent validation loss.
        started_with: The `RUN_VERSION` of the release that began the run.
    """

    step: int = 0
    stage: int = 0
    done: float = 0
    seconds: float = 0
    best: float | None = None
    best_step: int | None = None
    start: float | None = None
    latest: float | None = None
    started_with: int = RUN_VERSION

    def summary(self) -> str:
        """Describe the validation loss, or return an empty string if there is none yet."""
        start, latest, best = self.start, self.latest, self.best
        if latest is None or best is None:
            return ""
        if not start or not math.isfinite(start):
            return f"The validation loss is {latest:.4f}, and the best was {best:.4f}."

        def change(loss: float) -> str:
            return f"{abs(loss / start - 1):.2%} {'better' if loss < start else 'worse'}"

        text = f"The validation loss is {latest:.4f}: {change(latest)} than at step 0."
        if self.best_step == 0:
            return f"{text} Training did not help, so the best checkpoint is step 0."
        if self.best_step != self.step:
            return f"{text} The best checkpoint is step {self.best_step}, {change(best)}."
        return text


class Display:
    """Shows the steps: as a bar in a terminal or a notebook, and otherwise as periodic lines."""

    def __init__(self, draw_bar: Callable[..., None]) -> None:
        self._draw_bar = draw_bar
        self._smooth: dict[str, float] = {}
        self._stage = ""
        self._start: tuple[float, float] | None = None
        self._printed = time.monotonic()

    def show(self, share: float, record: dict[str, Any]) -> None:
        """Show the log record of a step, after which `share` of the run is done."""
        if record["stage"] != self._stage:  # Each stage may have a different loss function.
            self._stage = record["stage"]
            self._smooth.clear()
        for name in ("loss", "bpp", "psnr"):
            if (value := record[name]) is not None and math.isfinite(value):
                before = self._smooth.get(name, value)
                self._smooth[name] = before + _SMOOTHING * (value - before)
        note = "  ".join([self._stage, *(f"{k} {v:.3f}" for k, v in self._smooth.items())])
        self._draw_bar("Training", share, 1, note)
        now = time.monotonic()
        began, first_share = self._start = self._start or (now, share)
        is_due = now - self._printed > _SECONDS_BETWEEN_LINES and share > first_share
        if is_due and not has_display():
            left = (now - began) / (share - first_share) * (1 - share)
            say(f"{share:.1%}  {note}  {left / 60:.0f} min left")
            self._printed = now
