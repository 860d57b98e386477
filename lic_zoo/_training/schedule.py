"""Training schedules, which are data."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from lic_zoo._recipe.catalog import locate
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._recipe.yaml_text import read_yaml
from lic_zoo.errors import UsageError
from lic_zoo.options import Positive, Share

Count = Annotated[int, Field(ge=1, le=10**9)]
Side = Annotated[int, Field(ge=1, le=8192)]
BatchSize = Annotated[int, Field(ge=1, le=4096)]


class Stage(Fields):
    name: str = Field(description="Shown in the progress bar and the log.")
    steps: Count = Field(description="The length, before `--steps` or `--minutes` scales it.")
    learning_rate: Positive = Field(description="The learning rate at the start.")
    drops: dict[Count, Positive] = Field({}, description="New rates, by step within the stage.")
    warmup: Share = Field(0.0, description="The share of the stage in which the rate rises from 0.")
    decay: Share = Field(0.0, description="The share of the stage in which it falls to 0.")
    crop: Side = Field(256, description="The side of the crops at the start.")
    crops: dict[Count, Side] = Field({}, description="New sides, by step within the stage.")
    batch_size: BatchSize | None = Field(None, description="In place of the schedule's own.")
    freeze: list[str] = Field([], description="Parts to hold still, such as `transform.analysis`.")
    overrides: dict[str, Any] = Field(
        {}, description="Changes to the recipe for this stage, by dotted path. Weights carry over."
    )
    objective: Literal["noise", "symbols", "skip"] = Field(
        "noise",
        description="`noise` takes the rate at the latent plus noise. `symbols` takes it at the "
        "encoder's own symbols, for a frozen analysis. `skip` trains only the skip component.",
    )

    def _current(self, changes: dict[int, Any], first: Any, fraction: float) -> Any:
        passed = [step for step in changes if step <= fraction * self.steps + 1e-6]
        return changes[max(passed)] if passed else first

    def crop_at(self, fraction: float) -> int:
        return self._current(self.crops, self.crop, fraction)

    def rate_at(self, fraction: float) -> float:
        # It starts from a twentieth, so that the first step does something.
        rising = (fraction + self.warmup / 20) / self.warmup if self.warmup else 1
        falling = (1 - fraction) / self.decay if self.decay else 1
        return self._current(self.drops, self.learning_rate, fraction) * min(1, rising, falling)


class Augment(Fields):
    rescale: Share = Field(
        default=0.0, description="The share of crops cut up to twice as large, and shrunk."
    )
    recolour: Share = Field(
        default=0.0,
        description="The share with a new contrast, brightness, saturation and sometimes hue.",
    )
    upright: Share = Field(
        default=0.0,
        description="The share that stays as it is. The others are flipped and turned at random.",
    )


class Schedule(Fields):
    description: str = Field("", description="One line for `lic-zoo list`.")
    optimizer: Literal["adam", "muon", "soap"] = Field(
        "adam",
        description="`muon` and `soap` train the weight matrices, and leave the rest to Adam.",
    )
    muon_decay: Share = Field(
        0.0, description="Weight decay for the matrices that Muon or SOAP trains."
    )
    adam: dict[str, Positive] = Field(
        {}, description="Parts that always use Adam, each with a factor on the learning rate."
    )
    batch_size: BatchSize = Field(16, description="Crops in one step, over all processes.")
    augment: Augment = Field(Augment(), description="Random changes to the crops.")
    warm_factor: Positive = Field(
        1.0, description="A factor on the learning rate for the tensors that start out trained."
    )
    new_factor: Positive = Field(
        1.0,
        description="A factor on the learning rate for new tensors, and for the columns that a "
        "graft adds to trained layers.",
    )
    graft_factor: Positive = Field(
        1.0, description="A factor on `new_factor` if the new parts start without any effect."
    )
    if_trained: str | None = Field(
        None,
        description="The schedule that stands in for this one if a warm start keeps the whole "
        "trained function.",
    )
    if_frozen: str | None = Field(
        None, description="The schedule that stands in for this one if the transform is frozen."
    )
    clip: Positive = Field(1.0, description="The largest norm of the gradient.")
    noise_draws: Literal[1, 2, 4, 8] = Field(
        1,
        description="The rate is averaged over 1, 2, 4 or 8 draws of noise. More make its gradient "
        "steadier, and the networks still run once.",
    )
    lmbdas: dict[str, list[Positive]] = Field(
        {}, description="The authors' values of λ for each metric."
    )
    stages: list[Stage] = Field(min_length=1, description="The stages, in order.")

    def batch_of(self, stage: Stage) -> int:
        return stage.batch_size or self.batch_size

    def adjusted(
        self, batch_size: int | None, crop: int | None, learning_rate: float | None
    ) -> "Schedule":
        """Return a copy with a user's options. All learning rates scale with the first stage's."""
        schedule = self.model_copy(deep=True)
        schedule.batch_size = batch_size or self.batch_size
        first = self.stages[0].learning_rate
        for stage in schedule.stages:
            if batch_size:
                stage.batch_size = None
            if crop:
                stage.crop, stage.crops = crop, {}
            if learning_rate:
                stage.learning_rate = stage.learning_rate / first * learning_rate
                stage.drops = {step: r / first * learning_rate for step, r in stage.drops.items()}
        return schedule


def read_schedule(reference: str, folder: Path = Path()) -> Schedule:
    """Return the schedule of a name, or of a path relative to `folder`."""
    return validate(Schedule, read_yaml(locate("schedule", reference, folder)), reference)


def scaled_steps(stages: list[Stage], total: int | None) -> list[int]:
    """Share `total` steps among the stages in proportion, with at least one for each."""
    lengths = [stage.steps for stage in stages]
    if total is None:
        return lengths
    if total < len(stages):
        raise UsageError(f"--steps is {total}, but the schedule has {len(stages)} stages.")
    shares = [1 + (total - len(stages)) * length // sum(lengths) for length in lengths]
    shares[lengths.index(max(lengths))] += total - sum(shares)
    return shares
