"""The blocks of DCAE's transform and hyperprior (arXiv:2504.00496)."""

from collections import OrderedDict

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo._layers.blocks import Blocks, conv
from lic_zoo._layers.gates import ConvolutionalGLU, layer_norm
from lic_zoo._layers.large_maps import in_strips
from lic_zoo._layers.winograd import Conv3x3
from lic_zoo.errors import RecipeError


def upsample(inputs: int, outputs: int, kernel: int) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(inputs, outputs, kernel, 2, kernel // 2, output_padding=1)


class _Bottleneck(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        half = max(channels // 2, 1)
        self.conv1 = conv(channels, half)
        self.conv2 = conv(half, half, 3)
        self.conv3 = conv(half, channels)

    def _residual(self, x: Tensor) -> Tensor:
        return self.conv3(self.conv2(self.conv1(x).relu_()).relu_()).add_(x)

    def forward(self, x: Tensor) -> Tensor:
        return in_strips(self._residual, x, 1)


def _bottlenecks(channels: int) -> list[tuple[str, nn.Module]]:
    return [(f"res{number}", _Bottleneck(channels)) for number in (1, 2, 3)]


def down(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        OrderedDict([("conv", conv(inputs, outputs, 5, 2)), *_bottlenecks(outputs)])
    )


def up(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        OrderedDict([*_bottlenecks(inputs), ("conv", upsample(inputs, outputs, 5))])
    )


class _WindowAttention(nn.Module):
    """Attention within square windows, with a learned bias for each relative position."""

    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        if channels % head_width:
            raise RecipeError(f"A width of {channels} cannot be split into heads of {head_width}.")
        self._heads = channels // head_width
        self.window, self.shift = window, shifted * window // 2
        self.qkv = conv(channels, 3 * channels)
        self.position = nn.Parameter(torch.empty(self._heads, 2 * window - 1, 2 * window - 1))
        self.project = conv(channels, channels)
        nn.init.uniform_(self.position, -0.03, 0.03)

    def _bias(self, rows: int, columns: int) -> Tensor:
        """Return the logits' bias for one window, or for every window if they are shifted."""
        side, device = self.window, self.position.device
        cells = torch.arange(side * side, device=device)
        row, column = cells // side, cells % side
        bias = self.position[
            None, :, row[:, None] - row + side - 1, column[:, None] - column + side - 1
        ]
        if not self.shift:
            return bias.contiguous()
        seams = torch.zeros(rows, columns, 1, side * side, side * side, device=device)
        for wrapped, last in ((row < self.shift, seams[-1]), (column < self.shift, seams[:, -1])):
            last.masked_fill_(wrapped[:, None] != wrapped, -torch.inf)
        return (seams.flatten(0, 1) + bias).contiguous()

    def forward(self, x: Tensor) -> Tensor:
        batch, channels, height, width = x.shape
        side, shift = self.window, self.shift
        rows, columns = height // side, width // side
        x = x.permute(0, 2, 3, 1)
        x = x.roll((-shift, -shift), (1, 2)) if shift else x
        windows = x.reshape(batch, rows, side, columns, side, channels).transpose(2, 3)
        windows = windows.reshape(batch, rows * columns, side * side, channels)
        qkv = self.qkv(windows.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        query, key, value = qkv.reshape(
            -1, side * side, 3, self._heads, channels // self._heads
        ).unbind(2)
        bias = self._bias(rows, columns).to(qkv.dtype)
        bias = bias.repeat(batch, 1, 1, 1) if shift and batch > 1 else bias
        heads = (part.transpose(1, 2) for part in (query, key, value))
        out = F.scaled_dot_product_attention(*heads, attn_mask=bias).transpose(1, 2)  # type: ignore[misc]
        out = out.reshape(batch, rows, columns, side, side, channels).transpose(2, 3)
        out = out.reshape(batch, height, width, channels)
        out = out.roll((shift, shift), (1, 2)) if shift else out
        return self.project(out.permute(0, 3, 1, 2))


class Shortcut(nn.Module):
    """branch + ρ ⊙ x: a residual connection with a learned scale on the shortcut."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(torch.ones(channels))

    def forward(self, branch: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(branch, x, self.scale[:, None, None])


class _Layer(nn.Module):
    def __init__(self, channels: int, head_width: int, window: int, shifted: bool) -> None:
        super().__init__()
        self.norm1, self.norm2 = layer_norm(channels), layer_norm(channels)
        self.attention = _WindowAttention(channels, head_width, window, shifted)
        self.glu = ConvolutionalGLU(channels)
        self.shortcut1, self.shortcut2 = Shortcut(channels), Shortcut(channels)

    def _attend(self, x: Tensor) -> Tensor:
        return self.shortcut1(self.attention(self.norm1(x)), x)

    def forward(self, x: Tensor) -> Tensor:
        if self.attention.shift:
            x = self._attend(x)
        else:
            x = in_strips(self._attend, x, 0, self.attention.window)
        return in_strips(lambda t: self.shortcut2(self.glu(self.norm2(t)), t), x, 1)


class Stage(nn.Module):
    """x + C3(layers(x)). Every second layer shifts its windows by half."""

    def __init__(
        self, channels: int, head_width: int, window: int, depth: int, precise: bool = True
    ) -> None:
        super().__init__()
        self.layers = Blocks(
            *(_Layer(channels, head_width, window, i % 2 == 1) for i in range(depth))
        )
        self.conv = Conv3x3(channels, channels, precise)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(self.layers(x)).add_(x)
