"""Where a model's weights came from."""

from dataclasses import dataclass, field
from typing import Any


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
