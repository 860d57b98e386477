"""The options of a training run."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._training.schedule import BatchSize, Count, Side
from lic_zoo.errors import RecipeError, UsageError
from lic_zoo.options import Positive


class Options(Fields):
    """The plain arguments of `train`."""

    out: Path
    validation: Path | None = None
    steps: Count | None = None
    minutes: Positive | None = None
    resume: bool = False
    freeze: Sequence[str] = ()
    batch_size: BatchSize | None = None
    crop: Side | None = None
    learning_rate: Positive | None = None
    seed: Annotated[int, Field(ge=0, le=2**32)] = 0
    amp: bool = False
    compile: bool = False
    workers: Annotated[int, Field(ge=0)] | None = None
    save_every: Count = 500
    keep_every: Count | None = None
    callback: Callable[[dict[str, Any]], object] | None = None
    tensorboard: bool = False
    force: bool = False

    @field_validator("freeze", mode="before")
    @classmethod
    def _as_list(cls, freeze: Any) -> Any:
        return [freeze] if isinstance(freeze, str) else freeze or []

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """Return the options among the arguments of a function or a command."""
        given = {name: value for name, value in arguments.items() if name in cls.model_fields}
        try:
            return validate(cls, given, "train")
        except RecipeError as cause:
            raise UsageError(str(cause)) from None
