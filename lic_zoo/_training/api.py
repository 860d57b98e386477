"""`train`."""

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
    """Pass on the signal that ended a run early, now that the run is saved."""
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
    """Train a recipe or a copy of a model, and return the model that did best in validation.

    A model that starts with its whole trained function follows a fine-tuning schedule. Step 0 of a
    warm start is validated too, so the result is the starting point if training did not help.
    An interrupted run is saved before the `KeyboardInterrupt` goes on.

    Args:
        model: A recipe as for `build_model`, or a model, which is left as it is.
        overrides: Changes to the recipe, by dotted path.
        data: A folder of pictures, several, or a mapping from each to its share of the crops.
            The folders without a share, or with None, take the rest. A text file with one path on
            each line can stand for a folder.
        out: The folder for `best.safetensors`, `last.safetensors` and `log.jsonl`.
        validation: A folder of pictures to judge the run by. By default a few are held out.
        steps: Scale the schedule to this many steps.
        minutes: Scale it to this much time.
        resume: Go on from `last.safetensors`, if there is one.
        warm_start: As for `build_model`.
        freeze: Parts to freeze, such as `"transform"`.
        batch_size: Crops in one step, over all processes.
        crop: One side of the crops for every stage.
        learning_rate: The first stage's learning rate. The schedule's others scale with it.
        seed: Fixes every random choice.
        device: By default a GPU if there is one. The model that is returned is on the device of
            the model that was given, or else on the CPU.
        amp: Run the network in bfloat16.
        compile: Pass the transforms through `torch.compile`.
        workers: Threads that read pictures. By default none on a CPU, and up to 8 for a GPU.
        save_every: Steps between validations. A run is also saved every five minutes.
        keep_every: Steps between snapshots, which are kept as `step-N.safetensors`.
        callback: Is called with each record of the log, as a dict, in the first process.
        tensorboard: Log for TensorBoard too.
        force: Replace a run that is in `out`.
        **fields: Changes to top-level fields, such as `lmbda=0.013`, `metric="ms-ssim"` or
            `schedule="skip"`.
    """
    options = Options.of(locals())
    subject = Subject(model, as_overrides(overrides, fields), warm_start)
    group = init_process_group(choose_device(device))
    ending = run_training(subject, data, options, group)
    group.barrier()  # The first process has now written the result.
    raise_if_stopped(ending, out)
    if ending.verdict:
        say(ending.verdict)
    best = load_model(options.out)
    return best.to(model.any_weight().device) if isinstance(model, Model) else best
