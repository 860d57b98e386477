"""`lic-zoo study`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import set_pillow_pixel_limit
from lic_zoo._cli.train import Amp, Data, TrainingDevice, Validation, Workers
from lic_zoo._utils.text import printable


def study(
    file: Annotated[
        Path, typer.Argument(help="The study: a YAML file that lists the variants to train.")
    ],
    data: Data,
    test: Annotated[
        Path, typer.Option(help="The folder of test images on which the variants are measured.")
    ],
    out: Annotated[
        Path, typer.Option(help="The output folder for the training runs and the result tables.")
    ],
    validation: Validation = None,
    metric: Annotated[
        str, typer.Option(help="The metric for the BD-rates: psnr, ms-ssim or ms-ssim-db.")
    ] = "psnr",
    device: TrainingDevice = None,
    amp: Amp = False,
    workers: Workers = None,
    force: Annotated[
        bool, typer.Option("--force", help="Train every run again, even if it is up to date.")
    ] = False,
) -> None:
    """Train variants of a recipe and compare them by BD-rate.

    Running the same study again trains only the variants that have changed.
    """
    from lic_zoo._evaluation.metrics import checked_metrics
    from lic_zoo._study import results_table, runs, spec, summary
    from lic_zoo._training.tuning import keep_freed_memory
    from lic_zoo._utils.devices import choose_device

    (metric,) = checked_metrics(metric)
    set_pillow_pixel_limit()
    keep_freed_memory()
    training = {"validation": validation, "amp": amp, "workers": workers}
    arguments = runs.Arguments(data, test, out, choose_device(device), force, training)
    if (outcomes := runs.run_study(spec.read_study(file), arguments)) is None:
        return
    lines = summary.summarise(outcomes, metric)
    print(results_table.as_text(lines), end="")
    if not lines[0].curves and (out / "results.csv").exists():
        print(f"There are no BD-rates, so the earlier tables in {printable(str(out))} are kept.")
        raise typer.Exit(1)
    results_table.write_results(lines, metric, test.resolve().name, out)
    print(f"BD-rates are against '{printable(lines[0].label)}'. A negative value means fewer bits.")
    print(f"The table is in {printable(str(out))}, as results.csv and in other formats.")
    if any(line.error for line in lines):
        raise typer.Exit(1)
