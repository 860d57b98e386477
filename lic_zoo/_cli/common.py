"""What the commands share: their options, and reading them."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from lic_zoo._utils.limits import MAX_PIXELS
from lic_zoo.errors import UsageError

if TYPE_CHECKING:
    from lic_zoo._model.model import Model

Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a recipe field."),
]
Lambda = Annotated[
    str | None,
    typer.Option("--lambda", help="The λ of the weights, for files that do not record it."),
]
Weights = Annotated[
    str | None,
    typer.Option(help="A checkpoint, ours or published: a file, a run's folder or an address."),
]
Device = Annotated[
    str | None,
    typer.Option(
        help="A torch device. The default is the CPU, or for training a GPU if there is one."
    ),
]
Refine = Annotated[
    int | None, typer.Option(metavar="STEPS", help="Steps of latent refinement. 0 turns it off.")
]
Precision = Annotated[
    str, typer.Option(help="float32, or bfloat16 for the transforms where the hardware has it.")
]
NoTiles = Annotated[
    bool,
    typer.Option("--no-tiles", help="Take each picture in one piece, which needs more memory."),
]


def match_pillows_limit(max_pixels: int = MAX_PIXELS) -> None:
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = max_pixels


def overrides(assignments: list[str] | None, lmbda: str | None = None) -> list[tuple[str, Any]]:
    from lic_zoo._recipe.compose import parse_assignments

    changes = parse_assignments(assignments or [])
    if lmbda is not None:
        try:
            values = [float(part) for part in lmbda.split(":")]
        except ValueError:
            raise UsageError(f"--lambda takes a number, or LOW:HIGH, but got '{lmbda}'.") from None
        changes.append(("lmbda", values if len(values) > 1 else values[0]))
    return changes


def named_model(
    recipe: str | None, weights: str | None, changes: list[tuple[str, Any]], device: str | None
) -> "Model":
    from lic_zoo._model.build import load_named_model
    from lic_zoo._utils.devices import choose_device

    model = load_named_model(recipe, weights, changes)
    return model.to(choose_device(device)) if device else model
