"""Loading checkpoints that other projects have written."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Imported:
    """The result of an `Importer`: another project's checkpoint, converted for lic_zoo.

    Attributes:
        recipe: The recipe of the equivalent model, as a mapping such as `{"extends": "mlic++"}`.
        tensors: The weights, under the state-dict keys of the model that the recipe builds.
        spelling: A function from a key of that model to the corresponding key in the original
            checkpoint, for use in error messages. By default it returns the key unchanged.
    """

    recipe: Mapping[str, Any]
    tensors: Mapping[str, Tensor]
    spelling: Callable[[str], str] = str


class Importer(ABC):
    """Converts another project's checkpoints to a recipe and a state dict.

    A recipe does not name an importer. When `load_model` opens a checkpoint that lic_zoo did not
    write, it builds every installed importer with its default options and calls `convert`.
    """

    def __init__(self) -> None:  # noqa: B027 - an importer without options inherits this signature
        pass

    @abstractmethod
    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        """Return the converted checkpoint, or None if this importer does not recognise its keys.

        `tensors` is the checkpoint's state dict. The prefix `module.`, which `DataParallel` adds to
        every key, has already been removed.
        """

    def example(self) -> Mapping[str, Tensor] | None:
        """Return a state dict with the other project's keys and shapes, and with any values.

        `lic-zoo check` uses it to test `convert`. The default, None, provides no example.
        """
        return None
