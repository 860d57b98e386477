"""Reading other projects' checkpoints, and state dicts that have no recipe."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lic_zoo._checkpoints import native
from lic_zoo._recipe.components import create
from lic_zoo._registry import registry
from lic_zoo._utils.files import PathLike
from lic_zoo.errors import CheckpointError, ComponentError, LicWarning
from lic_zoo.interfaces import Imported

_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+")  # From DataParallel and torch.compile.
_STATE_KEYS = ("state_dict", "model_state_dict", "model", "network", "net")


class _NumpyPlaceholder:
    """Replaces a NumPy value in a pickled checkpoint, so that unpickling runs no NumPy code."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


_NUMPY_GLOBALS: list[Any] = [
    (_NumpyPlaceholder, f"numpy.{name}")
    for core in ("core", "_core")
    for name in ("dtype", "ndarray", f"{core}.multiarray.scalar", f"{core}.multiarray._reconstruct")
]


def _is_state_dict(content: Any) -> bool:
    return isinstance(content, dict) and all(isinstance(t, Tensor) for t in content.values())


def _read_pickle(path: PathLike) -> dict[Any, Tensor]:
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
        if _is_state_dict(candidate):
            return candidate
    raise CheckpointError(f"{path} contains no 'state_dict' of tensors.")


def read_state(path: PathLike) -> dict[str, Tensor]:
    """Return a file's state dict, without the key prefixes that wrapper modules add."""
    state = native.read_tensors(path) if native.is_safetensors(path) else _read_pickle(path)
    return {_WRAPPERS.sub("", str(name)): tensor for name, tensor in state.items()}


def has_our_names(state: Mapping[str, Tensor]) -> bool:
    """Return True if the keys look like those of a lic_zoo model."""
    return any(name.startswith("entropy_model.priors.") for name in state) or (
        {name.partition(".")[0] for name in state} >= {"transform", "entropy_model"}
    )


def convert(state: Mapping[str, Tensor]) -> Imported | None:
    """Return the result of the first importer that recognises the state dict, or None.

    The built-in importers are tried first.
    """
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
