"""The public function `train`."""

import signal
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from lic_zoo._model.build import as_overrides, load_model
from lic_zoo._model.model import Model
from lic_zoo._recipe.compose import RecipeSource
from lic_zoo._training.data import Data
from lic_zoo._training.options import Options
from lic_zoo._training.processes import init_process_group
from lic_zoo._training.run import Ending, run_training
from lic_zoo._training.subject import Subject
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.progress import say


def raise_if_stopped(ending: Ending, out: PathLike) -> None:
    """If a signal stopped the run, raise the matching exception. The run is already saved."""
    if ending.signal is None:
        return
    say(f"Stopped at step {ending.step}, and saved in {out}. It can be resumed.")
    if ending.signal == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + ending.signal)


def train(
    model: RecipeSource | Model,
    overrides: Mapping[str, Any] | None = None,
    /,
    *,
    data: Data,
    out: PathLike,
    validation: PathLike | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    resume: bool = False,
    warm_start: PathLike | Model | None = None,
    freeze: str | Sequence[str] = (),
    batch_size: int | None = None,
    crop: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    amp: bool = False,
    compile: bool = False,
    workers: int | None = None,
    save_every: int = 500,
    keep_every: int | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    tensorboard: bool = False,
    force: bool = False,
    **fields: Any,
) -> Model:
    """Train a recipe or a copy of a model, and return the checkpoint with the best validation loss.

    The recipe's *schedule* sets the optimiser, the batch size and the *stages* of the run, each
    with its own length and learning rate. If a warm-started model gives the same output as its
    source, a fine-tuning schedule is used instead. Every warm start is also validated at step 0, so
    the starting weights are returned if training did not improve on them, unless a later stage
    overrides the recipe. After Ctrl-C, the run is saved and then `KeyboardInterrupt` is raised.

    Args:
        model: A recipe, as for `build_model`, or a model. A model is copied and not changed.
        overrides: Changes to the recipe, by dotted path.
        data: A folder of images, a list of folders, or a mapping from each folder to its fraction
            of the training crops. Folders with the fraction None divide the remainder. A text file
            with one image path per line can be given in place of a folder.
        out: The folder for `best.safetensors`, `last.safetensors` and `log.jsonl`.
        validation: A folder of validation images. By default, a validation folder inside `data`
            is used, or else a few training images are held out.
        steps: Scale the schedule to this total number of steps.
        minutes: Scale the schedule to this training time. It cannot be combined with `steps`.
        resume: Resume from `last.safetensors` in `out`, if that file exists.
        warm_start: Weights to start from, as for `build_model`.
        freeze: Parts of the model to freeze, such as `"transform"`. Each is a dotted path in the
            recipe, or the start of a parameter's name.
        batch_size: The number of crops in one step, summed over all processes. By default it
            comes from the schedule.
        crop: The side of the square crops in pixels, for all stages. By default it comes from the
            schedule.
        learning_rate: The learning rate of the first stage. The learning rates of later stages
            are scaled by the same factor. By default it comes from the schedule.
        seed: The seed for the initial weights, the crops and the quantization noise.
        device: The device to train on, by default a GPU if there is one. The returned model is on
            the same device as `model`, or on the CPU if `model` is a recipe.
        amp: Run the network in bfloat16 mixed precision.
        compile: Compile the analysis and synthesis transforms with `torch.compile`.
        workers: The number of threads that decode images. By default there are none on a CPU, and
            up to 8 for a GPU, depending on the usable cores.
        save_every: The number of steps between validations. Each validation saves a checkpoint,
            and the run is also saved every five minutes.
        keep_every: The number of steps between snapshots, which are kept as `step-N.safetensors`.
        callback: A function that receives each log record as a dict. Only rank 0 calls it.
        tensorboard: Also write a TensorBoard log.
        force: Replace an existing run in `out`.
        **fields: Changes to top-level fields of the recipe, such as `lmbda=0.013`,
            `metric="ms-ssim"` or `schedule="finetune"`.
    """
    options = Options.of(locals())
    subject = Subject(model, as_overrides(overrides, fields), warm_start)
    group = init_process_group(choose_device(device))
    ending = run_training(subject, data, options, group)
    group.barrier()  # After this, rank 0 has written the checkpoint.
    raise_if_stopped(ending, out)
    if ending.summary:
        say(ending.summary)
    best = load_model(options.out)
    return best.to(model.any_weight().device) if isinstance(model, Model) else best
