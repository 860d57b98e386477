"""The progress of a run, and its validation losses."""

import math
from dataclasses import dataclass

from lic_zoo._checkpoints import native


@dataclass
class Position:
    """The progress of a run, which is stored in its checkpoints.

    Attributes:
        step: The number of steps taken, over all stages.
        stage: The index of the current stage.
        done: The steps taken in the current stage, or its seconds if the run has a time budget.
        seconds: The total time spent in training steps.
        best: The lowest validation loss so far.
        best_step: The step at which `best` was reached.
        start: The validation loss at step 0 of a warm start.
        latest: The most recent validation loss.
        started_with: The version of the checkpoint format when the run began.
    """

    step: int = 0
    stage: int = 0
    done: float = 0
    seconds: float = 0
    best: float | None = None
    best_step: int | None = None
    start: float | None = None
    latest: float | None = None
    started_with: int = native.VERSION

    @classmethod
    def of(cls, header: native.Header) -> "Position":
        return cls(**{"started_with": header.schema, **header.training["position"]})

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
