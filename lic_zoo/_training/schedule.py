"""The fields of a training schedule, which is read from a YAML file."""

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
    name: str = Field(description="The name that is shown in the progress bar and the log.")
    steps: Count = Field(
        description="The number of steps. `--steps` or `--minutes` scales all stages alike."
    )
    learning_rate: Positive = Field(
        description="The learning rate at the start, after any warm-up."
    )
    drops: dict[Count, Positive] = Field(
        {}, description="A mapping from a step within the stage to a new learning rate."
    )
    warmup: Share = Field(
        0.0,
        description="The initial fraction of the stage in which the learning rate rises linearly.",
    )
    decay: Share = Field(
        0.0,
        description="The final fraction of the stage in which the learning rate falls "
        "linearly to 0.",
    )
    crop: Side = Field(256, description="The side of the square crops at the start, in pixels.")
    crops: dict[Count, Side] = Field(
        {}, description="A mapping from a step within the stage to a new crop size."
    )
    batch_size: BatchSize | None = Field(
        None, description="The batch size of this stage. By default it is that of the schedule."
    )
    freeze: list[str] = Field(
        [], description="Parts of the model to freeze, such as `transform.analysis`."
    )
    overrides: dict[str, Any] = Field(
        {},
        description="Changes to the recipe for this stage, by dotted path. Weights with matching "
        "names and shapes carry over between stages.",
    )
    objective: Literal["noise", "symbols", "skip"] = Field(
        "noise",
        description="`noise` estimates the bit rate from the latent plus uniform noise. `symbols` "
        "estimates it from the quantized symbols, and is meant for a frozen analysis transform. "
        "`skip` trains only the skip component.",
    )

    def _current(self, changes: dict[int, Any], first: Any, fraction: float) -> Any:
        passed = [step for step in changes if step <= fraction * self.steps + 1e-6]
        return changes[max(passed)] if passed else first

    def crop_at(self, fraction: float) -> int:
        return self._current(self.crops, self.crop, fraction)

    def learning_rate_at(self, fraction: float) -> float:
        """Return the learning rate when this fraction of the stage is done."""
        # The warm-up starts at 5% of the learning rate, so that the first step has an effect.
        rising = (fraction + self.warmup / 20) / self.warmup if self.warmup else 1
        falling = (1 - fraction) / self.decay if self.decay else 1
        return self._current(self.drops, self.learning_rate, fraction) * min(1, rising, falling)


class Augment(Fields):
    rescale: Share = Field(
        default=0.0,
        description="The fraction of crops that are cut up to twice as large and then downscaled.",
    )
    recolour: Share = Field(
        default=0.0,
        description="The fraction of crops with a random contrast, brightness and saturation. A "
        "quarter of these also get their colour channels permuted.",
    )
    upright: Share = Field(
        default=0.0,
        description="The fraction of crops that keep their orientation. The others are flipped "
        "and rotated at random.",
    )


class Schedule(Fields):
    description: str = Field("", description="The line that `lic-zoo list` shows for the schedule.")
    optimizer: Literal["adam", "muon", "soap", "one_sided_soap"] = Field(
        "adam",
        description="`muon` and `soap` train the weight matrices, and leave the other parameters "
        "to Adam. `one_sided_soap` preconditions only the input channels of each layer, "
        "which takes less than half the time.",
    )
    muon_decay: Share = Field(
        0.0, description="Weight decay for the matrices that Muon or SOAP trains."
    )
    adam: dict[str, Positive] = Field(
        {}, description="Parts that always use Adam, each with a multiplier for its learning rate."
    )
    batch_size: BatchSize = Field(
        16, description="The number of crops in one step, summed over all processes."
    )
    augment: Augment = Field(Augment(), description="Data augmentation of the crops.")
    warm_factor: Positive = Field(
        1.0, description="The learning rate multiplier for tensors that a warm start has loaded."
    )
    new_factor: Positive = Field(
        1.0,
        description="The learning rate multiplier for new tensors. The learning rates of a "
        "graft are proportional to it.",
    )
    if_trained: str | None = Field(
        None,
        description="The fine-tuning schedule. It replaces this schedule if a warm start leaves "
        "the model computing exactly what the trained weights did.",
    )
    if_frozen: str | None = Field(
        None, description="The schedule that replaces this schedule if the transform is frozen."
    )
    clip: Positive = Field(
        1.0, description="The maximum norm of the gradient, for gradient clipping."
    )
    noise_draws: Literal[1, 2, 4, 8] = Field(
        1,
        description="The number of samples of quantization noise over which the bit rate is "
        "averaged. More samples reduce the gradient's variance, and the networks still run once.",
    )
    lmbdas: dict[str, list[Positive]] = Field(
        {}, description="The paper's values of λ for each metric, which error messages suggest."
    )
    stages: list[Stage] = Field(min_length=1, description="The stages, in order.")

    def batch_of(self, stage: Stage) -> int:
        return stage.batch_size or self.batch_size

    def adjusted(
        self, batch_size: int | None, crop: int | None, learning_rate: float | None
    ) -> "Schedule":
        """Return a copy with the user's options applied.

        `learning_rate` replaces that of the first stage, and scales the others by the same factor.
        """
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
    """Divide `total` steps among the stages in proportion, with at least one step each."""
    lengths = [stage.steps for stage in stages]
    if total is None:
        return lengths
    if total < len(stages):
        raise UsageError(f"--steps is {total}, but the schedule has {len(stages)} stages.")
    shares = [1 + (total - len(stages)) * length // sum(lengths) for length in lengths]
    shares[lengths.index(max(lengths))] += total - sum(shares)
    return shares
