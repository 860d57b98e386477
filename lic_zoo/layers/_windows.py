"""Shifted-window attention, as DCAE's transform and hyperprior use it."""

import torch
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.layers._attention import attend
from lic_zoo.layers._blocks import Blocks
from lic_zoo.layers._convolutions import conv
from lic_zoo.layers._cpu.large_maps import add_, in_strips
from lic_zoo.layers._cpu.switch import fast_paths
from lic_zoo.layers._gates import ConvolutionalGLU, LayerNorm2d, Shortcut


def _attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    if not (bias.requires_grad and fast_paths(query)):
        return attend(query, key, value, bias)
    # The CPU's fused kernel has no gradient for a bias, and torch's stand-in makes more passes.
    logits = (query * query.shape[3] ** -0.5) @ key.transpose(2, 3)
    return (logits + bias).softmax(3) @ value


class _WindowAttention(nn.Module):
    """Attention within square windows, with a learned bias for each relative position."""

    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        if channels % head_width:
            raise RecipeError(f"A width of {channels} cannot be split into heads of {head_width}.")
        self._heads = channels // head_width
        self.window = window
        self.shift = window // 2 if shifted else 0
        self.qkv = conv(channels, 3 * channels)
        self.position = nn.Parameter(torch.empty(self._heads, 2 * window - 1, 2 * window - 1))
        self.project = conv(channels, channels)
        nn.init.uniform_(self.position, -0.03, 0.03)

    def _bias(self, columns: int, wrapped: bool) -> Tensor:
        """Return the logits' bias for one window, or for a row of windows if they are shifted."""
        side, device = self.window, self.position.device
        cells = torch.arange(side * side, device=device)
        row, column = cells // side, cells % side
        bias = self.position[
            None, :, row[:, None] - row + side - 1, column[:, None] - column + side - 1
        ]
        if not self.shift:
            return bias.contiguous()
        seams = torch.zeros(columns, 1, side * side, side * side, device=device)
        beyond = column < self.shift
        seams[-1].masked_fill_(beyond[:, None] != beyond, -torch.inf)
        if wrapped:
            beyond = row < self.shift
            seams.masked_fill_(beyond[:, None] != beyond, -torch.inf)
        return (seams + bias).contiguous()

    def forward(self, x: Tensor, wrapped: bool = False) -> Tensor:
        """Attend within whole rows of windows, which are shifted sideways here.

        `wrapped` says that `x` is one row, made of the bottom of a map and then its top.
        """
        batch, channels, height, width = x.shape
        side, shift = self.window, self.shift
        rows, columns = batch * height // side, width // side
        x = x.permute(0, 2, 3, 1)  # (B, H, W, C)
        x = x.roll(-shift, 2) if shift else x
        grid = x.reshape(rows, side, columns, side, channels).transpose(1, 2)
        windows = grid.reshape(1, rows * columns, side * side, channels)  # (1, windows, cells, C)
        qkv = self.qkv(windows.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)  # (1, windows, cells, 3C)
        qkv = qkv.reshape(rows * columns, side * side, 3, self._heads, -1)
        qkv = qkv.permute(2, 0, 3, 1, 4)  # (3, windows, heads, cells, d)
        together = 1 if fast_paths(x) else rows  # One row stays in the cache, and shares one bias.
        bias = self._bias(columns, wrapped).to(qkv.dtype)
        bias = bias.repeat(together, 1, 1, 1) if shift and together > 1 else bias
        parts = []
        for query, key, value in qkv.split(together * columns, 1):
            found = _attention(query, key, value, bias)
            found = found.transpose(1, 2)  # (windows, cells, heads, d)
            parts.append(found.reshape(together, columns, side, side, channels).transpose(1, 2))
        out = torch.cat(parts).reshape(batch, height, width, channels)
        out = out.roll(shift, 2) if shift else out
        return self.project(out.permute(0, 3, 1, 2))


class _Layer(nn.Module):
    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        self.norm1 = LayerNorm2d(channels)
        self.norm2 = LayerNorm2d(channels)
        self.attention = _WindowAttention(channels, head_width, window, shifted)
        self.glu = ConvolutionalGLU(channels)
        self.shortcut1 = Shortcut(channels)
        self.shortcut2 = Shortcut(channels)

    def _attend(self, x: Tensor, wrapped: bool = False) -> Tensor:
        return self.shortcut1(self.attention(self.norm1(x), wrapped), x)

    def forward(self, x: Tensor) -> Tensor:
        side, shift = self.attention.window, self.attention.shift
        if shift:  # The first and the last half-row of windows make one row between them.
            ends = self._attend(torch.cat([x[:, :, -shift:], x[:, :, :shift]], 2), wrapped=True)
            inner = x[:, :, shift:-shift]
            middle = [in_strips(self._attend, inner, 0, side)] if inner.numel() else []
            x = torch.cat([ends[:, :, shift:], *middle, ends[:, :, :shift]], 2)
        else:
            x = in_strips(self._attend, x, 0, side)
        return in_strips(lambda t: self.shortcut2(self.glu(self.norm2(t)), t), x, 1)


class WindowStage(nn.Module):
    """x + C3(layers(x)), where a layer is window attention and then a `ConvolutionalGLU`.

    Every second layer shifts its windows by half. The sides of x are multiples of the window's.

    Args:
        channels: The width of x.
        head_width: The width of an attention head.
        window: The side of a window.
        depth: The number of layers.
        precise: As for `conv`.
    """

    def __init__(
        self, channels: int, head_width: int, window: int, depth: int, precise: bool = True
    ) -> None:
        super().__init__()
        self.layers = Blocks(
            *(_Layer(channels, head_width, window, i % 2 == 1) for i in range(depth))
        )
        self.conv = conv(channels, channels, 3, precise=precise)

    def forward(self, x: Tensor) -> Tensor:
        return add_(self.conv(self.layers(x)), x)
