"""The data that the functions of the coding loop pass to each other."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torch import Tensor

from lic_zoo._network.wavefronts import Wavefront
from lic_zoo.interfaces import Probe, View


@dataclass(frozen=True)
class State:
    """Everything that the decoder knows between two passes.

    The fields that are not listed here are described in `View`.

    Attributes:
        embedded: The embedding's features for each finished slice. Without an embedding, these are
            the slices themselves.
        embedded_anchors: The embedding's features for the decoded part of the current slice.
            Without an embedding, this is `anchors`.
        decoded: Under a serial order, the wavefronts of the current slice that are decoded so far,
            with zeros elsewhere. `anchors` stays zero until the last wavefront is decoded.
        wavefronts: Under a serial order, the prediction and the symbols of each wavefront of the
            current slice that is decoded so far.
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
    wavefronts: tuple[tuple["Prediction", Tensor], ...] = ()


@dataclass(frozen=True)
class Prediction:
    """The predicted distribution of the elements in one pass.

    Attributes:
        latent: The name of the latent that is being coded, `y` or `z`.
        channels: The range of that latent's channels that the current slice covers.
        mask: 1 at the elements that the pass codes, and 0 elsewhere.
        positions: The indexes row · W + column of the positions where `mask` has a 1 in any
            channel.
        mean: The predicted means, or the prior's medians. A symbol is an offset from this value.
        scale: The predicted scales, or None if the latent is coded with a prior for each channel.
        extra: The distribution's parameters other than the mean and the scale, such as a shape.
        keep: The scores of the `Skip` component, or None if it did not run. An element is coded if
            its score is above 0, and skipped otherwise.
        elements: For an order with channel groups, which channels are coded at each position. See
            `Pass.elements`.
        view: The view from before the pass, with `mean` and `scale` filled in. It is None for z.
        features: The concatenated context features. It is None for z.
        wavefront: Under a serial order, the wavefront that is being coded. The tensors above then
            hold only its N positions, with H = N and W = 1.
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
    wavefront: Wavefront | None = None

    def without_activations(self) -> "Prediction":
        """Return a copy without the contexts' tensors, which are too large to keep per pass."""
        view = None if self.view is None else replace(self.view, scratch={})
        return replace(self, view=view, features=None)


class Step(Protocol):
    """Returns the symbols of a pass, by quantizing the latent or by reading the bitstream.

    The step is the only part of the coding loop that has access to y or to the bitstream.
    """

    def __call__(self, prediction: Prediction, /) -> Tensor:
        """Return symbols shaped like `prediction.mean`.

        They are 0 wherever the mask is 0, and also at skipped elements if skipping is lossy.
        """


@dataclass(frozen=True)
class Watch:
    """Collects the contexts' attention weights for `Model.inspect`.

    Attributes:
        position: The row and column of y whose attention weights are requested.
        probes: One `Probe` for each context label, slice index and pass index.
    """

    position: tuple[int, int]
    probes: dict[tuple[str, int, int], Probe] = field(default_factory=dict)
