"""The few bytes by which a `.lic` file names its model."""

import json
from collections.abc import Mapping
from typing import Any

import torch
import xxhash
from torch import Tensor

from lic_zoo._bitstream.container import IDENTITY_BYTES
from lic_zoo._recipe.frozen import FROZEN, Defaults
from lic_zoo._recipe.schema import Recipe, as_node, option_defaults
from lic_zoo._registry import registry

_NOT_IN_WEIGHTS = ("refiner", "metric", "quantizer")


def decoding_fields(recipe: Recipe, stored: Defaults) -> list[Any]:
    """Return what affects decoding. Frozen values are left out, so new options keep identities.

    `stored` holds the defaults that plugins had when the weights were first saved.
    """
    entropy = recipe.entropy_model
    span = recipe.lmbda if isinstance(recipe.lmbda, tuple) else None
    distribution = as_node(entropy.distribution)["type"]
    fields: list[Any] = [span, entropy.slices, entropy.checkerboard, distribution]
    for place, kind, node in recipe.nodes():
        if kind in _NOT_IN_WEIGHTS:
            continue
        current = option_defaults(registry.find(kind, node["type"]))
        component = f"{kind}:{node['type']}"
        defaults = current | FROZEN.get(component, stored.get(component, {}))
        changed = {name: node[name] for name in current if node[name] != defaults[name]}
        named_above = kind == "distribution" or (kind == "order" and entropy.order is None)
        if changed or not (named_above or component == "prior:factorized"):
            fields.append([place, node["type"], changed])
    if entropy.spread == "measured":
        fields.append(entropy.spread)
    if entropy.skip is not None and entropy.skipping != "lossy":
        fields.append(entropy.skipping)
    if recipe.rate_offset is not None:
        fields.append(["rate_offset", recipe.rate_offset])
    return fields


def same_network(first: Recipe, second: Recipe) -> bool:
    """Return True if weights that fit both recipes compute the same function under both."""
    one, other = (
        (decoding_fields(recipe, {}), recipe.entropy_model.legacy) for recipe in (first, second)
    )
    return one == other


def identity(recipe: Recipe, weights: Mapping[str, Tensor], stored: Defaults) -> bytes:
    digest = xxhash.xxh3_64(json.dumps(decoding_fields(recipe, stored), sort_keys=True).encode())
    for name in sorted(weights):
        tensor = weights[name].detach().to("cpu", torch.float32)
        # Channels last is how the weights lie in memory, so this copies nothing.
        ordered = tensor.permute(0, 2, 3, 1) if tensor.ndim == 4 else tensor
        digest.update(name.encode())
        digest.update(ordered.reshape(-1).numpy().astype("<f4", order="C", copy=False).data)
    return digest.digest()[:IDENTITY_BYTES]
