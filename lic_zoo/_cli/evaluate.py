"""`lic-zoo eval`, `study` and `report`, which each call the Python function of that name.

An option has the name of the function's argument. It also takes its help from the function's
docstring, unless the command line writes its value in another form.
"""

import os
import re
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from lic_zoo._cli.common import (
    Assignments,
    CenterCrop,
    Codecs,
    Device,
    Force,
    Lambda,
    Models,
    NoTiles,
    Precision,
    Refine,
    Weights,
    overrides,
    parse_models,
    set_pillow_pixel_limit,
    split_values,
)
from lic_zoo._cli.train import Amp, Data, TrainingDevice, Validation, Workers
from lic_zoo._utils.progress import say
from lic_zoo._utils.text import printable
from lic_zoo.errors import UsageError


def documented_arguments(file: str, function: str) -> dict[str, str]:
    """Return each argument's text from a docstring, without importing the file and PyTorch."""
    source = (Path(__file__).parents[1] / file).read_text("utf-8")
    docstring = source.partition(f"\ndef {function}(")[2].split('"""')[1]
    entries = re.findall(r"\n {8}(\w+): (.*(?:\n {12}.*)*)", re.sub('[`"]', "", docstring))
    return {name: " ".join(text.split()) for name, text in entries}


def given_options(context: typer.Context) -> dict[str, Any]:
    """Return the options that have a value. The others get the defaults of the Python function."""
    return {name: value for name, value in context.params.items() if value not in (None, (), [])}


_EVAL = documented_arguments("_reports/evaluate.py", "evaluate")
_STUDY = documented_arguments("_study/study.py", "study")
_REPORT = documented_arguments("_reports/report.py", "report")

Metrics = Annotated[list[str] | None, Option(help=_EVAL["metric"])]
BppRange = Annotated[str | None, Option(metavar="LOW:HIGH", help=_EVAL["bpp_range"])]
TestSet = Annotated[str | None, Option(help=_EVAL["test_set"])]


def _ends(text: str | None, option: str) -> list[float] | None:
    return None if text is None else split_values(text, ":", float, f"{option} takes LOW:HIGH")


def evaluate(
    context: typer.Context,
    pictures: Annotated[
        Path, Argument(metavar="DIR", help="A folder of test images, or a single image.")
    ],
    models: Models = None,
    weights: Weights = None,
    qualities: Annotated[list[float] | None, Option("--quality", help=_EVAL["qualities"])] = None,
    refine: Refine = None,
    no_refiners: Annotated[
        bool,
        Option(
            "--no-refiners",
            help="Turn off all refiners (the encoder's per-image optimisations), as most "
            "papers do. The quantizer stays the recipe's, and the table names it.",
        ),
    ] = False,
    enhance: Annotated[
        bool, Option("--enhance", help="Add the enhancement layer, which compress adds by default.")
    ] = False,
    no_tiles: NoTiles = False,
    codecs: Codecs = "jpeg,webp,avif,jxl",
    curves: Annotated[
        list[str] | None,
        Option(
            "--curve",
            metavar="[LABEL=]FILE",
            help="Add a rate-distortion curve that was measured on the same images. The file is "
            "CompressAI's results JSON, the output of --json, or a CSV or TSV file with the "
            "columns bpp and psnr or ms-ssim. Default: none.",
        ),
    ] = None,
    published: Annotated[
        list[str] | None, Option(help=f"{_EVAL['published']} Default: usual.")
    ] = None,
    anchor: Annotated[str | None, Option(help=_EVAL["anchor"])] = None,
    metric: Metrics = None,
    bpp_range: BppRange = None,
    test_set: TestSet = None,
    crop: CenterCrop = None,
    json: Annotated[Path | None, Option(help=_EVAL["json"])] = None,
    plot: Annotated[Path | None, Option(help=_EVAL["plot"])] = None,
    plot_bits: Annotated[Path | None, Option(help=_EVAL["plot_bits"])] = None,
    save_images: Annotated[Path | None, Option(metavar="DIR", help=_EVAL["save_images"])] = None,
    lmbda: Lambda = None,
    assignments: Assignments = None,
    precision: Precision = "float32",
    device: Device = None,
    force: Force = False,
) -> None:
    """Measure rate, distortion and BD-rate on test images.

    Rates come from the sizes of real files. If the command is interrupted, run it again to resume.
    """
    from lic_zoo._evaluation.image_sets import UNREADABLE
    from lic_zoo._evaluation.results import failed_comparisons, failed_measurements
    from lic_zoo._reports.evaluate import evaluate

    options = given_options(context)
    changes = overrides(options.pop("assignments", None), options.pop("lmbda", None))
    options["overrides"] = dict(changes)
    options["models"] = parse_models(models)
    options["refiners"] = not options.pop("no_refiners")
    options["tiles"] = not options.pop("no_tiles")
    options["enhance"] = enhance or None
    options["published"] = published or "usual"
    options["bpp_range"] = _ends(bpp_range, "--bpp-range")
    set_pillow_pixel_limit()
    with warnings.catch_warnings():
        # The command prints these problems itself, after the tables.
        warnings.filterwarnings("ignore", ".* is left out of the means|A measurement failed")
        results = evaluate(**options)
    print(results.tables())
    errors = [*failed_measurements(results), *failed_comparisons(results)]
    for name, reason in results.left_out.items():
        if reason.startswith(UNREADABLE):
            errors.append(reason.removeprefix(UNREADABLE).strip())
        else:
            say(printable(f"{name} is left out of the means. {reason}"))
    for line in (*results.notes, *(f"error: {error}" for error in errors)):
        say(printable(line))
    if errors:
        raise typer.Exit(1)


def study(
    context: typer.Context,
    file: Annotated[Path, Argument(help=_STUDY["file"])],
    data: Data,
    test: Annotated[Path, Option(help=_STUDY["test"])],
    out: Annotated[Path, Option(help=_STUDY["out"])],
    validation: Validation = None,
    metric: Metrics = None,
    bpp_range: BppRange = None,
    test_set: TestSet = None,
    device: TrainingDevice = None,
    amp: Amp = False,
    workers: Workers = None,
    force: Annotated[bool, Option("--force", help=_STUDY["force"])] = False,
) -> None:
    """Train variants of a recipe and compare them by BD-rate.

    Running the same study again trains only the variants that have changed.
    """
    from lic_zoo._evaluation.results import failed_comparisons
    from lic_zoo._study.study import study
    from lic_zoo._training.processes import keep_freed_memory

    options = given_options(context)
    options["bpp_range"] = _ends(bpp_range, "--bpp-range")
    set_pillow_pixel_limit()
    keep_freed_memory()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A run failed")  # The table's notes name the failures.
        results = study(**options)
    if os.environ.get("RANK", "0") == "0":
        print((out / "results.txt").read_text("utf-8"), end="")
        print(printable(f"A negative BD-rate means fewer bits. The results are in {out}."))
        if results.failures or failed_comparisons(results):
            raise typer.Exit(1)


def _parse_assignments(texts: list[str] | None, option: str, form: str) -> dict[str, str]:
    for text in texts or []:
        if not all(text.partition("=")):
            raise UsageError(f"{option} takes {form}, but got '{text}'.")
    return {key: value for key, _, value in (text.partition("=") for text in texts or [])}


def report(
    context: typer.Context,
    results: Annotated[
        list[str] | None, Argument(metavar="RESULTS...", help=_REPORT["results"])
    ] = None,
    out: Annotated[Path | None, Option("-o", "--out", help=_REPORT["out"])] = None,
    curves: Annotated[
        list[str] | None, Option("--curve", metavar="[LABEL=]FILE[@SET]", help=_REPORT["curves"])
    ] = None,
    published: Annotated[list[str] | None, Option(help=_REPORT["published"])] = None,
    only: Annotated[list[str] | None, Option(help=_REPORT["only"])] = None,
    rename: Annotated[
        list[str] | None, Option(metavar="NAME=LABEL", help=_REPORT["rename"])
    ] = None,
    anchor: Annotated[list[str] | None, Option(help=_REPORT["anchor"])] = None,
    metric: Annotated[list[str] | None, Option(help=_REPORT["metric"])] = None,
    bpp_range: BppRange = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="[SET/]AXIS=LOW:HIGH", help=_REPORT["ranges"])
    ] = None,
    size: Annotated[str, Option(metavar="WIDTH[xHEIGHT]", help=_REPORT["size"])] = "3.25",
    force: Force = False,
) -> None:
    """Make a paper's figures and tables from saved results.

    This draws rate-distortion plots and a table of BD-rates. It does not run any model.
    """
    from lic_zoo._reports.report import report

    options = given_options(context)
    limits = _parse_assignments(ranges, "--range", "AXIS=LOW:HIGH")
    options["ranges"] = {axis: _ends(text, "--range") for axis, text in limits.items()}
    options["rename"] = _parse_assignments(rename, "--rename", "NAME=LABEL")
    options["bpp_range"] = _ends(bpp_range, "--bpp-range")
    options["size"] = tuple(split_values(size, "x", float, "--size takes WIDTH or WIDTHxHEIGHT"))
    result = report(**options)
    print(result.tables["txt"], end="")
    for note in result.notes:
        say(printable(note))
    if out is not None:
        names = ", ".join(result.figures)
        print(printable(f"Wrote to {out}: {names} (PDF and PNG), bd-rates and sources.txt."))
