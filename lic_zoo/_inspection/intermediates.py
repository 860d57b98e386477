"""Running a model and recording its intermediate tensors, for `Model.inspect`."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lic_zoo._compression.mode import coding_mode
from lic_zoo._network.network import Network
from lic_zoo._network.passes import Watch, checked_masks

BySlice = dict[str, dict[int, Tensor]]


@dataclass(frozen=True)
class Trace:
    """The intermediate tensors of a model for one batch, as returned by `Model.inspect`.

    Tensors of the latent have the shape (B, C, H, W), where H and W are the latent's size for the
    padded image. `attention`, `entries` and `channel_weights` are empty unless `at` is passed to
    `Model.inspect`. Index them by a context model's label and then by the slice, as in
    `trace.attention["local"][0]`.

    Attributes:
        x_hat: The decoded images, not clamped to [0, 1].
        y: The latent from the analysis transform.
        y_hat: The decoded latent.
        means: The predicted mean of each element, which is subtracted before quantization.
        scales: The predicted scale of each element, or None if y has a factorized prior.
        symbols: The quantized differences from the means. They are integers unless the quantizer
            uses a trellis.
        bits: The estimated number of bits for each element of y.
        slices: The number of channels in each slice.
        side_bits: The estimated number of bits for z in each image, with the shape (B,).
        skipped: True for the elements that are not coded.
        attention: The attention weights of the position `at`, averaged over the heads, with the
            shape (B, H, W). If a context model computes nothing for that position, these are the
            weights of the nearest position that it does compute.
        entries: The mean attention weight of each of a dictionary's N entries, with the shape (B,
            N).
        channel_weights: The mean weight that the `reweighting` wrapper gives each channel, with the
            shape (B, C).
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


def _probe_results(watch: Watch | None, key: str, own_pass: int) -> BySlice:
    """Return what the probes recorded under `key`, by context label and slice.

    If several passes recorded a value, prefer `own_pass`, the pass that codes the probed position.
    """
    result: BySlice = {}
    for (label, index, number), probe in (watch.probes if watch else {}).items():
        if key in probe.found and (number == own_pass or index not in result.get(label, {})):
            result.setdefault(label, {})[index] = probe.found[key]
    return result


def trace(network: Network, x: Tensor, rate: Tensor, at: tuple[int, int] | None) -> Trace:
    """Run the network as the encoder would. `at` is the (row, column) of a pixel to probe."""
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
            attention=_probe_results(watch, "attention", own_pass),
            entries=_probe_results(watch, "entries", own_pass),
            channel_weights=_probe_results(watch, "channels", own_pass),
        )
