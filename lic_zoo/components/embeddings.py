"""Embeddings, which convert a decoded slice to the features that context models read."""

from torch import Tensor, nn

from lic_zoo.interfaces import Embedding, Layout, View
from lic_zoo.layers import conv, join
from lic_zoo.options import Width

__all__ = ["MagnitudeEmbedding"]


class MagnitudeEmbedding(Embedding):
    """Embeds the magnitudes and the normalized values of a slice in a fixed number of channels.

        features = Conv1([ln(1 + |k|), ŷᵢ / (s + ½), rate / 2])

    ŷᵢ is the decoded part of the slice, and k are its symbols. s is the typical magnitude of each
    channel (`view.spreads`), `rate` is the rate setting, and Conv1 is a 1×1 convolution.

    The channels of a latent can differ a hundredfold in magnitude, and the best predictor of an
    element's scale is the magnitude of its neighbours. A context model that reads the raw values
    needs thousands of training steps to learn both facts.

    Shapes:
        The slice is (B, Cᵢ, H, W). The features are (B, `channels`, H, W).

    Args:
        channels: The channel count of the features, which is the same for every slice.
    """

    reads_spreads = True

    def __init__(self, layout: Layout, *, channels: Width = 32) -> None:
        super().__init__()
        self._channels = channels
        # With a single pass, no context ever reads the last slice, so it needs no layer.
        read = layout.slices if layout.passes > 1 else layout.slices[:-1]
        self.layers = nn.ModuleList(conv(2 * width + 1, channels) for width in read)

    def width(self, index: int) -> int:
        return self._channels

    def forward(self, view: View) -> Tensor:
        magnitudes = view.anchor_symbols.abs().log1p()
        values = view.anchors / (view.spreads[view.index] + 0.5)
        rate = (view.rate / 2).view(-1, 1, 1, 1).expand_as(values[:, :1])
        return self.layers[view.index](join(magnitudes, values, rate))
