"""The values that pass between the steps of the coding loop."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torch import Tensor

from lic_zoo._network.wavefronts import Wavefront
from lic_zoo.interfaces import Probe, View


@dataclass(frozen=True)
class State:
    """All that the decoder holds between two passes. The names are those of `View`.

    Attributes:
        embedded: What contexts read of the finished slices.
        embedded_anchors: The same for the current slice.
        decoded: Under a serial order, the current slice's wavefronts so far. `anchors` stays zero
            until the last of them.
        fronts: The prediction and the symbols of each of those wavefronts.
    """

    rate: Tensor
    hyper: Tensor
    spreads: tuple[Tensor, ...]
    anchors: Tensor
    anchor_symbols: Tensor
    embedded_anchors: Tensor
    slices: tuple[Tensor, ...] = ()
    symbols: tuple[Tensor, ...] = ()
    embedded: tuple[Tensor, ...] = ()
    scratch: dict[Any, Any] = field(default_factory=dict)
    decoded: Tensor | None = None
    fronts: tuple[tuple["Prediction", Tensor], ...] = ()


@dataclass(frozen=True)
class Prediction:
    """What the model expects of the elements in one pass.

    Attributes:
        latent: `y` or `z`.
        channels: The channels of that latent.
        mask: 1 at the elements to code.
        positions: The flat indexes of the positions that have any.
        mean: What symbols are counted from.
        scale: None where each channel has its own learned distribution.
        extra: The distribution's further parameters.
        keep: The skip component's scores. Only elements above 0 are coded.
        elements: As in `Pass`.
        view: For y, the view from before the pass, with the mean and the scale.
        features: For y, the contexts' features.
        front: Under a serial order, the wavefront. The tensors are then columns of its positions.
    """

    latent: str
    channels: slice
    mask: Tensor
    positions: Tensor
    mean: Tensor
    scale: Tensor | None = None
    extra: tuple[Tensor, ...] = ()
    keep: Tensor | None = None
    elements: Tensor | None = None
    view: View | None = None
    features: Tensor | None = None
    front: Wavefront | None = None

    def without_activations(self) -> "Prediction":
        """Return a copy without the contexts' tensors, which are too large to keep per pass."""
        view = None if self.view is None else replace(self.view, scratch={})
        return replace(self, view=view, features=None)


class Step(Protocol):
    """Turns a prediction into symbols. It alone sees the source latents or the file."""

    def __call__(self, prediction: Prediction, /) -> Tensor:
        """Return symbols that are zero outside the mask and wherever an element is skipped."""


@dataclass(frozen=True)
class Watch:
    """Collects what each context shows of itself, by label, slice and pass."""

    position: tuple[int, int]
    probes: dict[tuple[str, int, int], Probe] = field(default_factory=dict)
