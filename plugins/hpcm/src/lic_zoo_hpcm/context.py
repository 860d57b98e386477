"""HPCM's progressive context model, whose state moves from the coarse grid to the fine grid."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, View
from lic_zoo.layers import Blocks, conv, join
from lic_zoo.options import Depth, Heads
from lic_zoo_hpcm.blocks import depthwise_blocks
from lic_zoo_hpcm.grids import COARSE, FINE, GRID_OF_PASS, GROUPS, lift, merge, subsample

_WINDOWS = 8, 8, 4  # The attention window sizes on the fine, middle and coarse grids.


class _Network(nn.Module):
    """Two sequences of depthwise blocks, with a per-channel gain between them."""

    def __init__(self, inputs: int, outputs: int, depths: tuple[int, int]) -> None:
        super().__init__()
        self.before = Blocks(*depthwise_blocks(inputs, depths[0]))
        self.after = Blocks(*depthwise_blocks(inputs, depths[1]), conv(inputs, outputs))

    def forward(self, x: Tensor, gain: Tensor) -> Tensor:
        return self.after(self.before(x) * gain)


class _Fusion(nn.Module):
    """Computes the next state from the features ψ and the state S.

    The result is a 1×1 convolution of ψ, plus window attention with queries from ψ, and keys and
    values from S.
    """

    def __init__(self, channels: int, heads: int, window: int) -> None:
        super().__init__()
        self._heads, self._window = heads, window
        self.queries, self.keys = conv(channels, channels), conv(channels, channels)
        self.values, self.shortcut = conv(channels, channels), conv(channels, channels)

    def _in_windows(self, x: Tensor) -> Tensor:
        """Reshape (B, C, H, W) to (windows, heads, positions in a window, C / heads)."""
        side = self._window
        grid = x.permute(0, 2, 3, 1).unflatten(2, (-1, side)).unflatten(1, (-1, side))
        cells = grid.transpose(2, 3).reshape(-1, side * side, x.shape[1])
        return cells.unflatten(2, (self._heads, -1)).transpose(1, 2)

    def forward(self, features: Tensor, state: Tensor) -> Tensor:
        inputs = self.queries(features), self.keys(state), self.values(state)
        found = F.scaled_dot_product_attention(*map(self._in_windows, inputs)).transpose(1, 2)
        (batch, channels, height, width), side = state.shape, self._window
        grid = found.reshape(batch, height // side, width // side, side, side, channels)
        found = grid.transpose(2, 3).reshape(batch, height, width, channels).permute(0, 3, 1, 2)
        return found + self.shortcut(features)


class ProgressiveContext(Context):
    """HPCM's context model, which carries a state through the passes of the order `hierarchical`.

        ψ = Net(Conv1([S, ŷ])),  S ← Attention(ψ, S),  features = ψ

    S is the state, ŷ is the part of the latent that is decoded so far, and Conv1 is a 1×1
    convolution for each pass. Net is a sequence of depthwise blocks, with a learned gain for each
    pass and channel partway through. Each pass is computed on its own grid, which `grids.py`
    defines. The coarse and the middle grid share one Net, and the fine grid has another.

    S starts as the hyperprior's features, and pass 0 uses ψ = S. When the passes move to a larger
    grid, the new positions of S are filled with the hyperprior's features.

    Shapes:
        ŷ is (B, C, H, W). The hyperprior's features and the result are (B, 2C, H, W).

    Args:
        coarse_depths: The number of blocks before and after the gain, on the coarse and middle
            grids.
        fine_depths: The number of blocks before and after the gain, on the fine grid.
        heads: The number of attention heads.
    """

    reads_spreads = False
    passes = tuple(range(len(GRID_OF_PASS)))

    def __init__(
        self,
        layout: Layout,
        *,
        coarse_depths: tuple[Depth, Depth] = (2, 1),
        fine_depths: tuple[Depth, Depth] = (3, 2),
        heads: Heads = 32,
    ) -> None:
        super().__init__()
        self._channels = channels = layout.slices[0]
        found = len(layout.slices), layout.passes, layout.groups, layout.hyper_channels
        if found != (1, len(self.passes), GROUPS, 2 * channels) or channels < GROUPS:
            raise RecipeError(
                "The context 'progressive' needs the order 'hierarchical', one slice of at least 8 "
                "channels, and a hyperprior with twice as many feature channels as y, such as "
                "'hpcm'."
            )
        if 2 * channels % heads:
            raise RecipeError(f"{2 * channels} channels cannot be split into {heads} heads.")
        state, inputs, later = 2 * channels, 3 * channels, self.passes[1:]
        self.adaptors = nn.ModuleList(conv(inputs, inputs) for _ in later)
        self.gains = nn.ParameterList(torch.ones(1, inputs, 1, 1) for _ in later)
        self.coarse = _Network(inputs, state, coarse_depths)
        self.fine = _Network(inputs, state, fine_depths)
        self.fusions = nn.ModuleList(_Fusion(state, heads, window) for window in _WINDOWS)
        self.merges = nn.ModuleList(conv(state, state) for _ in range(COARSE))

    def width(self, index: int) -> int:
        return 2 * self._channels

    def forward(self, view: View) -> Tensor:
        number, channels = view.pass_index, self._channels
        grid = GRID_OF_PASS[number]
        if number == 0:
            view.scratch[self] = subsample(view.hyper, grid, channels)
            return view.hyper
        state = view.scratch[self]
        if grid != GRID_OF_PASS[number - 1]:
            state = self.merges[grid](merge(state, view.hyper, grid, channels))
        inputs = self.adaptors[number - 1](join(state, subsample(view.anchors, grid, channels)))
        features = (self.fine if grid == FINE else self.coarse)(inputs, self.gains[number - 1])
        if number < self.passes[-1]:
            view.scratch[self] = self.fusions[grid](features, state)
        return lift(features, grid, channels)
