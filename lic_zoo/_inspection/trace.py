"""Looking inside a model."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.network import Network
from lic_zoo._network.passes import checked_masks
from lic_zoo._network.state import Watch

BySlice = dict[str, dict[int, Tensor]]


@dataclass(frozen=True)
class Trace:
    """What a model does with a batch. The latent's tensors are (B, C, H, W), with any padding.

    The last three attributes are filled only if a position is given. Each maps a context's label
    to its slices, and those to a tensor.

    Attributes:
        x_hat: The decoded pictures, not clamped.
        y: The latent.
        y_hat: The decoded latent.
        means: What each symbol is counted from.
        scales: Each element's scale, or None under a factorised prior.
        symbols: The quantized offsets from the means. They are whole numbers unless the quantizer
            uses a trellis.
        bits: The estimated cost of each element of y.
        slices: The width of each slice.
        side_bits: The estimated cost of z for each picture, (B,).
        skipped: True for the elements that are not coded.
        attention: Where the position attends, (B, H, W), as a mean over the heads. A context that
            does not serve that position shows the nearest one that it does.
        entries: The mean use of each of a dictionary's entries, (B, N).
        channel_weights: The mean weight that reweighting gives each channel, (B, C).
    """

    x_hat: Tensor
    y: Tensor
    y_hat: Tensor
    means: Tensor
    scales: Tensor | None
    symbols: Tensor
    bits: Tensor
    slices: tuple[int, ...]
    side_bits: Tensor
    skipped: Tensor
    attention: BySlice = field(default_factory=dict)
    entries: BySlice = field(default_factory=dict)
    channel_weights: BySlice = field(default_factory=dict)


def _shown(watch: Watch | None, key: str, own_pass: int) -> BySlice:
    """Return one kind of finding. Of several passes, that of the position itself wins."""
    result: BySlice = {}
    for (label, index, number), probe in (watch.probes if watch else {}).items():
        if key in probe.found and (number == own_pass or index not in result.get(label, {})):
            result.setdefault(label, {})[index] = probe.found[key]
    return result


def trace(network: Network, x: Tensor, rate: Tensor, at: tuple[int, int] | None) -> Trace:
    model, stride = network.entropy_model, network.transform.stride
    watch = None if at is None else Watch((at[0] // stride, at[1] // stride))
    with coding_mode(network):
        x_hat, y_hat, estimate = network.run(x, rate, watch=watch)
        y = estimate.latents.y
        costs = {name: -p.log2() for name, p in estimate.likelihoods().items()}
        skipped = estimate.skipped()
        own_pass = 0
        if watch is not None:
            masks = checked_masks(model.order, model.layout.groups, (y.shape[2], y.shape[3]))
            own_pass = int(masks[:, 0, watch.position[0], watch.position[1]].int().argmax())
        return Trace(
            x_hat=x_hat,
            y=y,
            y_hat=y_hat,
            means=estimate.means(),
            scales=estimate.scales() if model.head else None,
            symbols=estimate.symbols(),
            bits=costs["y"],
            slices=model.layout.slices,
            side_bits=costs["z"].sum((1, 2, 3)) if "z" in costs else y.new_zeros(len(y)),
            skipped=torch.zeros_like(y, dtype=torch.bool) if skipped is None else skipped,
            attention=_shown(watch, "attention", own_pass),
            entries=_shown(watch, "entries", own_pass),
            channel_weights=_shown(watch, "channels", own_pass),
        )
