"""The probability models: `Prior` for the side latent z, and `Distribution` for the latent y."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lic_zoo._bitstream.table_choice import Grid
from lic_zoo.interfaces._component import Component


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
