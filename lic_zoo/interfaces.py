"""What a component subclasses, and what it is handed.

A constructor takes the derived widths first, and then its recipe options as annotated keyword
arguments. Modules keep nothing about an image between calls.

Tensors are (batch, channels, height, width). `rate` has the shape (B,) and holds each image's
rate setting: ln(λ / the geometric centre of the model's range of λ), and 0 in a fixed-rate model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from torch import Tensor, nn

from lic_zoo._bitstream.enhancement.layer import DctLayer
from lic_zoo._bitstream.table import Table
from lic_zoo._bitstream.table_choice import MIN_SCALE, Grid
from lic_zoo._bitstream.trellis import Trellis
from lic_zoo._utils.losses import add_term

__all__ = [
    "MIN_SCALE",
    "Component",
    "Context",
    "ContextWidths",
    "DctLayer",
    "Distribution",
    "Embedding",
    "Grid",
    "Hyperprior",
    "ImageRefiner",
    "Imported",
    "Importer",
    "LatentRefiner",
    "Latents",
    "Layout",
    "Metric",
    "Order",
    "Parameters",
    "Prior",
    "Probe",
    "Quantizer",
    "Refiner",
    "Residual",
    "Search",
    "SerialContext",
    "Skip",
    "Table",
    "TableRefiner",
    "Transform",
    "Trellis",
    "View",
    "Wrapper",
]

ContextWidths = Sequence[Sequence[int]]
"""The width of all the contexts' features together, by slice and then by pass."""


@dataclass(frozen=True)
class Layout:
    """The widths that follow from the rest of the recipe.

    Attributes:
        slices: The channels of each slice, in coding order.
        passes: The passes over each slice: 2 for a checkerboard, whose anchors are pass 0.
        hyper_channels: The width of the hyperprior's features, or 0 without one.
        groups: The number of channel groups that have their own masks. Channel c of a slice with C
            channels is in the group c · groups // C.
        smooth_channels: The transform's attribute of this name.
        slope: The order's attribute of this name. It is 0 unless the order is serial.
    """

    slices: tuple[int, ...]
    passes: int
    hyper_channels: int
    groups: int = 1
    smooth_channels: int = 0
    slope: int = 0

    def before(self, index: int) -> int:
        """Return the number of channels in the slices before slice `index`."""
        return sum(self.slices[:index])

    def places(self) -> list[tuple[int, int]]:
        """Return the slice's index and the pass's for every pass, in coding order."""
        return [(i, p) for i in range(len(self.slices)) for p in range(self.passes)]


@dataclass(frozen=True)
class Probe:
    """Asks a context or a wrapper to show its workings, for `Model.inspect`.

    Attributes:
        position: The row and column of the latent whose attention is wanted.
        found: What to fill: `attention` with (B, H, W), and `entries` or `channels` with (B, N).
    """

    position: tuple[int, int]
    found: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class View:
    """What the decoder holds at one pass over one slice. Do not change its tensors.

    Most components get the view from before the pass. A residual and an embedding get the view
    from after it, in which `anchors` and `anchor_symbols` include this pass.

    Under an embedding, a context finds the embedded features in `slices` and `anchors`. `symbols`
    and `anchor_symbols` always hold symbols.

    Attributes:
        index: The number of the slice, from 0.
        pass_index: The number of the pass within that slice, from 0.
        hyper: The hyperprior's features, (B, hyper_channels, H, W).
        slices: The finished slices, with their residual corrections.
        symbols: The quantized offsets of those slices from their means, as floats. They are whole
            numbers, except under a trellis and under a training relaxation.
        anchors: This slice so far. It is zero wherever nothing has been decoded.
        anchor_symbols: The symbols of `anchors`.
        mask: 1 at the elements that this pass codes and 0 elsewhere. It is (1, 1, H, W), or
            (1, C, H, W) if the order has channel groups. Embedded features have no groups, so a
            context that reads them gets (1, 1, H, W), with 1 where any channel is coded. Under a
            checkerboard, pass 0 codes the positions whose row and column have an odd sum.
        rate: The rate setting.
        scratch: Lasts for one image or batch. Store under the key `self` what a later pass needs.
        known: 1 at the elements of this slice that earlier passes have coded, shaped like `mask`.
        positions: The flat indexes of the positions at which `mask` has any channel, for
            `layers.take`. Finding them with `nonzero` would make a GPU wait.
        known_positions: The same for `known`.
        known_groups: `known` with one channel for each group, (1, groups, H, W).
        spreads: The usual size of each channel of each slice at this rate, (B, C, 1, 1) each.
        sparse: Whether the contexts' features will be read at `positions` alone.
        probe: Set only while a model is inspected.
        mean: This pass's predicted means, which are valid in `mask`. It is set for a skip
            component, a quantizer, a residual and an embedding.
        scale: The same for the scales. A model without `parameters` has none.
    """

    index: int
    pass_index: int
    hyper: Tensor
    slices: tuple[Tensor, ...]
    symbols: tuple[Tensor, ...]
    anchors: Tensor
    anchor_symbols: Tensor
    mask: Tensor
    rate: Tensor
    scratch: dict[Any, Any]
    known: Tensor
    positions: Tensor
    known_positions: Tensor
    known_groups: Tensor
    spreads: tuple[Tensor, ...] = ()
    sparse: bool = False
    probe: Probe | None = None
    mean: Tensor | None = None
    scale: Tensor | None = None


class Component(nn.Module, ABC):
    """The base of every kind that is part of the network."""

    def __init__(self) -> None:
        super().__init__()

    def initialize(self) -> None:
        """Set starting weights that are slow to make, or that need a download.

        It runs once for a new model, and never for one that is loaded from a checkpoint.
        """

    def neutralize(self) -> None:
        """Change the starting weights so that a wrapper or a residual has no effect yet.

        A graft calls it on a new one. Without it, the graft tries zeros in its last layers.
        """

    def aux_loss(self) -> Tensor | float:
        """Return a term for the training loss that follows from the weights, such as a penalty.

        `Model.aux_loss` includes it.
        """
        return 0.0

    def add_loss(self, term: Tensor) -> None:
        """Add a term for this batch to the training loss, from inside `forward`.

        In training mode, the model's output has the sum of such terms as `extra_loss`.
        """
        if self.training:
            add_term(term)


class Transform(Component):
    """An analysis and synthesis pair. Its constructor takes options only.

    Attributes:
        analysis: Maps RGB from 0 to 1 to the latent. It is the model's `g_a`.
        synthesis: Maps the latent back. It is the model's `g_s`.
        latent_channels: The width of the latent.
        picture_channels: The channels of a picture. `encode` and the trainer need 3.
        stride: Pixels for each latent position, along one side.
        multiple: Image sides are padded to a multiple of this, and of `stride`.
        halo: How far the analysis and the synthesis reach, in pixels. Each tile of a large image
            gets this margin. With None, as for global attention, an image is never split.
        max_tile: The largest side of a tile without its margin, in pixels. Lower it if the
            transform is too wide for the memory of the default.
        smooth_channels: How many of the first channels are smooth like a thumbnail. A head can
            start by interpolating those from their neighbours.
        ranked_channels: Whether the channels' sizes follow `layers.ranked_spread` from the start
            of training. They then differ too much for a head with `relative: false`.
    """

    analysis: nn.Module
    synthesis: nn.Module
    latent_channels: int
    picture_channels: int = 3
    stride: int = 16
    multiple: int = 1
    halo: int | None = 128
    max_tile: int = 1024
    smooth_channels: int = 0
    ranked_channels: bool = False

    def analyze(self, x: Tensor, rate: Tensor) -> Tensor:
        """Return the latent. Override this to use the rate setting."""
        return self.analysis(x)

    def synthesize(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        """Return the picture. Override this to use the rate setting."""
        return self.synthesis(y_hat)


class Hyperprior(Component):
    """The side latent z and the features decoded from it. Its constructor takes the width of y.

    The model codes z with the recipe's `prior`.

    Attributes:
        side_channels: The width of z.
        feature_channels: The width of the features, which have the height and width of y.
        stride: Positions of y for each position of z, along one side.
        multiple: The sides of y are padded to a multiple of this, and of `stride`.
    """

    side_channels: int
    feature_channels: int
    stride: int = 4
    multiple: int = 1

    @abstractmethod
    def analyze(self, y: Tensor, rate: Tensor) -> Tensor:
        """Return z."""

    @abstractmethod
    def synthesize(self, z_hat: Tensor, rate: Tensor) -> Tensor:
        """Return the features."""


class Prior(Component):
    """One distribution for each channel of z. Its constructor takes the number of channels.

    In a model without `parameters`, a second instance serves y.
    """

    @abstractmethod
    def median(self) -> Tensor:
        """Return the value that each channel's symbols are counted from, (1, C, 1, 1)."""

    @abstractmethod
    def likelihood(self, offsets: Tensor) -> Tensor:
        """Return the mass of the unit bin around each offset from the median, (B, C, H, W)."""

    @abstractmethod
    def cdf(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return the mass below N offsets from the median for K channels, as (K, N).

        The coding tables are made from it, so use only the arithmetic of `lic_zoo.portable`.
        """


class Order(Component):
    """The passes in which the elements of each slice are coded. It takes options only.

    Attributes:
        passes: How many there are, at most 16.
        multiple: The sides of y are padded to a multiple of this.
        slope: Above 0, the order is serial. It must then have one pass and no channel groups. That
            pass is coded in wavefronts, with row r and column c at step slope · r + c, and a
            `SerialContext` reads the earlier wavefronts.
    """

    passes: int
    multiple: int = 1
    slope: int = 0

    @abstractmethod
    def masks(self, height: int, width: int) -> Tensor:
        """Return (passes, height, width) on the CPU, with each position set in exactly one pass.

        To give groups of channels their own masks, return (passes, groups, height, width). Each
        slice is then divided into that many groups of nearly equal width.
        """


class Quantizer:
    """How offsets from the mean become symbols, and back. Its constructor takes the `Layout`.

    Every method has a default, and together they are plain rounding. A quantizer has no weights
    and is not part of a model's identity, so it works with any trained model. If it overrides
    `reconstruct`, each file stores its name and options for the decoder.

    Attributes:
        trellis: If set, the encoder uses trellis-coded quantization for the elements of y with
            wide distributions, and `quantize` for the others.
    """

    trellis: Trellis | None = None

    def __init__(self, layout: Layout) -> None:
        pass

    def quantize(
        self, view: View, offsets: Tensor, likelihood: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """Return a whole number for each offset of y from its mean. Only the encoder calls it.

        `likelihood` gives the probability of any candidate symbols. It is None in a model without
        `parameters`.
        """
        return offsets.round()

    def reconstruct(self, view: View, symbols: Tensor) -> Tensor:
        """Return the offset from the mean that each symbol of y stands for.

        The result must be continuous in the view's tensors, which drift between machines.
        """
        return symbols

    def relax(self, offsets: Tensor) -> Tensor:
        """Return what stands in for the symbols of y or z in training, with a gradient."""
        return offsets.detach().round() + (offsets - offsets.detach())

    def relax_for_rate(self, offsets: Tensor, noise: Tensor) -> Tensor:
        """Return the values whose likelihood is the rate in training. `noise` is uniform in ±½."""
        return offsets + noise


class Embedding(Component):
    """What contexts read of a slice, in place of its values. Its constructor takes the `Layout`."""

    @abstractmethod
    def width(self, index: int) -> int:
        """Return the channels of a slice's features."""

    @abstractmethod
    def forward(self, view: View) -> Tensor:
        """Return (B, width, H, W) for `view.anchors`, which by now holds this pass too.

        The walk sets the positions that are not yet decoded to zero.
        """


class Context(Component):
    """Features for a slice, made from the view. Its constructor takes the `Layout`.

    Attributes:
        passes: The passes that it serves, numbered from 0. The default is every pass. `(1,)` means
            every pass except the first, which suits a context that reads only the anchors. A tuple
            that names a pass above 1 means exactly those passes.
        shared: Set it to True if the context does not read the current slice. It then runs once,
            in pass 0, and the later passes of the slice reuse the result.
        reads_raw_slices: Whether it gets the slices themselves, and their `Layout`, even under an
            embedding. With None that is so if the class's methods read `view.symbols` or
            `view.anchor_symbols`, because those have the widths of the slices themselves.
        supports_channel_groups: Set it to False if the context needs each position to be wholly
            decoded or not at all. An order with channel groups is then refused.
    """

    passes: tuple[int, ...] = (0, 1)
    shared: bool = False
    reads_raw_slices: bool | None = None
    supports_channel_groups: bool = True

    @abstractmethod
    def width(self, index: int) -> int:
        """Return the channels of the features for a slice, or 0 to sit that slice out."""

    @abstractmethod
    def forward(self, view: View) -> Tensor:
        """Return (B, width, H, W)."""


class SerialContext(Context):
    """A context that reads earlier wavefronts of its own slice. It needs a serial order.

    The features at row r and column c may depend on `view.anchors` only at positions with a lower
    `layout.slope` · r + c. Training relies on this: it calls `forward` once, with a stand-in for
    the whole slice in `view.anchors`. Everything else calls `forward_at` once for each wavefront.
    `view.anchor_symbols` is zero in both, because training has no symbols yet.
    """

    reads_raw_slices = True

    def forward_at(self, view: View) -> Tensor:
        """Return the features at the N `view.positions`, as (B, width, N, 1).

        The default computes the whole map for every wavefront. Override it to save that work.
        """
        return self(view).flatten(2).index_select(2, view.positions)[..., None]


class Wrapper(Component):
    """A step on the features of any context. Its constructor takes their width in each slice."""

    @abstractmethod
    def forward(self, view: View, features: Tensor) -> Tensor:
        """Return new features of the same shape."""


class Parameters(Component):
    """The mean and scale of a slice.

    Its constructor takes the `Layout` and `widths`, where `widths[index][pass_index]` is the
    width of all the contexts' features, joined in the recipe's order.

    Attributes:
        reads_neighbours: Whether it reads the features at positions that the pass does not code.
            If nothing does, a context may save the work there. A serial order needs False, and
            passes each wavefront's N positions as a map of N rows and one column, in the view too.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the scale. Only positions in `view.mask` are used."""


class Residual(Component):
    """The latent residual prediction. Its constructor takes what that of `Parameters` takes.

    Attributes:
        reads_neighbours: As in `Parameters`.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, features: Tensor, values: Tensor) -> Tensor:
        """Return a correction to `values`, the slice after this pass, to add in `view.mask`.

        The view holds this pass's symbols, means and scales.
        """


class Skip(Component):
    """Which elements need no coding. Its constructor takes the `Layout`.

    Attributes:
        reads_neighbours: Whether a score depends on other positions. A serial order needs False.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, scale: Tensor) -> Tensor:
        """Return a score for each element: above 0 it is coded, and otherwise its symbol is 0.

        With `skipping: lossless` in the recipe, the file lists the skipped symbols that are not 0.
        The score must be continuous in its inputs, so that the drift guard can cover it.
        """


class Distribution(Component):
    """The distribution of an element's offset from its mean. It takes options only.

    The model predicts a scale, and any extra parameters, for each element. It quantises them,
    guards each such choice against drift, and codes with a table made from `cdf`.

    Attributes:
        extra: A grid for each parameter beyond the mean and the scale. The product of their steps
            is at most 1024.
    """

    extra: tuple[Grid, ...] = ()

    @abstractmethod
    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        """Return the mass of the unit bin around each offset. All the tensors have one shape.

        The scale is at least `MIN_SCALE`, and each extra parameter lies within its grid.
        """

    @abstractmethod
    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        """Return the mass below each x, by the arithmetic of `lic_zoo.portable` alone."""

    def reach(self, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        """Return how far from 0 each table extends. Symbols beyond it cost about 24 bits more.

        It must be portable too. The default leaves out 1e-9 of a Gaussian's mass.
        """
        return scale * 6.11


class Metric(Component):
    """The distortion that λ weighs, in training and in refinement. It takes options only.

    It is no part of a model's weights, and is not trained.

    Attributes:
        min_side: The shortest side of a picture that it can judge.
        lmbda_scale: How many times larger λ must be than for MSE to reach about the same rate, if
            that is known. Fine-tuning to another metric uses it to choose its starting point.
    """

    min_side: int = 1
    lmbda_scale: float | None = None

    def prepare(self, download: bool) -> None:
        """Load any weights that it needs, once before its first use.

        `download` is False if a checkpoint chose the metric. Then use only what is cached.
        """

    @abstractmethod
    def forward(self, x_hat: Tensor, x: Tensor) -> Tensor:
        """Return each picture's distortion, (B,), with a gradient for `x_hat`. Lower is better."""


@dataclass(frozen=True)
class Imported:
    """A foreign checkpoint in our terms.

    Attributes:
        recipe: A recipe as a mapping, such as `{"extends": "mlic++"}`.
        tensors: The weights, under the names that the recipe's model has.
        spelling: Gives the file's own name for one of ours, for error messages.
    """

    recipe: Mapping[str, Any]
    tensors: Mapping[str, Tensor]
    spelling: Callable[[str], str] = str


class Importer(ABC):
    """Reads another project's checkpoints. Every installed one is asked, with default options."""

    def __init__(self) -> None:  # noqa: B027 - an importer without options inherits this signature
        pass

    @abstractmethod
    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        """Return None unless the tensors are of this layout. Any `module.` prefix is gone."""

    def example(self) -> Mapping[str, Tensor] | None:
        """Return tensors in the foreign layout, with any values, for `lic-zoo check`."""
        return None


class Refiner(ABC):  # noqa: B024 - each of its subclasses has its own abstract methods
    """Work for one image. It takes options only.

    Subclass `LatentRefiner`, `TableRefiner` or `ImageRefiner`.
    """

    def __init__(self) -> None:  # noqa: B027 - a refiner without options inherits this signature
        pass


@dataclass(frozen=True)
class Latents:
    """The unrounded latents of one tile of one image.

    Attributes:
        y: The main latent.
        z: The side latent. It has no channels in a model without a hyperprior.
        nearest: Round y to the nearest symbol, whichever quantizer the recipe has.
    """

    y: Tensor
    z: Tensor
    nearest: bool = False


class Search(Protocol):
    """The model and the image, as a latent refiner sees them."""

    def loss(
        self,
        latents: Latents,
        rounding: Callable[[Tensor], Tensor] | None = None,
        indecision: float = 0.0,
    ) -> Tensor:
        """Return bpp + λ · distortion.

        By default the latents go through the quantizer, without any trellis, with straight-through
        gradients. `rounding` replaces that step and turns skipping off: it maps offsets from the
        mean to symbols, which need not be whole. A symbol with the fractional part f is charged the
        expected bits of a choice between its two neighbours, and in y another
        `indecision` · f · (1 − f) bits. About 10 makes up for the error that the choice would add.
        """

    def predict(self, latents: Latents) -> tuple[Tensor, Tensor]:
        """Return the means of y and its symbols, as the encoder would without a trellis."""

    def report(self, done: int, total: int) -> None:
        """Move the progress bar."""


class LatentRefiner(Refiner):
    """Looks for better latents, in the encoder alone."""

    @abstractmethod
    def refine(self, search: Search, latents: Latents) -> Latents:
        """Return new latents, the same on every run. They are kept only if they score better."""


class TableRefiner(Refiner):
    """Fits the coding tables to one image, through a named section of the file.

    The decoder builds the refiner with its default options, so the section must say all that
    `apply` needs.
    """

    @abstractmethod
    def fit(self, tables: Sequence[Table], histograms: Sequence[np.ndarray]) -> bytes:
        """Return the section. Each histogram has the shape of its table's counts.

        The encoder drops a section that does not make the file smaller.
        """

    @abstractmethod
    def apply(self, tables: Sequence[Table], section: bytes) -> list[Table]:
        """Return the tables to code with, which must be the same integers on every machine.

        Raise `FormatError` for a section that makes no sense.
        """


class ImageRefiner(Refiner):
    """Improves the decoded image, through a named section of the file.

    Images are read-only float32 arrays of shape (H, W, C), from 0 to 1. C is 1 for a grey file. The
    decoder builds the refiner with its default options, so the section must say all that `apply`
    needs.
    """

    @abstractmethod
    def fit(self, original: np.ndarray, decoded: np.ndarray, lmbda: float) -> bytes:
        """Return the section, or no bytes if there is nothing to send.

        The encoder keeps the section only if it lowers bpp + λ · distortion, by the model's metric.
        """

    @abstractmethod
    def apply(self, decoded: np.ndarray, section: bytes) -> np.ndarray:
        """Return the new image, which is then clamped. Raise `FormatError` for a damaged section.

        `decoded` differs slightly between machines. The result must be continuous in it, and the
        parsing of the section must not depend on it.
        """
