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

_MAX_DEFAULT_WORKERS = 8


class Options(Fields):
    """The arguments of `train`, apart from the model and the data. `train` documents each."""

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
        """Pick the options from a function's or a command's arguments, and validate them."""
        given = {name: value for name, value in arguments.items() if name in cls.model_fields}
        try:
            return validate(cls, given, "train")
        except RecipeError as cause:
            raise UsageError(str(cause)) from None

    def workers_for(self, device: torch.device) -> int:
        """Return the number of threads that decode images.

        On a CPU the default is 0, because workers would take cores from the model. For a GPU, the
        node's training processes share the usable cores, and each keeps one core for its own loop.
        """
        if self.workers is not None:
            return self.workers
        if device.type == "cpu":
            return 0
        import joblib  # It is slow to import, and a run on a CPU does not need it.

        # Unlike os.cpu_count, this respects the process's affinity and a container's CPU quota.
        cores = joblib.cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        return min(max(cores - 1, 1), _MAX_DEFAULT_WORKERS)
