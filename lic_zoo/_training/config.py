"""The configuration of a run. `train` and `lic-zoo train` both take their options from it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from lic_zoo._recipe.fields import Fields, validate
from lic_zoo.errors import RecipeError, UsageError
from lic_zoo.options import Positive

Count = Annotated[int, Field(ge=1, le=10**9)]
Side = Annotated[int, Field(ge=1, le=8192)]
BatchSize = Annotated[int, Field(ge=1, le=4096)]


class Config(Fields):
    """Everything that the user says about a run. The descriptions are the options' help."""

    model: Any = Field(description="A recipe, or a model.")
    overrides: Sequence[tuple[str, Any]] = Field((), description="Changes to the recipe.")
    data: Any = Field(
        description="The training images: a folder, a list of folders, or a mapping from each "
        "folder to its share of the crops, where None divides the rest. A text file with one path "
        "on each line can stand for a folder. It can also be a PyTorch `Dataset` or "
        "`IterableDataset` of images, which may come first in a tuple or under the key `image`."
    )
    out: Path = Field(description="The folder for the checkpoints and the log.")
    validation: Path | None = Field(
        None,
        description="The validation images: a folder, or a text file with one path on each line. "
        "Default: any validation folder inside the data, or else one in 40 training images (at "
        "most 32), which are held out.",
    )
    steps: Count | None = Field(
        None,
        description="Train for this many steps in total. The stages of the schedule are scaled to "
        "fit. Default: the schedule's length.",
    )
    minutes: Positive | None = Field(
        None,
        description="Train for this many minutes, instead of a number of steps. The stages of the "
        "schedule are scaled to fit. Default: the schedule's length.",
    )
    resume: bool = Field(
        False, description="Resume from last.safetensors in the output folder, if it exists."
    )
    warm_start: Any = Field(
        None,
        description="Start from a checkpoint, or from pretrained weights such as lite. Only the "
        "parts that match the recipe are copied. Default: train from scratch.",
    )
    freeze: list[str] = Field(
        [],
        description="Freeze this part of the model: a path in the recipe, such as transform or "
        "entropy_model.contexts.local, or the start of a parameter's name. Default: only what the "
        "schedule freezes.",
    )
    batch_size: BatchSize | None = Field(
        None,
        description="The number of crops in one step, summed over all processes. Default: set by "
        "the schedule.",
    )
    crop: Side | None = Field(
        None,
        description="The side of the square crops in pixels, for every stage. Default: set by the "
        "schedule.",
    )
    learning_rate: Positive | None = Field(
        None,
        description="The learning rate of the first stage. Those of the later stages are scaled "
        "by the same factor. Default: set by the schedule.",
    )
    seed: Annotated[int, Field(ge=0, le=2**32)] = Field(
        0, description="The seed for the initial weights, the crops and the quantization noise."
    )
    device: Any = Field(
        None,
        description="The PyTorch device to train on, such as cpu, cuda, cuda:1 or mps. Default: a "
        "GPU if there is one, and otherwise cpu.",
    )
    amp: bool = Field(False, description="Run the networks in bfloat16 mixed precision.")
    compile: bool = Field(
        False, description="Compile the model and the losses with torch.compile, as one graph."
    )
    capture: bool = Field(
        False,
        description="Record the step as CUDA graphs and replay them, which needs one process on "
        "one GPU. A component's Python code then runs only in the first steps of each stage, so it "
        "must launch the same kernels every time, and draw its random numbers with PyTorch.",
    )
    workers: Annotated[int, Field(ge=0)] | None = Field(
        None,
        description="The number of threads that decode images. Default: 0 on a CPU, and up to 8 "
        "on a GPU, or 1 for a PyTorch dataset, which may not be safe to use from several.",
    )
    save_every: Count = Field(
        500,
        description="The number of steps between validations. The run is saved at each "
        "validation, and also every five minutes.",
    )
    keep_every: Count | None = Field(
        None,
        description="The number of steps between snapshots, which are kept as step-N.safetensors. "
        "Default: only the last and the best checkpoint are kept.",
    )
    callback: Callable[[dict[str, Any]], object] | None = Field(
        None, description="A function that receives each record of the log, in the first process."
    )
    exclude: Sequence[Path] = Field(
        (), description="Image files that are neither trained nor validated on, such as a test set."
    )
    tensorboard: bool = Field(False, description="Also write a TensorBoard log.")
    force: bool = Field(False, description="Replace the run that is in the output folder.")

    @field_validator("freeze", mode="before")
    @classmethod
    def _as_list(cls, freeze: Any) -> Any:
        return [freeze] if isinstance(freeze, str) else freeze or []

    @classmethod
    def of(cls, **options: Any) -> "Config":
        """Validate the options, and raise a `UsageError` that names an invalid one."""
        try:
            return validate(cls, options, "train")
        except RecipeError as cause:
            raise UsageError(str(cause)) from None

    @classmethod
    def extend_signature(cls, function: Any, annotations: Mapping[str, Any], more: bool) -> None:
        """List these fields as keyword arguments of a function that takes them as `**options`.

        `more` says whether the function accepts other keywords too.
        """
        signature = inspect.signature(function)
        *parameters, options = signature.parameters.values()
        for name, annotation in annotations.items():
            field, kind = cls.model_fields[name], inspect.Parameter.KEYWORD_ONLY
            default = signature.empty if field.is_required() else field.default
            parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
        function.__annotations__ |= annotations
        function.__signature__ = signature.replace(parameters=parameters + [options] * more)
