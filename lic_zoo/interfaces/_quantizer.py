"""Quantization of the latents, and its differentiable replacement for training."""

from collections.abc import Callable

from torch import Tensor

from lic_zoo._bitstream.trellis import Trellis
from lic_zoo.interfaces._view import Layout, View


class Quantizer:
    """Converts the latent to symbols in the encoder, and symbols to the latent in the decoder.

        k = Q(y − μ),  ŷ = R(k) + μ

    y is an element of the latent, μ is its predicted mean, k is the symbol in the bitstream, and ŷ
    is the decoded value. Q is `quantize` and R is `reconstruct`. Training with the usual objective,
    `noise`, uses `relax` and `relax_for_rate` in place of Q. Overriding any method is optional: by
    default Q rounds to the nearest integer and R(k) = k. The constructor receives the `Layout`,
    followed by the options.

    A quantizer has no weights, so you can use a new quantizer with any trained model, and the model
    still decodes its existing files. If the quantizer overrides `reconstruct`, the decoder needs it
    too, so the encoder stores the quantizer's name and options in each file.

    Shapes:
        Every method returns a tensor with the shape of its `offsets` or `symbols`. In `quantize`
        and `reconstruct` that is the shape of `view.anchors`, and only the elements where
        `view.mask` is 1 are used.

    Attributes:
        trellis: The settings for trellis-coded quantization, or None for scalar quantization. With
            a `Trellis`, the encoder still calls `quantize` for the elements of y whose predicted
            scale is too small for the trellis to help, and uses the trellis for all other elements
            of y. Default: `None`.
        straight_through: Set it to True if `relax` has a gradient of exactly 1 and `reconstruct`
            returns the symbols. The means then cancel in the gradient of ŷ, so training with a
            frozen transform can leave out the synthesis. False is always correct, but slower.
            Default: `False`.
    """

    trellis: Trellis | None = None
    straight_through: bool = False

    def __init__(self, layout: Layout) -> None:
        pass

    def quantize(
        self, view: View, offsets: Tensor, likelihood: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """Return the symbol k, a whole number, for each offset y − μ. The decoder never calls this.

        `likelihood(candidates)` returns the probability of each symbol in a tensor with the shape
        of `offsets`, so that you can take the rate into account. `likelihood` is None in a model
        that has no `Parameters` component.
        """
        return offsets.round()

    def reconstruct(self, view: View, symbols: Tensor) -> Tensor:
        """Return the offset ŷ − μ that each symbol of y decodes to.

        The result must be a continuous function of the view's tensors, because their values differ
        slightly between the encoder's machine and the decoder's.
        """
        return symbols

    def relax(self, offsets: Tensor) -> Tensor:
        """Return a differentiable replacement for the symbols of y or z, for use in training.

        The synthesis transforms and the context models see the values that are decoded from this
        result. Under a serial order, the method is also applied to y itself, for the input of the
        serial contexts. The default is rounding with a straight-through gradient.
        """
        return offsets.detach().round() + (offsets - offsets.detach())

    def relax_for_rate(self, offsets: Tensor, noise: Tensor) -> Tensor:
        """Return the values at which training evaluates the likelihood to estimate the rate.

        `noise` is uniform from −½ to ½, and has the shape of `offsets`. The default adds the two.
        """
        return offsets + noise
