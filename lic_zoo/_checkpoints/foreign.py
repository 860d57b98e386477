"""Files that lic_zoo did not write: other projects' checkpoints, and bare state dicts."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._recipe.schema import create
from lic_zoo._registry import registry
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import CheckpointError, ComponentError, LicWarning
from lic_zoo.interfaces import Imported

_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+")  # From DataParallel and torch.compile.
_STATE_KEYS = ("state_dict", "model_state_dict", "model", "network", "net")


class _Unread:
    """Stands in for a NumPy value beside the weights, so that no code of NumPy's is run for it."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


_NUMPY_GLOBALS: list[Any] = [
    (_Unread, f"numpy.{name}")
    for core in ("core", "_core")
    for name in ("dtype", "ndarray", f"{core}.multiarray.scalar", f"{core}.multiarray._reconstruct")
]


def _is_state(content: Any) -> bool:
    return isinstance(content, dict) and all(isinstance(t, Tensor) for t in content.values())


def _unpickled(path: PathLike) -> dict[Any, Tensor]:
    try:
        with open(path, "rb") as file, torch.serialization.safe_globals(_NUMPY_GLOBALS):
            content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as cause:  # A damaged archive or pickle raises errors of many types.
        raise native.UnreadableFile(
            f"{path} is not a checkpoint that can be loaded safely: it is damaged, of another "
            "format, or holds objects other than tensors and plain data."
        ) from cause
    inner: list[Any] = (
        [content.get(key) for key in _STATE_KEYS] if isinstance(content, dict) else []
    )
    for candidate in (*inner, content):
        if _is_state(candidate):
            return candidate
    raise CheckpointError(f"{path} holds no 'state_dict' of tensors.")


def read_state(path: PathLike) -> dict[str, Tensor]:
    state = native.read_tensors(path) if native.is_safetensors(path) else _unpickled(path)
    return {_WRAPPERS.sub("", str(name)): tensor for name, tensor in state.items()}


def has_our_names(state: Mapping[str, Tensor]) -> bool:
    return any(name.startswith("entropy_model.priors.") for name in state) or (
        {name.partition(".")[0] for name in state} >= {"transform", "entropy_model"}
    )


def convert(state: Mapping[str, Tensor]) -> Imported | None:
    """Ask each importer in turn, the built-in ones first."""
    for entry in registry.entries():
        if entry.kind != "importer":
            continue
        try:
            imported = create("importer", {"type": entry.name}).convert(state)
        except CheckpointError:
            raise
        except Exception as cause:  # A broken importer must not stop the others.
            warnings.warn(f"The {entry} failed: {cause!r}", LicWarning, stacklevel=2)
            continue
        if imported is not None:
            if not isinstance(imported, Imported):
                raise ComponentError(f"The {entry} must return an Imported, or None.")
            return imported
    return None
