"""The symbols of a latent: the `Quantizer`, the `Prior` of z, and the `Distribution` of y."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from lic_zoo._bitstream.table import Grid
from lic_zoo._bitstream.trellis import Trellis
from lic_zoo.interfaces._component import Component
from lic_zoo.interfaces._view import Layout, View


class Prior(Component):
    """A learned distribution for each channel of z, like CompressAI's `EntropyBottleneck`.

        k = round(z − m),  P(k) = F(k + ½) − F(k − ½)

    k is the symbol that is coded, m is the channel's median, and F is the channel's cumulative
    distribution function (CDF) of the offset z − m. A prior defines `likelihood` for training and
    `cdf` for the coding tables, and the two must describe the same distribution.

    The constructor receives the channel count C, followed by the component's options. In a model
    that has no `Parameters` component, a second instance of the prior codes y.
    """

    @abstractmethod
    def median(self) -> Tensor:
        """Return the median m of each channel, (1, C, 1, 1).

        The median can be a constant or a learned value. As in CompressAI, a parameter with the name
        `quantiles` is trained at a fixed learning rate of 0.001, and needs an `aux_loss` to move
        it.
        """

    @abstractmethod
    def likelihood(self, offsets: Tensor) -> Tensor:
        """Return F(t + ½) − F(t − ½) for each offset t from the median. Both are (B, C, H, W)."""

    @abstractmethod
    def cdf(self, x: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return F at the N offsets `x` for the K channel indexes `channels`, with shape (K, N).

        The coding tables are built from the result, so it must be bit-identical on every machine.
        Use only arithmetic operators, the functions in `lic_zoo.portable`, and the NumPy functions
        that the docstring of that module allows.
        """


class Distribution(Component):
    """The distribution of an element of y around its predicted mean, such as a Gaussian.

        k = round(y − μ),  P(k) = F(k + ½; σ, θ) − F(k − ½; σ, θ)

    k is the symbol that is coded, μ and σ are the predicted mean and scale, and F is the cumulative
    distribution function (CDF) of the offset y − μ. θ stands for any extra parameters, such as a
    shape. If you declare them in `extra`, the library adds a small network that predicts them.

    A distribution defines `likelihood` for training and `cdf` for the coding tables, and the two
    must describe the same distribution. The library does the rest: it quantizes σ and θ, builds one
    coding table for each combination, and makes sure that the decoder chooses the same table as the
    encoder. The constructor receives only the component's options.

    Attributes:
        extra: One `Grid` for each extra parameter, which lists the values that the parameter is
            quantized to. A grid has `steps` values, and the product of those counts must be at most
            1024. Default: `()`.
    """

    extra: tuple[Grid, ...] = ()

    @abstractmethod
    def likelihood(self, offsets: Tensor, scale: Tensor, extra: Sequence[Tensor]) -> Tensor:
        """Return F(t + ½) − F(t − ½) for each offset t from the mean.

        `offsets`, `scale`, each tensor in `extra` and the result all have the same shape. The scale
        is at least `MIN_SCALE`, and each extra parameter lies within the range of its grid.
        """

    @abstractmethod
    def cdf(self, x: np.ndarray, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        """Return F(x). `x`, `scale`, each array in `extra` and the result all have the shape (N,).

        The coding tables are built from the result, so it must be bit-identical on every machine.
        Use only arithmetic operators, the functions in `lic_zoo.portable`, and the NumPy functions
        that the docstring of that module allows.
        """

    def reach(self, scale: np.ndarray, extra: Sequence[np.ndarray]) -> np.ndarray:
        """Return, for each scale, the largest |k| that its coding table should include.

        A symbol outside the table is coded with an escape, which costs about 24 extra bits. The
        default is 6.11 σ, which leaves out 1e-9 of a Gaussian's probability, so override this for a
        distribution with heavier tails. Like `cdf`, it must be bit-identical on every machine.
        """
        return scale * 6.11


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
