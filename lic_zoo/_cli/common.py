"""The options that several commands share, and the functions that interpret them."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import UsageError

if TYPE_CHECKING:
    from lic_zoo._model.model import Model

_Value = TypeVar("_Value")

Force = Annotated[bool, typer.Option("--force", help="Overwrite existing output files.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY.PATH=VALUE",
        help="Override a recipe field, as in transform.channels=64. The value is read as YAML. "
        "Default: no overrides.",
    ),
]
Lambda = Annotated[
    str | None,
    typer.Option(
        "--lambda",
        help="The λ that the weights were trained for: a number, or LOW:HIGH for a variable-rate "
        "model. Default: the value in the checkpoint, which other projects' files lack.",
    ),
]
Weights = Annotated[
    str | None,
    typer.Option(
        help="The checkpoint to load: a lic_zoo checkpoint, a model's published file, the folder "
        "of a training run, or an https:// or hf:// URL. Default: the model's pretrained weights."
    ),
]
Device = Annotated[
    str | None,
    typer.Option(
        help="The PyTorch device to run on, such as cpu, cuda, cuda:1 or mps. Default: cpu."
    ),
]
Refine = Annotated[
    int | None,
    typer.Option(
        metavar="STEPS",
        help="The number of steps for which the encoder optimises the latent of each image. More "
        "steps compress better and take longer, and 0 turns this off. Default: set by the recipe, "
        "which is 0 unless it lists a latent refiner, as mlicv2-small+ does.",
    ),
]
Precision = Annotated[
    str,
    typer.Option(
        help="The arithmetic of the analysis and synthesis transforms: float32, or bfloat16 on "
        "hardware that supports it."
    ),
]
NoTiles = Annotated[
    bool,
    typer.Option(
        "--no-tiles",
        help="Process each image in one piece instead of in tiles. This needs more memory.",
    ),
]


_MODEL_HELP = (
    "The model: the name of pretrained weights, such as mlicv2-small or lite@v1, a checkpoint, or "
    "the recipe to load --weights into."
)
ModelOption = Annotated[str | None, typer.Option("--model", help=f"{_MODEL_HELP} Default: lite.")]
ModelArgument = Annotated[str, typer.Argument(metavar="MODEL", help=_MODEL_HELP)]
Models = Annotated[
    list[str] | None,
    typer.Option(
        "--model",
        metavar="[LABEL=]MODEL[,MODEL...]",
        help="A model to run: the name of pretrained weights, a checkpoint, or compressai:NAME for "
        "a model from CompressAI's zoo. LABEL=A,B,... joins several models into one "
        "rate-distortion curve. Default: lite, or the checkpoint in --weights.",
    ),
]
Codecs = Annotated[
    str,
    typer.Option(
        help="The classical codecs: a comma-separated list of jpeg, webp, avif and jxl, or none. "
        "Options follow a colon, as in avif:speed=4:quality=20/35/50."
    ),
]
Quality = Annotated[
    float | None,
    typer.Option(
        help="The quality, from 1 (smallest file) to 100 (best image). Only a variable-rate model "
        "accepts it. Default: 50."
    ),
]
CenterCrop = Annotated[
    int | None,
    typer.Option(
        min=1,
        help="Use only a central square crop with this side, in pixels. Default: the whole image.",
    ),
]


def set_pillow_pixel_limit(max_pixels: int = MAX_PIXELS) -> None:
    """Replace Pillow's decompression-bomb limit with the limit of this command."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = max_pixels


def split_values(
    text: str, separator: str, convert: Callable[[str], _Value], usage: str
) -> list[_Value]:
    """Parse an option's list of values. `usage` starts the error message for malformed text."""
    try:
        return [convert(part) for part in text.lower().split(separator)]
    except ValueError:
        raise UsageError(f"{usage}, but got '{text}'.") from None


def parse_position(text: str, form: str) -> tuple[int, int]:
    """Parse the two coordinates of `--at`. `form` names them in the error message."""
    usage = f"--at takes {form} in pixels"
    values = split_values(text, ",", int, usage)
    if len(values) != 2:
        raise UsageError(f"{usage}, but got '{text}'.")
    return values[0], values[1]


def parse_models(specifications: list[str] | None) -> dict[str, list[str]] | None:
    """Return the models of each curve by its label, or None if `--model` was not given.

    Each text is `[LABEL=]MODEL[,MODEL...]`. An existing path or a URL is taken whole, even if it
    contains `=` or `,`.
    """
    curves: dict[str, list[str]] = {}
    for text in specifications or []:
        label, equals, members = text.partition("=")
        if os.path.exists(text) or "://" in label:
            curves.setdefault(text, []).append(text)
        else:
            curves.setdefault(label, []).extend((members if equals else label).split(","))
    return curves or None


def overrides(assignments: list[str] | None, lmbda: str | None = None) -> list[tuple[str, Any]]:
    """Return `--set` and `--lambda` as recipe overrides, each a dotted path and a value."""
    from lic_zoo._recipe.compose import parse_assignments

    changes = parse_assignments(assignments or [])
    if lmbda is not None:
        values = split_values(lmbda, ":", float, "--lambda takes a number or LOW:HIGH")
        changes.append(("lmbda", values if len(values) > 1 else values[0]))
    return changes


def named_model(
    recipe: str | None, weights: str | None, changes: list[tuple[str, Any]], device: str | None
) -> "Model":
    """Load the model that `--model` and `--weights` name, and move it to `--device`."""
    from lic_zoo._model.build import load_named_model
    from lic_zoo._utils.devices import choose_device

    model = load_named_model(recipe, weights, changes)
    return model.to(choose_device(device)) if device else model
