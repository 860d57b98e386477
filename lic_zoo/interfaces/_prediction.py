"""The components that predict something about the elements of a pass."""

from abc import abstractmethod

import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.interfaces._component import Component
from lic_zoo.interfaces._view import View


class Parameters(Component):
    """The entropy parameters network, which predicts the mean and the scale of each element.

    Its inputs are the context features and anything in the `View`, such as the hyperprior's
    features `view.hyper`. The constructor receives `layout` and `widths`, followed by the
    component's options. `layout` is the `Layout`. `widths[i][p]` is the channel count of the
    context features in pass p of slice i, and is 0 if no context runs in that pass.

    Attributes:
        reads_neighbours: Set it to False if the output at a position depends only on the inputs at
            that position, as with 1×1 convolutions. Contexts then need to compute their features
            only at the positions that the pass codes. A serial order requires False, because it
            calls `forward` with only the N positions of one wavefront: `features` and the tensors
            in the view then have H = N and W = 1. Default: `True`.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and the scales, each with the shape of the slice, (B, Cᵢ, H, W).

        `features` holds the features of all the contexts, concatenated in the order of the recipe,
        (B, `widths[view.index][view.pass_index]`, H, W). The results are used only where
        `view.mask` is 1, but they must be finite everywhere. The likelihoods and the coding tables
        clamp the scales to at least `MIN_SCALE`. Other components see the unclamped scales.
        """

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int] | None:
        """Name the layers that receive `features` in one pass, so that a context can be grafted.

        Return a mapping from each such layer to the input channel at which the features begin. For
        `self.first(torch.cat([view.hyper, features], 1))`, that is `{self.first:
        layout.hyper_channels}`. Give −n for a layer that leaves out the first n features. Each
        layer is an `nn.Linear`, or an `nn.Conv2d` without groups, and receives the features
        unchanged. This is not called for a pass without features.

        The default, None, declares nothing. A warm start that changes the contexts then cannot keep
        the trained weights of those layers, and its report says so.
        """
        return None


class Residual(Component):
    """Latent residual prediction (LRP): it estimates the quantization error of a decoded pass.

        ŷ ← ŷ + r

    ŷ holds the decoded values of the current slice, and r is the result of `forward`. The decoder
    computes r from what it already has, so the correction costs no bits.

    The constructor receives `layout` and `widths`, followed by the component's options. `layout` is
    the `Layout`, and `widths[i][p]` is the channel count of the context features in pass p of
    slice i.

    Attributes:
        reads_neighbours: Set it to False if the component reads `features` only at the positions
            that the pass codes. If the `Parameters` component also sets it to False, contexts need
            to compute their features only at those positions. Default: `True`.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, features: Tensor, values: Tensor) -> Tensor:
        """Return the correction r, (B, Cᵢ, H, W). The library adds it where `view.mask` is 1.

        `values` is the current slice of ŷ including this pass, (B, Cᵢ, H, W). `features` is the
        tensor of context features that the `Parameters` component received. The view holds this
        pass's symbols, means and scales in `anchor_symbols`, `mean` and `scale`.
        """

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int] | None:
        """Name the layers that receive `features`, as described in `Parameters.readers`.

        A residual that ignores the features does not need this method.
        """
        return None


class Skip(Component):
    """Chooses elements of y to leave out of the bitstream, because their symbols are probably 0.

    The decoder makes the same choice, and takes the symbol of a skipped element to be 0. If the
    recipe sets `entropy_model.skipping` to `lossless`, the file also lists the skipped symbols that
    were not 0, so that skipping does not change the image. The constructor receives the `Layout`,
    followed by the component's options.

    Attributes:
        reads_neighbours: Set it to False if the score at a position depends only on the inputs at
            that position. A serial order requires False. Default: `True`.
    """

    reads_neighbours: bool = True

    @abstractmethod
    def forward(self, view: View, scale: Tensor) -> Tensor:
        """Return a score for each element. It is coded if the score is above 0, and skipped if not.

        `scale` holds the predicted scales. It and the result are (B, Cᵢ, H, W). The score must be a
        continuous function of its inputs, so do not threshold it yourself. The inputs differ
        slightly between machines, and the decoder can repair a changed decision only if the score
        is close to 0. The component runs in coding and evaluation, but not in ordinary training. A
        stage with the objective `skip` trains it with `loss`.
        """

    def loss(self, scores: Tensor, symbols: Tensor) -> Tensor:
        """Return the scalar training loss, given the scores and the symbols of y without skipping.

        The default is MLICv2's binary cross-entropy. It trains the score as the logit of a non-zero
        symbol k, and gives each element the weight |k| + 1.
        """
        magnitude = symbols.abs()
        return F.binary_cross_entropy_with_logits(
            scores, (magnitude > 0).to(scores.dtype), magnitude + 1
        )
