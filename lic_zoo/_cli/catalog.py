"""`lic-zoo list` and `lic-zoo show`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Force, overrides
from lic_zoo._registry import registry
from lic_zoo._utils.files import refuse_existing, write_file
from lic_zoo._utils.limits import MAX_PIXELS, check_size
from lic_zoo._utils.text_table import text_table
from lic_zoo.errors import RecipeError, UsageError


def _weights_rows() -> list[list[str]]:
    """Return the table of weights. Numbered versions, such as mse-1 to mse-8, share one row."""
    from lic_zoo._checkpoints.records import records
    from lic_zoo._checkpoints.remote import is_url

    groups: dict[tuple[str, ...], list[str]] = {}
    for provider, record in records():
        series = re.sub(r"-\d+$", "-", record.name)
        where = "download" if is_url(record.source) else "installed"
        groups.setdefault((series, provider, where, record.licence), []).append(record.name)
    return [
        [names[0] if len(names) == 1 else f"{names[0]} to {names[-1].removeprefix(series)}", *facts]
        for (series, *facts), names in groups.items()
    ]


def list_installed() -> None:
    """List the installed recipes, weights and components.

    The list also has the named entropy models and schedules, and the package that provides each
    item.
    """
    from lic_zoo._recipe.catalog import documents, read_yaml

    for section in ("recipe", "entropy model", "schedule"):
        rows = []
        for name, provider, path in documents(section):
            try:
                description = str(read_yaml(path).get("description", ""))
            except RecipeError as error:
                description = f"Broken: {error}"
            rows.append([name, provider, description])
        print(text_table([section.upper(), "PACKAGE", "DESCRIPTION"], rows), end="\n\n")
    print(text_table(["WEIGHTS", "PACKAGE", "WHERE", "LICENCE"], _weights_rows()), end="\n\n")
    ordered = sorted(registry.entries(), key=lambda e: (registry.KINDS.index(e.kind), e.name))
    print(
        text_table(["COMPONENT", "PACKAGE"], [[f"{e.kind}:{e.name}", e.provider] for e in ordered])
    )


def _parse_size(text: str) -> tuple[int, int]:
    """Parse `WIDTHxHEIGHT`, or the side of a square, and return (height, width)."""
    if not (match := re.fullmatch(r"(\d{1,9})(?:\s*[x×X*,]\s*(\d{1,9}))?", text.strip())):
        raise UsageError(f"--size takes WIDTHxHEIGHT, such as 768x512, but got '{text}'.")
    width, height = int(match[1]), int(match[2] or match[1])
    check_size(width, height, MAX_PIXELS, UsageError)
    return height, width


def show(
    recipe: Annotated[
        str, typer.Argument(help="The name of a recipe, a YAML file or a checkpoint.")
    ],
    size: Annotated[
        str,
        typer.Option(
            metavar="WIDTHxHEIGHT",
            help="The image size, in pixels, at which multiply-accumulates (MACs) are counted. One "
            "number means a square.",
        ),
    ] = "256x256",
    diagram: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.svg",
            help="Write a diagram of the model to this SVG file. Default: no diagram.",
        ),
    ] = None,
    assignments: Assignments = None,
    force: Force = False,
) -> None:
    """Print a recipe and the size of its model.

    The recipe is printed with all defaults filled in, followed by the parameter and
    multiply-accumulate counts of each part.
    """
    height, width = _parse_size(size)
    if diagram is not None:
        if diagram.suffix.lower() != ".svg":
            raise UsageError(
                f"The diagram is written as SVG, so its name must end in .svg, unlike {diagram}."
            )
        refuse_existing(diagram, force)

    from lic_zoo._checkpoints.loading import read_checkpoint
    from lic_zoo._checkpoints.records import is_checkpoint
    from lic_zoo._inspection import cost
    from lic_zoo._inspection.diagram import diagram as diagram_svg
    from lic_zoo._recipe.catalog import as_yaml, is_path
    from lic_zoo._recipe.schema import resolve

    stored = is_checkpoint(recipe) or ("@" in recipe and not is_path(recipe))
    source = read_checkpoint(recipe).own_recipe() if stored else recipe
    resolved = resolve(source, overrides(assignments))
    parts = cost.costs(resolved, (height, width))
    print(as_yaml(resolved.model_dump(mode="json")))
    print(f"# Multiply-accumulates are counted on {width}×{height} pixels.")
    for name, (parameters, macs) in parts.items():
        work = f"{macs / (height * width) / 1e3:>8.1f} kMAC/pixel {macs / 1e9:>9.2f} GMAC"
        print(f"# {name + ':':15}{parameters:>12,} parameters {work}")
    if diagram is not None:
        write_file(diagram, diagram_svg(resolved).encode())
