"""Context models, with the order that they follow, and the embedding and wrapper around them."""

from abc import abstractmethod

from torch import Tensor

from lic_zoo.interfaces._component import Component
from lic_zoo.interfaces._view import View


class Context(Component):
    """A context model: it computes features for the current slice from what is already decoded.

    A context receives only the `View`, which holds only what the decoder has at that point.
    The library concatenates the features of all the recipe's contexts, and passes them to the
    `Parameters` component, which predicts the means and scales. The constructor receives the
    `Layout`, followed by the component's options.

    Attributes:
        passes: The passes in which the context runs. Pass numbers start at 0. Three values are
            special: `(0,)` means the first pass, `(1,)` means every pass except the first, and `(0,
            1)` means every pass. Use `(1,)` for a context that reads only `view.anchors`. Any other
            tuple, such as `(1, 3)`, means exactly the passes that it lists. Default: `(0, 1)`.
        shared: Whether all the passes of a slice share the same features. Set it to True if the
            context does not read the current slice. The context then runs only in pass 0, and the
            later passes reuse its result. It has no effect unless `passes` includes 0. Default:
            `False`.
        reads_raw_slices: Set it to False to read the model's `Embedding`, if it has one. The
            context then finds the embedding's features in `view.slices` and `view.anchors`, and its
            `Layout` has their channel counts. `view.symbols` and `view.anchor_symbols` keep the
            channel counts of ŷ. Most built-in contexts set it to False, so a subclass that reads
            the symbols must set it back. Default: `True`.
        supports_channel_groups: Set it to False if the context assumes that all the channels of a
            slice at one position are decoded in the same pass. The library then refuses to combine
            the context with an order that has channel groups. Default: `True`.
    """

    passes: tuple[int, ...] = (0, 1)
    shared: bool = False
    reads_raw_slices: bool = True
    supports_channel_groups: bool = True

    def initialize_for_graft(self) -> None:
        """Set the initial weights for a graft onto a trained model. The default does nothing.

        The library calls this after `initialize`, without gradients. A graft has few steps to
        learn, so it helps if the most useful inputs reach the features from the start.
        """

    @abstractmethod
    def width(self, index: int) -> int:
        """Return the channel count of the features for slice `index`.

        Return 0 for a slice that the context does not apply to. `forward` is not called for it.
        """

    @abstractmethod
    def forward(self, view: View) -> Tensor:
        """Return the features, (B, `width(view.index)`, H, W), where H and W are the size of y."""


class SerialContext(Context):
    """An autoregressive context model, such as a masked convolution. It needs a serial `Order`.

    A serial order codes the position at row r and column c in the wavefront with the number
    `layout.slope` · r + c. The features at a position may depend on `view.anchors` only at
    positions in earlier wavefronts. `lic-zoo check` verifies this.

    Training with the usual objective, `noise`, relies on that rule to run in parallel. It calls
    `forward` once for each slice, and `view.anchors` then holds the whole slice of y after
    `Quantizer.relax`, because ŷ is not known until the means are. Encoding, decoding and evaluation
    call `forward_at` once for each wavefront, and `view.anchors` then holds the earlier wavefronts
    of ŷ. `view.anchor_symbols` is always zero, even in coding, because parallel training cannot
    supply it. A serial context cannot read an `Embedding`, which runs after the last wavefront.
    """

    def forward_at(self, view: View) -> Tensor:
        """Return the features at the N positions in `view.positions`, with shape (B, width, N, 1).

        The default calls `forward` and selects those positions, so it computes the whole feature
        map for every wavefront. Override it to compute only the positions that are needed.
        """
        return self(view).flatten(2).index_select(2, view.positions)[..., None]


class Embedding(Component):
    """Converts a decoded slice to the features that context models read in place of its values.

    The embedding runs after each pass. A context that sets `reads_raw_slices = False` then finds
    its output in `view.anchors`, and in `view.slices` once the slice is finished. The constructor
    receives the `Layout`, followed by the component's options.
    """

    @abstractmethod
    def width(self, index: int) -> int:
        """Return the channel count of the features for slice `index`."""

    @abstractmethod
    def forward(self, view: View) -> Tensor:
        """Return the features of the current slice, (B, `width(view.index)`, H, W).

        `view.anchors` and `view.anchor_symbols` include the pass that has just been decoded. The
        library sets the result to zero at the positions that are not decoded yet.
        """


class Wrapper(Component):
    """Post-processes the features of a context model, for example by reweighting their channels.

    A recipe can put a wrapper on any context except a `SerialContext`. The constructor receives
    `widths`, followed by the component's options. `widths[i]` is the channel count of the context's
    features for slice i, and is 0 if the context does not apply to that slice.
    """

    @abstractmethod
    def forward(self, view: View, features: Tensor) -> Tensor:
        """Return new features. Both they and `features` are (B, `widths[view.index]`, H, W)."""


class Order(Component):
    """Divides the elements of each slice into passes, which are coded one after another.

    All the elements of a pass are coded in parallel, and context models can read the earlier
    passes. A checkerboard is an order with two passes. The constructor receives only the
    component's options.

    A *serial* order is spatially autoregressive, as in `mbt2018`. It has a single pass, which the
    library codes in *wavefronts*, diagonal lines of positions that do not depend on each other. The
    position at row r and column c is coded in the wavefront with the number `slope` · r + c. A
    `SerialContext` can read the earlier wavefronts.

    Attributes:
        passes: The number of passes over each slice, from 1 to 16. Required.
        multiple: The library pads the height and width of y to a multiple of this number.
            Default: `1`.
        slope: A value above 0 makes the order serial. A serial order must have `passes = 1` and no
            channel groups. Default: `0`.
    """

    passes: int
    multiple: int = 1
    slope: int = 0

    @abstractmethod
    def masks(self, height: int, width: int) -> Tensor:
        """Return a boolean CPU tensor of shape (passes, height, width): one mask for each pass.

        Each position must be True in exactly one pass. To code different channels of a position in
        different passes, return (passes, groups, height, width) instead. The library then divides
        each slice into that many *channel groups* of nearly equal size, each with its own masks.

        The result may depend only on the size and the options, because training reuses it.
        """
