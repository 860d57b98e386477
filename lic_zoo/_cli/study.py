"""`lic-zoo study`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Device, match_pillows_limit
from lic_zoo._cli.train import Amp, Data, Validation, Workers
from lic_zoo._utils.text import printable


def study(
    file: Annotated[Path, typer.Argument(help="A YAML file that lists the variants.")],
    data: Data,
    test: Annotated[Path, typer.Option(help="The pictures to measure on.")],
    out: Annotated[Path, typer.Option(help="The folder for the runs and the tables.")],
    validation: Validation = None,
    metric: Annotated[
        str, typer.Option(help="psnr, ms-ssim or ms-ssim-db, for the BD-rates.")
    ] = "psnr",
    device: Device = None,
    amp: Amp = False,
    workers: Workers = None,
    force: Annotated[bool, typer.Option("--force", help="Train every run again.")] = False,
) -> None:
    """Train and measure the variants of a recipe. Run it again to train only what changed."""
    from lic_zoo._evaluation.metrics import checked_metrics
    from lic_zoo._study import runs, spec, summary, tables
    from lic_zoo._training.tuning import keep_freed_memory
    from lic_zoo._utils.devices import choose_device

    (metric,) = checked_metrics(metric)
    match_pillows_limit()
    keep_freed_memory()
    training = {"validation": validation, "amp": amp, "workers": workers}
    arguments = runs.Arguments(data, test, out, choose_device(device), force, training)
    if (outcomes := runs.run_study(spec.read_study(file), arguments)) is None:
        return
    lines = summary.summarise(outcomes, metric)
    print(tables.as_text(lines), end="")
    if not lines[0].curves and (out / "results.csv").exists():
        print(f"There are no BD-rates, so the earlier tables in {printable(str(out))} are kept.")
        raise typer.Exit(1)
    tables.write_results(lines, metric, test.resolve().name, out)
    print(f"BD-rates are against '{printable(lines[0].label)}'.")
    print(f"The table is in {printable(str(out))}, as results.csv and in other forms.")
    if any(line.error for line in lines):
        raise typer.Exit(1)
