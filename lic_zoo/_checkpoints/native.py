"""lic_zoo's checkpoint format: a safetensors file whose metadata holds the resolved recipe.

The header can be read without importing PyTorch, which keeps `lic-zoo info` fast.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import safetensors

from lic_zoo._recipe.catalog import check_plain
from lic_zoo._utils.files import PathLike, read_file, write_file
from lic_zoo.errors import CheckpointError

if TYPE_CHECKING:
    from torch import Tensor

VERSION = 3
STATE_PREFIX = "resume/"
"""The prefix of the tensors that hold the trainer's state, which are not part of the model."""

_KEY = "lic_zoo"
_VERSION_1_DEFAULTS_KEY = "lic_zoo.defaults"


class UnreadableFile(CheckpointError):
    """The file is damaged or is not a tensor file, so no plugin or recipe could load it."""


@dataclass(frozen=True)
class Header:
    """The metadata of a checkpoint.

    Attributes:
        recipe: The resolved recipe, including λ and the metric.
        providers: The package that provides each plugin component, by `kind:name`.
        identity: The hash by which `.lic` files name this model, in hexadecimal.
        training: The schedule, seed and step, if the trainer wrote the file.
        defaults: The option defaults of each plugin component. The identity omits options that
            equal these.
        schema: The version of the checkpoint format.
    """

    recipe: dict[str, Any]
    providers: dict[str, str]
    identity: str
    training: dict[str, Any]
    defaults: dict[str, dict[str, Any]]
    schema: int = VERSION


def is_safetensors(path: PathLike) -> bool:
    return read_file(path, CheckpointError, 9)[8:] == b"{"


def _open(path: PathLike, framework: str) -> Any:
    try:
        return safetensors.safe_open(str(path), framework)
    except (safetensors.SafetensorError, OSError) as cause:
        raise UnreadableFile(f"{path} is truncated or damaged: {cause}") from cause


def read_header(path: PathLike) -> Header | None:
    """Return the header, or None for a file that lic_zoo did not write."""
    metadata = (_open(path, "numpy").metadata() or {}) if is_safetensors(path) else {}
    if _KEY not in metadata:
        return None
    try:
        fields = json.loads(metadata[_KEY])
        if (schema := fields["schema"]) not in range(1, VERSION + 1):
            raise CheckpointError(
                f"{path} has schema version {schema}, and this release reads up to version "
                f"{VERSION}. Upgrade lic_zoo."
            )
        if schema == 1:
            fields["defaults"] = json.loads(metadata.get(_VERSION_1_DEFAULTS_KEY, "{}"))
        header = Header(**fields)
        mappings = (header.recipe, header.providers, header.training, *header.defaults.values())
        if not all(isinstance(part, dict) for part in mappings):
            raise TypeError("a part is not a mapping")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as cause:
        raise CheckpointError(f"{path} has a damaged header: {cause}") from cause
    check_plain(header.recipe, str(path))
    return header


def count_values(path: PathLike) -> int:
    """Return the total number of elements in the model's tensors."""
    file = _open(path, "numpy")
    names = (name for name in file.keys() if not name.startswith(STATE_PREFIX))  # noqa: SIM118
    return sum(math.prod(file.get_slice(name).get_shape()) for name in names)


def read_tensors(path: PathLike, trainer_state: bool = False) -> dict[str, "Tensor"]:
    """Return the model's tensors or, with `trainer_state`, the trainer's tensors.

    The tensors are copied out of the file, because Windows cannot replace a memory-mapped file.
    """
    file = _open(path, "pt")
    return {
        name.removeprefix(STATE_PREFIX): file.get_tensor(name).clone()
        for name in file.keys()  # noqa: SIM118 - the file is not iterable
        if name.startswith(STATE_PREFIX) == trainer_state
    }


def write(path: PathLike, header: Header, tensors: Mapping[str, "Tensor"]) -> None:
    from safetensors.torch import save

    # The copy separates tied weights, which safetensors refuses.
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_file(path, save(plain, {_KEY: json.dumps(vars(header))}))
