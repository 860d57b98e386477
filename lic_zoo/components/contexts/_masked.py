"""The masked-convolution context model of spatially autoregressive models."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Layout, SerialContext, View
from lic_zoo.layers import take


class _MaskedConv(nn.Conv2d):
    """A convolution that uses only the taps before the kernel's centre in raster order."""

    def forward(self, input: Tensor) -> Tensor:
        side = self.kernel_size[0]
        earlier = torch.arange(side * side, device=input.device).view(side, side) < side * side // 2
        return F.conv2d(input, self.weight * earlier, self.bias, padding=side // 2)

    def at(self, x: Tensor, positions: Tensor) -> Tensor:
        """Return the output at N positions, (B, C, N, 1), as one matrix product."""
        side, (batch, channels, _, width) = self.kernel_size[0], x.shape
        taps = torch.arange(side * side // 2, device=x.device)
        rows = positions[:, None] // width + (taps // side - side // 2)  # (N, taps)
        columns = positions[:, None] % width + (taps % side - side // 2)
        inside = ((rows >= 0) & (columns >= 0) & (columns < width)).flatten()
        neighbours = take(x, (rows * width + columns).flatten() * inside) * inside[:, None]
        inputs = neighbours.permute(0, 2, 3, 1).reshape(batch, len(positions), -1)
        matrix = self.weight.permute(0, 2, 3, 1).flatten(1)[:, : len(taps) * channels]
        return F.linear(inputs, matrix, self.bias)[:, :, None].permute(0, 3, 1, 2)


class MaskedContext(SerialContext):
    """A masked convolution over the rows above each position and the positions to its left.

        features = (M ⊙ W) ∗ ŷᵢ + b

    ŷᵢ is the current slice, ∗ is convolution, and W and b are the learned kernel and bias. The mask
    M is 1 at the taps before the kernel's centre in raster order, and 0 elsewhere. This context
    needs the order `wavefront`.

    From "Joint Autoregressive and Hierarchical Priors for Learned Image Compression", by David
    Minnen, Johannes Ballé and George Toderici: <https://arxiv.org/abs/1809.02736>.

    Shapes:
        ŷᵢ is (B, Cᵢ, H, W). The features are (B, 2Cᵢ, H, W).

    Args:
        kernel: The kernel size.
    """

    def __init__(self, layout: Layout, *, kernel: Literal[3, 5, 7] = 5) -> None:
        super().__init__()
        if layout.slope <= kernel // 2:
            raise RecipeError(
                f"A masked {kernel}×{kernel} kernel reads positions that are not decoded yet when "
                f"the slope is {layout.slope}. Set entropy_model.order.slope to {kernel // 2 + 1}."
            )
        self._slices = layout.slices
        self.networks = nn.ModuleList(
            _MaskedConv(width, 2 * width, kernel) for width in layout.slices
        )

    def width(self, index: int) -> int:
        return 2 * self._slices[index]

    def forward(self, view: View) -> Tensor:
        return self.networks[view.index](view.anchors)

    def forward_at(self, view: View) -> Tensor:
        network = self.networks[view.index]
        assert isinstance(network, _MaskedConv)
        return network.at(view.anchors, view.positions)
