"""A context model that carries one recurrent state through all the passes."""

import torch
from torch import Tensor, nn

from lic_zoo.interfaces import Context, Layout, View
from lic_zoo.layers import GatedBlock, conv, join
from lic_zoo.options import Width


class RecurrentContext(Context):
    """The context model of `lite`: a recurrent state that summarizes everything decoded so far.

        state ← Block(state + Conv1([ln(1 + |k|), v / (s + ½)])),  features = state

    The state is initialized from the hyperprior's features, and updated before each pass. v and k
    are the values and the symbols that the previous pass decoded, and s is the typical magnitude of
    each channel (`view.spreads`). Each pass has its own 1×1 convolution Conv1 and its own
    `GatedBlock`.

    Each update reads only the previous pass, so its cost does not grow with the number of finished
    slices. The context embeds the slices itself, and ignores the recipe's `embedding`.

    Shapes:
        v and k are (B, Cᵢ, H, W) if the previous pass belongs to slice i. The features are (B,
        `channels`, H, W).

    Args:
        channels: The channel count of the state.
    """

    reads_raw_slices = True

    def __init__(self, layout: Layout, *, channels: Width = 128) -> None:
        super().__init__()
        self._layout = layout
        self._channels = channels
        widths = [width for width in layout.slices for _ in range(layout.passes)]
        fits = layout.hyper_channels == channels
        self.start = nn.Identity() if fits else conv(layout.hyper_channels or 1, channels)
        self.embeddings = nn.ModuleList(conv(2 * width, channels) for width in widths[:-1])
        self.blocks = nn.ModuleList(GatedBlock(channels) for _ in widths)

    def width(self, index: int) -> int:
        return self._channels

    def forward(self, view: View) -> Tensor:
        number = view.index * self._layout.passes + view.pass_index
        if number == 0:
            constant = torch.ones_like(view.anchors[:, :1])
            source = view.hyper if self._layout.hyper_channels else constant
            state = self.start(source)
        else:
            state, mask = view.scratch[self]
            state = state + self.embeddings[number - 1](self._last_pass(view, mask))
        state = self.blocks[number](state, view.rate)
        view.scratch[self] = state, view.mask
        return state

    def _last_pass(self, view: View, mask: Tensor) -> Tensor:
        if view.pass_index:
            index, values, symbols = view.index, view.anchors, view.anchor_symbols
        else:
            index, values, symbols = view.index - 1, view.slices[-1], view.symbols[-1]
        return join(symbols.abs().log1p() * mask, values / (view.spreads[index] + 0.5) * mask)
