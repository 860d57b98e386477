"""Where a model's weights came from."""

import functools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook


@dataclass(frozen=True)
class Provenance:
    """What a model records about the origin of its weights.

    Attributes:
        plugin_defaults: The default values that plugins' options had when the weights were first
            saved. The model's identity, the hash by which a file names its weights, is computed
            against these values, so it stays the same if a plugin changes a default.
        trained_tensors: The names of the tensors that were copied from trained weights. All other
            tensors were newly initialized.
        metric_is_stored: True if the metric was named by a checkpoint and not by the user. The
            metric must then not download anything.
        new_columns: For each trained tensor that a graft widened, the indexes of the input channels
            that were added and initialized to zero.
        keeps_function: True if, right after a warm start, the model computed the same outputs as
            the trained model that it started from.
        source: The identity of the model that a warm start began from, in hexadecimal.
    """

    plugin_defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
    trained_tensors: frozenset[str] = frozenset()
    metric_is_stored: bool = False
    new_columns: dict[str, tuple[int, ...]] = field(default_factory=dict)
    keeps_function: bool = False
    source: str | None = None

    def after(self, changed: set[str], model: nn.Module) -> "Provenance":
        """Return the record of a model whose tensors `changed` were since loaded or trained."""
        if not changed:
            return self
        trained = self.trained_tensors | changed
        is_whole = all(name in trained for name, p in model.named_parameters() if p.requires_grad)
        return replace(
            self,
            trained_tensors=trained,
            new_columns={name: c for name, c in self.new_columns.items() if name not in changed},
            keeps_function=self.keeps_function or is_whole,
            source=None,
        )


_watched: weakref.WeakKeyDictionary[nn.Module, set[str]] = weakref.WeakKeyDictionary()
_seen_optimizers: weakref.WeakSet[Optimizer] = weakref.WeakSet()


def watch_loading(model: nn.Module, changed: set[str]) -> None:
    """Add to `changed` each tensor that `load_state_dict` fills, on the model or on any part."""
    for path, module in model.named_modules():
        module.register_load_state_dict_pre_hook(functools.partial(_note_loading, changed, path))


def _note_loading(
    changed: set[str],
    path: str,
    module: nn.Module,
    state: Mapping[str, Tensor],
    prefix: str,
    *_: Any,
) -> None:
    own = dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))
    changed.update(f"{path}.{name}" for name in own if prefix + name in state)


def watch_training(model: nn.Module, changed: set[str]) -> None:
    """Add to `changed` the parameters of each PyTorch optimiser that makes its first step."""
    _watched[model] = changed


def _note_step(optimizer: Optimizer, *_: Any) -> None:
    if optimizer not in _seen_optimizers:
        _seen_optimizers.add(optimizer)
        stepped = {parameter for group in optimizer.param_groups for parameter in group["params"]}
        for model, changed in list(_watched.items()):
            changed.update(name for name, p in model.named_parameters() if p in stepped)


register_optimizer_step_post_hook(_note_step)
