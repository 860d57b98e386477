"""`lic-zoo report`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Force
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError


def _assignments(texts: list[str] | None, option: str, form: str) -> dict[str, str]:
    for text in texts or []:
        if not all(text.partition("=")):
            raise UsageError(f"{option} takes {form}, but got '{text}'.")
    return {key: value for key, _, value in (text.partition("=") for text in texts or [])}


def _numbers(text: str, separator: str, option: str, form: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.lower().split(separator)))
    except ValueError:
        raise UsageError(f"{option} takes {form}, but got '{text}'.") from None


def report(
    results: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RESULTS...",
            help="JSON files of eval, or kodak, tecnick or clic for the published curves alone.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", help="A folder for the figures and tables."),
    ] = None,
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve",
            metavar="[LABEL=]FILE[@SET]",
            help="A curve from a JSON, CSV or TSV file. With several test sets, name its set.",
        ),
    ] = None,
    published: Annotated[
        list[str] | None, typer.Option(help="A published curve to show, or all, or none.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(help="Show only the curves named, in that order.")
    ] = None,
    rename: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LABEL", help="Give a curve another label.")
    ] = None,
    anchor: Annotated[
        list[str] | None,
        typer.Option(help="The curve that BD-rates refer to. Each figure takes the first it has."),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(help="psnr, ms-ssim, ms-ssim-db or another metric in the results."),
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="[SET/]AXIS=LOW:HIGH",
            help="The ends of an axis, such as bpp=0:1 or kodak/psnr=28:38.",
        ),
    ] = None,
    size: Annotated[
        str, typer.Option(metavar="WIDTH[xHEIGHT]", help="Of each figure, in inches.")
    ] = "3.25",
    force: Force = False,
) -> None:
    """Make a paper's figures and table of BD-rates from saved results. No model runs."""
    from lic_zoo._evaluation import reports

    ends = _assignments(ranges, "--range", "AXIS=LOW:HIGH")
    made = reports.report(
        results or [],
        curves=curves or [],
        published=published or [],
        only=only or [],
        rename=_assignments(rename, "--rename", "NAME=LABEL"),
        anchor=anchor,
        metric=metric,
        ranges={axis: _numbers(text, ":", "--range", "LOW:HIGH") for axis, text in ends.items()},
        size=_numbers(size, "x", "--size", "WIDTH or WIDTHxHEIGHT"),
        out=out,
        force=force,
    )
    print(made.tables["txt"], end="")
    for note in made.notes:
        say(printable(note))
    if out is not None:
        names = ", ".join(made.figures)
        print(printable(f"Wrote to {out}: {names} (PDF and PNG), bd-rates and sources.txt."))
