"""`lic-zoo train`."""

from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Assignments, Force, overrides, set_pillow_pixel_limit

Data = Annotated[
    list[str],
    typer.Option(
        metavar="DIR[=SHARE]",
        help="The training images: a folder, or a text file with one path per line. SHARE is the "
        "fraction of the crops to draw from it, above 0 and at most 1. Sources without a share "
        "provide the rest.",
    ),
]
Validation = Annotated[
    Path | None,
    typer.Option(
        help="The validation images: a folder, or a text file with one path per line. Default: any "
        "validation subfolder of the data, or else one in 40 training images (at most 32), which "
        "are held out."
    ),
]
TrainingDevice = Annotated[
    str | None,
    typer.Option(
        help="The PyTorch device to train on, such as cpu, cuda, cuda:1 or mps. Default: a GPU if "
        "there is one, and otherwise cpu."
    ),
]
Amp = Annotated[
    bool, typer.Option("--amp", help="Train with automatic mixed precision, in bfloat16.")
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=0,
        help="The number of threads that load images. Default: 0 on a CPU, and up to 8 on a GPU.",
    ),
]


def train(
    recipe: Annotated[str, typer.Argument(help="The name of a recipe, or a YAML file.")],
    data: Data,
    out: Annotated[Path, typer.Option(help="The output folder for the checkpoints and the log.")],
    validation: Validation = None,
    steps: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="Train for this many steps in total. The stages of the schedule are scaled to "
            "fit. Default: the schedule's length.",
        ),
    ] = None,
    minutes: Annotated[
        float | None,
        typer.Option(
            min=0.001,
            help="Train for this many minutes, instead of a number of steps. The stages of the "
            "schedule are scaled to fit. Default: no time limit.",
        ),
    ] = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Resume the run from last.safetensors in the output folder."),
    ] = False,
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
            help="The distortion in the loss: mse, ms-ssim or a plugin's metric. Default: the "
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
    warm_start: Annotated[
        str | None,
        typer.Option(
            help="Initialise the model from a checkpoint or from pretrained weights such as lite, "
            "as for fine-tuning. Only the parts that match the recipe are copied. Default: train "
            "from scratch."
        ),
    ] = None,
    freeze: Annotated[
        list[str] | None,
        typer.Option(
            help="Freeze this part of the model, such as transform, transform.analysis or "
            "entropy_model. Default: only what the schedule freezes."
        ),
    ] = None,
    batch_size: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=4096,
            help="The number of crops per step, summed over all processes. Default: set by the "
            "schedule.",
        ),
    ] = None,
    crop: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=8192,
            help="The side of the training crops in pixels, for every stage. Default: set by the "
            "schedule.",
        ),
    ] = None,
    learning_rate: Annotated[
        float | None,
        typer.Option(
            help="The learning rate of the first stage, above 0. The schedule's other learning "
            "rates are scaled by the same factor. Default: set by the schedule."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32, help="The seed for every random choice.")
    ] = 0,
    device: TrainingDevice = None,
    amp: Amp = False,
    compile: Annotated[
        bool,
        typer.Option(
            "--compile", help="Compile the analysis and synthesis transforms with torch.compile."
        ),
    ] = False,
    workers: Workers = None,
    save_every: Annotated[
        int,
        typer.Option(
            min=1,
            help="The number of steps between validations. Each validation also saves a "
            "checkpoint.",
        ),
    ] = 500,
    keep_every: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="The number of steps between extra checkpoints, which are kept as "
            "step-N.safetensors. Default: only the last and the best checkpoint are kept.",
        ),
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Also write a TensorBoard log.")
    ] = False,
    assignments: Assignments = None,
    force: Force = False,
) -> None:
    """Train or fine-tune a model.

    This writes last.safetensors, best.safetensors and log.jsonl to the output folder.
    """
    from lic_zoo._training.options import Options
    from lic_zoo._training.processes import init_process_group
    from lic_zoo._training.run import run_training
    from lic_zoo._training.subject import Subject
    from lic_zoo._training.tuning import keep_freed_memory
    from lic_zoo._utils.devices import choose_device

    named = [(key, value) for key, value in (("metric", metric), ("schedule", schedule)) if value]
    subject = Subject(recipe, [*overrides(assignments, lmbda), *named], warm_start)
    options = Options.of(locals())
    set_pillow_pixel_limit()
    keep_freed_memory()
    group = init_process_group(choose_device(device))
    ending = run_training(subject, data, options, group)
    if group.rank == 0:
        verb = "Stopped. Pass --resume to continue from" if ending.signal else "Finished at"
        print(f"{verb} step {ending.step}, in {out}. {ending.summary}".rstrip())
    if ending.signal:
        raise typer.Exit(128 + ending.signal)
