"""`lic-zoo report`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Force, split_values
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError


def _parse_assignments(texts: list[str] | None, option: str, form: str) -> dict[str, str]:
    for text in texts or []:
        if not all(text.partition("=")):
            raise UsageError(f"{option} takes {form}, but got '{text}'.")
    return {key: value for key, _, value in (text.partition("=") for text in texts or [])}


def report(
    results: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="RESULTS...",
            help="JSON files written by eval --json. The words kodak, tecnick and clic stand for "
            "the published curves of those test sets. Default: all three sets, unless --curve is "
            "given.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--out",
            help="The folder for the figures (PDF and PNG) and the table (LaTeX, Markdown and "
            "CSV). Default: the table is printed, and no file is written.",
        ),
    ] = None,
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve",
            metavar="[LABEL=]FILE[@SET]",
            help="Add a rate-distortion curve from a JSON, CSV or TSV file, as for eval. If the "
            "report has several test sets, name the curve's set, as in vtm.json@kodak. Default: "
            "none.",
        ),
    ] = None,
    published: Annotated[
        list[str] | None,
        typer.Option(
            help="A published curve to show: a name such as VTM, or all, usual or none. Default: "
            "usual, a few common baselines, plus the published curves in the results."
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            help="Show only the curves that this option names, in the order given. Default: all "
            "curves."
        ),
    ] = None,
    rename: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LABEL",
            help="Show the curve NAME under another label. The other options still use NAME. "
            "Default: each curve's own name.",
        ),
    ] = None,
    anchor: Annotated[
        list[str] | None,
        typer.Option(
            help="The name of the curve that BD-rates are computed against. A negative BD-rate "
            "means fewer bits than this curve. If several are given, each figure uses the first "
            "one that it has. Default: the anchor in the results, or else as for eval."
        ),
    ] = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            help="A metric to report: psnr, ms-ssim, ms-ssim-db or another metric in the results. "
            "Default: psnr, ms-ssim and every metric that the results were measured with."
        ),
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="[SET/]AXIS=LOW:HIGH",
            help="The limits of an axis, such as bpp=0:1, or kodak/psnr=28:38 for one test set. "
            "MS-SSIM is in dB. The limits do not change the BD-rates. Default: fitted to the "
            "curves.",
        ),
    ] = None,
    size: Annotated[
        str,
        typer.Option(
            metavar="WIDTH[xHEIGHT]",
            help="The size of each figure, from 1.5 to 30 inches. Without a height, the figure is "
            "as tall as its plot and legend need.",
        ),
    ] = "3.25",
    force: Force = False,
) -> None:
    """Make a paper's figures and tables from saved results.

    This draws rate-distortion plots and a table of BD-rates. It does not run any model.
    """
    from lic_zoo._evaluation import reports

    limits = _parse_assignments(ranges, "--range", "AXIS=LOW:HIGH")
    result = reports.report(
        results or [],
        curves=curves or [],
        published=published or [],
        only=only or [],
        rename=_parse_assignments(rename, "--rename", "NAME=LABEL"),
        anchor=anchor,
        metric=metric,
        ranges={
            axis: tuple(split_values(text, ":", float, "--range takes LOW:HIGH"))
            for axis, text in limits.items()
        },
        size=tuple(split_values(size, "x", float, "--size takes WIDTH or WIDTHxHEIGHT")),
        out=out,
        force=force,
    )
    print(result.tables["txt"], end="")
    for note in result.notes:
        say(printable(note))
    if out is not None:
        names = ", ".join(result.figures)
        print(printable(f"Wrote to {out}: {names} (PDF and PNG), bd-rates and sources.txt."))
