"""Shifted-window attention, as in the Swin Transformer, DCAE and TCM."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.layers._attention import attend
from lic_zoo.layers._blocks import Blocks, ConvolutionalGLU, LayerNorm2d, Shortcut, stack
from lic_zoo.layers._convolutions import conv
from lic_zoo.layers._cpu import can_use_kernels, in_strips


def _attention(query: Tensor, key: Tensor, value: Tensor, bias: Tensor) -> Tensor:
    if not (bias.requires_grad and can_use_kernels(query)):
        return attend(query, key, value, bias)
    # The fused CPU kernel has no gradient for the bias, and PyTorch's fallback is slower than this.
    logits = (query * query.shape[3] ** -0.5) @ key.transpose(2, 3)
    return (logits + bias).softmax(3) @ value


class _WindowAttention(nn.Module):
    """Attention within square windows, with a learned bias for each relative position."""

    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        if channels % head_width:
            raise RecipeError(
                f"{channels} channels cannot be split into attention heads of {head_width} "
                "channels. Make the channel count a multiple of the head width."
            )
        self._heads = channels // head_width
        self.window = window
        self.shift = window // 2 if shifted else 0
        self.qkv = conv(channels, 3 * channels)
        self.position = nn.Parameter(torch.empty(self._heads, 2 * window - 1, 2 * window - 1))
        self.project = conv(channels, channels)
        nn.init.uniform_(self.position, -0.03, 0.03)

    def _bias(self, columns: int, wrapped: bool) -> Tensor:
        """Return the attention bias for one window, or for a row of windows if they are shifted.

        In a shifted window that wraps around the border, pairs from opposite sides get −∞.
        """
        side, device = self.window, self.position.device
        cells = torch.arange(side * side, device=device)
        row, column = cells // side, cells % side
        bias = self.position[
            None, :, row[:, None] - row + side - 1, column[:, None] - column + side - 1
        ]
        if not self.shift:
            return bias.contiguous()
        is_last = torch.arange(columns, device=device)[:, None, None, None] == columns - 1
        beyond = column < self.shift
        seams = is_last & (beyond[:, None] != beyond)
        if wrapped:
            beyond = row < self.shift
            seams = seams | (beyond[:, None] != beyond)
        return torch.where(seams, -torch.inf, bias).contiguous()

    def forward(self, x: Tensor, wrapped: bool = False) -> Tensor:
        """Apply attention to whole rows of windows.

        This method does the horizontal shift, and the caller does the vertical shift. `wrapped` is
        True if `x` is the row of windows that joins the bottom of the feature map to its top.
        """
        if not (torch.jit.is_tracing() and self.shift and not wrapped):
            return self._attend(x, wrapped)
        # A traced graph cannot skip this call when `x` has no rows, so add a row of windows.
        return self._attend(F.pad(x, (0, 0, 0, self.window)), wrapped)[:, :, : -self.window]

    def _attend(self, x: Tensor, wrapped: bool) -> Tensor:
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
        # On a CPU, a single row of windows stays in the cache, and all rows reuse one bias.
        rows_per_call = 1 if can_use_kernels(x) else rows
        bias = self._bias(columns, wrapped).to(qkv.dtype)
        bias = bias.repeat(rows_per_call, 1, 1, 1) if shift and not can_use_kernels(x) else bias
        parts = []
        for query, key, value in qkv.split(columns, 1) if can_use_kernels(x) else [qkv]:
            attended = _attention(query, key, value, bias)
            attended = attended.transpose(1, 2)  # (windows, cells, heads, d)
            parts.append(
                attended.reshape(rows_per_call, columns, side, side, channels).transpose(1, 2)
            )
        out = torch.cat(parts).reshape(batch, height, width, channels)
        out = out.roll(shift, 2) if shift else out
        return self.project(out.permute(0, 3, 1, 2))


class _WindowLayer(nn.Module):
    """The attention half of a Swin layer: normalization, window attention and a shortcut."""

    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        self.norm1 = LayerNorm2d(channels)
        self.norm2 = LayerNorm2d(channels)
        self.attention = _WindowAttention(channels, head_width, window, shifted)

    def _attend(self, x: Tensor, wrapped: bool = False) -> Tensor:
        return x + self.attention(self.norm1(x), wrapped)

    def _attend_everywhere(self, x: Tensor) -> Tensor:
        side, shift = self.attention.window, self.attention.shift
        if shift:  # The half windows at the bottom and at the top together form one row of windows.
            ends = self._attend(torch.cat([x[:, :, -shift:], x[:, :, :shift]], 2), wrapped=True)
            inner = x[:, :, shift:-shift]
            middle = [in_strips(self._attend, inner, 0, side)] if inner.numel() else []
            return torch.cat([ends[:, :, shift:], *middle, ends[:, :, :shift]], 2)
        return in_strips(self._attend, x, 0, side)


class SwinBlock(_WindowLayer):
    """A Swin Transformer block, which keeps the shape (B, C, H, W).

        t = x + WindowAttention(LN(x)),  out = t + MLP(LN(t))

    LN is layer normalization. The MLP has one hidden layer of 4C channels, with GELU.

    Args:
        channels: The channel count C.
        head_width: The channel count of each attention head.
        window: The window size. H and W must be multiples of it.
        shifted: If True, the windows are shifted by half their size.
    """

    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__(channels, head_width, window, shifted)
        self.mlp = stack([channels, 4 * channels, channels], 1)

    def forward(self, x: Tensor) -> Tensor:
        return in_strips(lambda t: t + self.mlp(self.norm2(t)), self._attend_everywhere(x), 0)


class _GatedWindowLayer(_WindowLayer):
    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__(channels, head_width, window, shifted)
        self.glu = ConvolutionalGLU(channels)
        self.shortcut1 = Shortcut(channels)
        self.shortcut2 = Shortcut(channels)

    def _attend(self, x: Tensor, wrapped: bool = False) -> Tensor:
        return self.shortcut1(self.attention(self.norm1(x), wrapped), x)

    def forward(self, x: Tensor) -> Tensor:
        x = self._attend_everywhere(x)
        return in_strips(lambda t: self.shortcut2(self.glu(self.norm2(t)), t), x, 1)


class WindowStage(nn.Module):
    """A stage of DCAE's transforms, which keeps the shape (B, C, H, W).

        out = x + Conv3(layers(x))

    Conv3 is a 3×3 convolution. Each layer is window attention followed by a `ConvolutionalGLU`, and
    every second layer shifts its windows by half their size.

    Args:
        channels: The channel count C.
        head_width: The channel count of each attention head.
        window: The window size. H and W must be multiples of it.
        depth: The number of layers.
        precise: Set it to False in a transform, as `conv` explains.
    """

    def __init__(
        self, channels: int, head_width: int, window: int, depth: int, precise: bool = True
    ) -> None:
        super().__init__()
        self.layers = Blocks(
            *(_GatedWindowLayer(channels, head_width, window, i % 2 == 1) for i in range(depth))
        )
        self.conv = conv(channels, channels, 3, precise=precise)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(self.layers(x)) + x
