"""A training schedule: its stages, what each of them trains, and at which learning rate.

A schedule is read from a YAML file, such as those in `recipes/schedules`. The learning rate of a
tensor is its stage's `learning_rate_at`, times the fields that `Schedule.factors` returns for it.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field
from torch import nn

from lic_zoo._network.provenance import Provenance
from lic_zoo._recipe.catalog import locate, read_yaml
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._training.config import BatchSize, Config, Count, Side
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError
from lic_zoo.options import Positive, Share

_ALIASES = {
    "entropy_model.parameters": ("entropy_model.head",),
    "entropy_model.wrapper": ("entropy_model.contexts.*.wrapper",),
    "entropy_model.distribution": ("entropy_model.distribution", "entropy_model.extra"),
    "g_a": ("transform.analysis",),
    "g_s": ("transform.synthesis",),
}
"""Other names for parts of a model, each with the prefixes of its parameter names."""


def _spellings(part: str) -> list[str]:
    """Return the prefixes of parameter names that a part can stand for."""
    for alias, places in _ALIASES.items():
        if part == alias or part.startswith(f"{alias}."):
            return [place + part.removeprefix(alias) for place in places]
    if part.startswith("entropy_model.contexts.") and part.count(".") > 2:
        *_, label, rest = part.split(".", 3)
        return [part, f"entropy_model.contexts.{label}_.{rest}"]
    return [part]


def is_within(name: str, *parts: str) -> bool:
    """Return True if the parameter `name` belongs to one of the parts, which may contain `*`."""
    tails = ("", ".*", "_.*")  # A context's label has an underscore after it.
    spellings = (spelling for part in parts for spelling in _spellings(part))
    return any(fnmatchcase(name, spelling + tail) for spelling in spellings for tail in tails)


def check_parts(model: nn.Module, parts: Iterable[str], purpose: str) -> None:
    """Raise if the model lacks one of the parts. `purpose` completes the error message."""
    names = [name for name, _ in model.named_parameters()]
    modules = [f"{name}.weight" for name, _ in model.named_modules()]  # Some have no parameters.
    for part in parts:
        # Only a variable-rate model has a gain.
        if not any(is_within(name, part) for name in [*names, *modules, "gain"]):
            known = {".".join(name.split(".")[:depth]) for name in names for depth in (1, 2)}
            raise UsageError(f"The model has no part '{part}' {purpose}. {suggest(part, known)}")


def fixed_parameters(module: nn.Module) -> set[str]:
    """Return the names of the parameters that a component or the user has made untrainable."""
    return {name for name, parameter in module.named_parameters() if not parameter.requires_grad}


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
    losses: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {},
        description="Other weights for the recipe's `losses` in this stage, by label. A loss with "
        "the weight 0 is not computed.",
    )
    objective: Literal["noise", "symbols", "skip"] = Field(
        "noise",
        description="`noise` estimates the bit rate from the latent plus uniform noise. `symbols` "
        "estimates it from the quantized symbols, and is meant for a frozen analysis transform. "
        "`skip` trains only the skip component, which no other stage trains.",
    )

    def trains(self, name: str) -> bool:
        """Return True if this stage trains the parameter `name`."""
        in_skip = is_within(name, "entropy_model.skip")
        return in_skip == (self.objective == "skip") and not is_within(name, *self.freeze)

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
    minutes: Positive | None = Field(
        None,
        description="The length of the run in minutes. The stages' `steps` then only give their "
        "proportions. `--steps` and `--minutes` replace it.",
    )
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
        {}, description="Parts that always use Adam, each with a factor for its learning rate."
    )
    batch_size: BatchSize = Field(
        16, description="The number of crops in one step, summed over all processes."
    )
    augment: Augment = Field(Augment(), description="Data augmentation of the crops.")
    warm_factor: Positive = Field(
        1.0, description="The factor on the learning rate of tensors that a warm start has loaded."
    )
    new_factor: Positive = Field(
        1.0, description="The factor on the learning rate of new tensors, and of a loss's weights."
    )
    graft_factor: Positive = Field(
        0.3,
        description="A further factor, after `new_factor`, for the weights of a grafted context. "
        "At a higher rate, the layers that read a deep context's features cannot keep up.",
    )
    column_factor: Positive = Field(
        1.2,
        description="A further factor, after `new_factor`, for the input channels that a graft "
        "adds to a trained layer. It applies to features with a standard deviation of 1.",
    )
    quantile_learning_rate: Positive = Field(
        1e-3, description="The constant learning rate of the priors' quantiles, as in CompressAI."
    )
    opponent_learning_rate: Positive = Field(
        4e-4, description="The constant learning rate of the losses' opponents."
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

    def adam_part(self, name: str) -> str | None:
        """Return the first entry of `adam` that contains the parameter `name`, if any does."""
        return next((part for part in self.adam if is_within(name, part)), None)

    def factors(self, name: str, provenance: Provenance) -> dict[str, float]:
        """Return the fields whose product multiplies the learning rate of the parameter `name`."""
        if name in provenance.trained_tensors:
            factors = {"warm_factor": self.warm_factor}
        elif provenance.new_columns and is_within(name, "entropy_model.contexts"):
            factors = {"new_factor": self.new_factor, "graft_factor": self.graft_factor}
        else:
            factors = {"new_factor": self.new_factor}
        part = self.adam_part(name)
        return factors if part is None else factors | {"adam": self.adam[part]}

    def batch_of(self, stage: Stage) -> int:
        return stage.batch_size or self.batch_size

    def adjusted(self, config: Config) -> "Schedule":
        """Return a copy with the user's batch size, crop size and learning rate."""
        schedule = self.model_copy(deep=True)
        schedule.batch_size = config.batch_size or self.batch_size
        first = self.stages[0].learning_rate
        for stage in schedule.stages:
            if config.batch_size:
                stage.batch_size = None
            if config.crop:
                stage.crop, stage.crops = config.crop, {}
            if wanted := config.learning_rate:
                stage.learning_rate = stage.learning_rate / first * wanted
                stage.drops = {step: rate / first * wanted for step, rate in stage.drops.items()}
        return schedule


def read_schedule(reference: str, folder: Path = Path()) -> Schedule:
    """Return the schedule of a name, or of a path relative to `folder`."""
    return validate(Schedule, read_yaml(locate("schedule", reference, folder)), reference)
