"""The options of a training run."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field, field_validator

from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._training.schedule import BatchSize, Count, Side
from lic_zoo.errors import RecipeError, UsageError
from lic_zoo.options import Positive

_GPU_WORKERS = 4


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

    def workers_for(self, device: torch.device) -> int:
        """A GPU would wait for images. On a CPU, workers would only take cores from the model."""
        if self.workers is not None:
            return self.workers
        spare = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1
        return 0 if device.type == "cpu" else max(min(_GPU_WORKERS, spare), 0)
