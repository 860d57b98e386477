"""`lic-zoo train`. Most of its options are the fields of the trainer's `Config`."""

from typing import Annotated, Any, get_type_hints

import typer

from lic_zoo._cli.common import Assignments, overrides, set_pillow_pixel_limit
from lic_zoo._training.config import Config

_TYPES = {
    name: str | None if hint is Any else hint
    for name, hint in get_type_hints(Config).items()
    if name in Config.model_fields.keys() - {"model", "overrides", "data", "callback", "exclude"}
}
"""The fields of `Config` that are options of the command, with their types."""


def option(name: str) -> Any:
    """Return the annotation of the option for a field of `Config`."""
    flag, text = f"--{name.replace('_', '-')}", Config.model_fields[name].description
    return Annotated[_TYPES[name], typer.Option(flag, help=text)]


Data = Annotated[
    list[str],
    typer.Option(
        metavar="DIR[=SHARE]",
        help="The training images: a folder, or a text file with one path per line. SHARE is the "
        "fraction of the crops to draw from it, above 0 and at most 1. Sources without a share "
        "provide the rest.",
    ),
]
Validation, TrainingDevice = option("validation"), option("device")
Amp, Workers = option("amp"), option("workers")


def train(
    recipe: Annotated[str, typer.Argument(help="The name of a recipe, or a YAML file.")],
    data: Data,
    lmbda: Annotated[
        str | None,
        typer.Option(
            "--lambda",
            help="The weight λ in the loss, rate + λ × distortion. Give a number, or LOW:HIGH to "
            "train a variable-rate model. Default: the recipe's lmbda.",
        ),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            help="The distortion in the loss, such as mse, ms-ssim or ssimulacra2. Default: the "
            "recipe's metric."
        ),
    ] = None,
    schedule: Annotated[
        str | None,
        typer.Option(
            help="The training schedule (stages, crops and learning rates): a name from lic-zoo "
            "list, or a YAML file. Default: the recipe's schedule, or its counterpart for "
            "fine-tuning a trained model or for a frozen transform."
        ),
    ] = None,
    assignments: Assignments = None,
    **options: Any,
) -> None:
    """Train or fine-tune a model.

    This writes last.safetensors, best.safetensors and log.jsonl to the output folder.
    """
    from lic_zoo._training.api import run_training
    from lic_zoo._training.processes import init_process_group, keep_freed_memory
    from lic_zoo._utils.devices import choose_device

    named = [(key, value) for key, value in (("metric", metric), ("schedule", schedule)) if value]
    changes = [*overrides(assignments, lmbda), *named]
    config = Config.of(model=recipe, overrides=changes, data=data, **options)
    set_pillow_pixel_limit()
    keep_freed_memory()
    group = init_process_group(choose_device(config.device))
    ending = run_training(config, group)
    if group.rank == 0:
        verb = "Stopped. Pass --resume to continue from" if ending.signal else "Finished at"
        print(f"{verb} step {ending.step}, in {config.out}. {ending.summary}".rstrip())
    if ending.signal:
        raise typer.Exit(128 + ending.signal)


Config.extend_signature(train, {name: option(name) for name in _TYPES}, more=False)
