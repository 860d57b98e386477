"""Where a model's weights came from."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Provenance:
    """What a model knows about the origin of its weights.

    Attributes:
        plugin_defaults: The defaults that plugins' options had when the weights were first saved.
            The identity is computed from these.
        trained_tensors: The tensors that came from trained weights, as opposed to new ones.
        metric_is_stored: Whether a checkpoint chose the metric, which then must not download.
        new_columns: By trained tensor, the input channels that a graft added as zeros.
        keeps_function: Whether the model started out computing what the trained weights did.
        source: The identity of the weights that a warm start began from, in hexadecimal.
    """

    plugin_defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
    trained_tensors: frozenset[str] = frozenset()
    metric_is_stored: bool = False
    new_columns: dict[str, tuple[int, ...]] = field(default_factory=dict)
    keeps_function: bool = False
    source: str | None = None
