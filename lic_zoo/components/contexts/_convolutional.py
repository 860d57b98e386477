"""Context models that are built from convolutions."""

from typing import Annotated, Literal

import torch
import torch.nn.functional as F
from pydantic import AfterValidator, Field
from torch import Tensor, nn

from lic_zoo.components.contexts._per_slice import PerSliceContext, gather_windows
from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import Context, Layout, SerialContext, View
from lic_zoo.layers import GatedBlock, PerPass, conv, join, put, stack, take
from lic_zoo.options import Depth, Width, Widths

Kernel = Literal[3, 5, 7]


def _odd(layers: int) -> int:
    if layers % 2 == 0:
        raise ValueError("It must be odd, so that the last layer reaches the non-anchors")
    return layers


class ChannelContext(PerSliceContext):
    """The channel-wise context model: convolutions over all earlier slices.

        features = f([ŷ₀ … ŷᵢ₋₁])

    ŷ₀ … ŷᵢ₋₁ are the decoded slices before the current slice i, and f is a stack of convolutions
    with GELU between them. Each slice except slice 0 has its own f.

    From "Channel-wise Autoregressive Entropy Models for Learned Image Compression", by David Minnen
    and Saurabh Singh: <https://arxiv.org/abs/2007.08739>.

    Shapes:
        The input is (B, C₀ + … + Cᵢ₋₁, H, W), where Cᵢ is the channel count of slice i. The
        features are (B, 4Cᵢ, H, W).

    Args:
        hidden: The channel counts of the hidden layers.
        kernel: The kernel size.
    """

    reads_raw_slices = False
    shared = True

    def __init__(self, layout: Layout, *, hidden: Widths = (192, 128), kernel: Kernel = 3) -> None:
        super().__init__(layout)

        def build(index: int, width: int) -> nn.Module:
            return stack([layout.before(index), *hidden, width], kernel)

        self.serve(range(1, len(layout.slices)), 4, build)

    def initialize_for_graft(self) -> None:
        # The centre tap carries the most information, which random kernels would dilute.
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                centre = layer.kernel_size[0] // 2
                orthogonal = nn.init.orthogonal_(torch.empty(layer.weight.shape[:2]), gain=1.2)
                layer.weight.mul_(0.5)[:, :, centre, centre] = orthogonal

    def forward(self, view: View) -> Tensor:
        return self.network(view)(join(*view.slices))


class _CheckerboardConv(nn.Conv2d):
    """A masked convolution that connects anchors only to non-anchors, and the other way round."""

    def forward(self, input: Tensor) -> Tensor:
        taps = torch.arange(self.kernel_size[0], device=input.device)
        crossing = (taps[:, None] + taps) % 2
        return F.conv2d(input, self.weight * crossing, self.bias, padding=len(taps) // 2)

    def forward_at(self, input: Tensor, positions: Tensor) -> Tensor:
        """Compute the output only at `positions`, for a quarter of the cost. It is 0 elsewhere."""
        crossing = slice(1, None, 2)  # In raster order, every second tap crosses the checkerboard.
        rows = input.permute(0, 2, 3, 1)
        windows = gather_windows(rows, positions, self.kernel_size[0], crossing).flatten(2)
        weight = self.weight.permute(0, 2, 3, 1).flatten(1, 2)[:, crossing].flatten(1)
        outputs = F.linear(windows, weight, self.bias)  # (B, N, C)
        return put(outputs.transpose(1, 2)[..., None], positions, input.shape[2:])


class StackedCheckerboardContext(PerSliceContext):
    """MLIC's local context model: a stack of checkerboard-masked convolutions over the anchors.

        features = M(GELU(M(GELU(M(anchors)))))

    `anchors` is the part of the current slice that earlier passes have decoded. Each M is a
    convolution whose kernel is masked to connect anchors with non-anchors. Odd layers therefore
    carry information from the anchors to the non-anchors, and even layers carry it back. If the
    order does not have exactly two passes, or has channel groups, the kernels are not masked. The
    context runs in every pass except the first.

    From "MLIC: Multi-Reference Entropy Model for Learned Image Compression", by Wei Jiang, Jiayu
    Yang, Yongqi Zhai, Peirong Ning, Feng Gao and Ronggang Wang: <https://arxiv.org/abs/2211.07273>.

    Shapes:
        `anchors` is (B, Cᵢ, H, W) for slice i. The features are (B, 2Cᵢ, H, W).

    Args:
        layers: The number of convolutions, which must be odd.
        kernel: The kernel size.
    """

    reads_raw_slices = False
    passes = (1,)

    def __init__(
        self,
        layout: Layout,
        *,
        layers: Annotated[int, Field(ge=1, le=15), AfterValidator(_odd)] = 3,
        kernel: Kernel = 5,
    ) -> None:
        super().__init__(layout)
        layer = _CheckerboardConv if (layout.passes, layout.groups) == (2, 1) else conv

        def build(index: int, width: int) -> nn.Module:
            network = nn.Sequential(layer(layout.slices[index], width, kernel))
            for _ in range(layers - 1):
                network.extend([nn.GELU(), layer(width, width, kernel)])
            return network

        self.serve(range(len(layout.slices)), 2, build)

    def forward(self, view: View) -> Tensor:
        return self.network(view)(view.anchors)


class CheckerboardContext(StackedCheckerboardContext):
    """The checkerboard context model: one masked convolution over the anchors.

        features = Conv(anchors)

    `anchors` is the part of the current slice that earlier passes have decoded. The context runs in
    every pass except the first.

    From "Checkerboard Context Model for Efficient Learned Image Compression", by Dailan He, Yaoyan
    Zheng, Baocheng Sun, Yan Wang and Hongwei Qin: <https://arxiv.org/abs/2103.15306>.

    Shapes:
        `anchors` is (B, Cᵢ, H, W) for slice i. The features are (B, 2Cᵢ, H, W).

    Args:
        kernel: The kernel size.
    """

    def __init__(self, layout: Layout, *, kernel: Kernel = 5) -> None:
        super().__init__(layout, layers=1, kernel=kernel)

    def forward(self, view: View) -> Tensor:
        layer = next(self.network(view).children())
        # A subclass might read the features at other positions.
        sparse = view.sparse and type(self) is CheckerboardContext
        if self.training and sparse and isinstance(layer, _CheckerboardConv):
            return layer.forward_at(view.anchors, view.positions)
        return super().forward(view)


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


class SpatialPriorContext(Context):
    """DCVC's spatial prior: a small adaptor for each pass, followed by one shared network.

        features = Blocks(Aᵢₚ([hyper, ŷ₀ … ŷᵢ₋₁, anchors, known]))

    `hyper` are the hyperprior's features, and ŷ₀ … ŷᵢ₋₁ are the earlier slices. `anchors` is the
    decoded part of the current slice i, and `known` marks the channel groups that are decoded at
    each position. The adaptor Aᵢₚ is a 1×1 convolution for pass p of slice i. Blocks is a sequence
    of `GatedBlock` layers that all passes and slices share. The context works with any order.

    From "Neural Video Compression with Diverse Contexts", by Jiahao Li, Bin Li and Yan Lu:
    <https://arxiv.org/abs/2302.14402>.

    Shapes:
        The inputs are (B, any, H, W). The features are (B, `channels`, H, W).

    Args:
        channels: The channel count of the shared network.
        depth: The number of gated blocks. Each has one depthwise 3×3 convolution.
    """

    reads_raw_slices = False

    def __init__(self, layout: Layout, *, channels: Width = 128, depth: Depth = 2) -> None:
        super().__init__()
        self._channels = channels

        def adaptor(index: int, pass_index: int) -> nn.Module:
            own = layout.slices[index] if pass_index else 0
            inputs = layout.hyper_channels + layout.before(index) + own + layout.groups
            return conv(inputs, channels)

        self.adaptors = PerPass(layout, adaptor)
        self.blocks = nn.ModuleList(GatedBlock(channels) for _ in range(depth))

    def width(self, index: int) -> int:
        return self._channels

    def forward(self, view: View) -> Tensor:
        own = [view.anchors] if view.pass_index else []
        known = view.known_groups.expand(len(view.hyper), -1, -1, -1)
        features = self.adaptors(view, join(view.hyper, *view.slices, *own, known))
        for block in self.blocks:
            features = block(features, view.rate)
        return features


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

    reads_spreads = True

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
