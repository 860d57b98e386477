"""`lic-zoo train`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Device, Force, match_pillows_limit, overrides

Data = Annotated[
    list[str],
    typer.Option(
        metavar="DIR[=SHARE]",
        help="A folder of images or a text file of paths, with any share of the crops. "
        "Repeat it for several.",
    ),
]
Validation = Annotated[
    Path | None, typer.Option(help="Pictures to judge a run by. By default a few are held out.")
]
Amp = Annotated[bool, typer.Option("--amp", help="Mixed precision, in bfloat16.")]
Workers = Annotated[
    int | None,
    typer.Option(min=0, help="Threads that read pictures: by default 0, or up to 8 for a GPU."),
]


def train(
    recipe: Annotated[str, typer.Argument(help="A recipe's name, or a YAML file.")],
    data: Data,
    out: Annotated[Path, typer.Option(help="The folder for checkpoints and the log.")],
    validation: Validation = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Scale the schedule to this many steps.")
    ] = None,
    minutes: Annotated[
        float | None, typer.Option(min=0.001, help="Scale it to this much time.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from last.safetensors.")] = False,
    lmbda: Annotated[
        str | None, typer.Option("--lambda", help="One λ, or LOW:HIGH for variable rate.")
    ] = None,
    metric: Annotated[str | None, typer.Option(help="mse, ms-ssim or a plugin's metric.")] = None,
    schedule: Annotated[str | None, typer.Option(help="A schedule's name, or a YAML file.")] = None,
    warm_start: Annotated[
        str | None,
        typer.Option(help="Start from what fits of a checkpoint, or of shipped weights."),
    ] = None,
    freeze: Annotated[
        list[str] | None, typer.Option(help="A part to freeze, such as transform.")
    ] = None,
    batch_size: Annotated[
        int | None, typer.Option(min=1, max=4096, help="Crops in one step.")
    ] = None,
    crop: Annotated[
        int | None, typer.Option(min=1, max=8192, help="One crop size for every stage.")
    ] = None,
    learning_rate: Annotated[
        float | None,
        typer.Option(help="The first stage's learning rate. The others scale with it."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="Fixes every random choice.")] = 0,
    device: Device = None,
    amp: Amp = False,
    compile: Annotated[
        bool, typer.Option("--compile", help="Pass the transforms through torch.compile.")
    ] = False,
    workers: Workers = None,
    save_every: Annotated[
        int, typer.Option(min=1, help="Steps between validations and saves.")
    ] = 500,
    keep_every: Annotated[
        int | None, typer.Option(min=1, help="Steps between snapshots, step-N.safetensors.")
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Log for TensorBoard too.")
    ] = False,
    assignments: Assignments = None,
    force: Force = False,
) -> None:
    """Train a recipe. Writes last.safetensors, best.safetensors and log.jsonl."""
    from lic_zoo._training.options import Options
    from lic_zoo._training.processes import init_process_group
    from lic_zoo._training.run import run_training
    from lic_zoo._training.subject import Subject
    from lic_zoo._training.tuning import keep_freed_memory
    from lic_zoo._utils.devices import choose_device

    named = [(key, value) for key, value in (("metric", metric), ("schedule", schedule)) if value]
    subject = Subject(recipe, [*overrides(assignments, lmbda), *named], warm_start)
    options = Options.of(locals())
    match_pillows_limit()
    keep_freed_memory()
    group = init_process_group(choose_device(device))
    ending = run_training(subject, data, options, group)
    if group.rank == 0:
        verb = "Stopped. Pass --resume to go on from" if ending.signal else "Finished at"
        print(f"{verb} step {ending.step}, in {out}. {ending.verdict}".rstrip())
    if ending.signal:
        raise typer.Exit(128 + ending.signal)
