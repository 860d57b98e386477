"""A model's identity: the short hash by which a `.lic` file names the model that wrote it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xxhash
from torch import Tensor

from lic_zoo._bitstream.container import IDENTITY_BYTES
from lic_zoo._recipe.components import READS_RAW, option_defaults
from lic_zoo._recipe.migration import Defaults, frozen_values
from lic_zoo._recipe.schema import Recipe
from lic_zoo._registry import registry

_NOT_IN_WEIGHTS = ("refiner", "metric", "quantizer")


def decoding_fields(recipe: Recipe, stored: Defaults) -> list[Any]:
    """Return the parts of a recipe that affect decoding, for hashing.

    Options that equal their frozen values are omitted, so that adding an option to a component does
    not change existing identities. The frozen values of plugin components are in `stored`: they are
    their defaults at the time when the weights were first saved.
    """
    entropy = recipe.entropy_model
    span = recipe.lmbda if isinstance(recipe.lmbda, tuple) else None
    fields: list[Any] = [span, entropy.slices, entropy.checkerboard, entropy.distribution["type"]]
    for place, kind, node in recipe.nodes():
        if kind in _NOT_IN_WEIGHTS:
            continue
        current = option_defaults(registry.find(kind, node["type"]))
        component = f"{kind}:{node['type']}"
        defaults = current | stored.get(component, {}) | frozen_values(component)
        changed = {name: node[name] for name in current if node[name] != defaults[name]}
        already_listed = kind == "distribution" or (kind == "order" and entropy.order is None)
        if changed or not (already_listed or component == "prior:factorized"):
            fields.append([place, node["type"], changed])
    if entropy.spread == "measured" and not entropy.measured_by_default:
        fields.append(entropy.spread)
    if entropy.skip is not None and entropy.skipping != "lossy":
        fields.append(entropy.skipping)
    if recipe.rate_offset is not None:
        fields.append(["rate_offset", recipe.rate_offset])
    return fields


def same_network(first: Recipe, second: Recipe) -> bool:
    """Return True if the same weights would compute the same function under both recipes."""

    def facts(recipe: Recipe) -> list[Any]:
        entropy = recipe.entropy_model
        inputs = [node.get(READS_RAW) for node in entropy.contexts.values()]
        return [decoding_fields(recipe, {}), entropy.spread, inputs]

    return facts(first) == facts(second)


def identity(recipe: Recipe, weights: Mapping[str, Tensor], stored: Defaults) -> bytes:
    """Return the hash of a recipe's decoding fields and of the weights in float32."""
    digest = xxhash.xxh3_64(json.dumps(decoding_fields(recipe, stored), sort_keys=True).encode())
    for name in sorted(weights):
        array = weights[name].detach().to("cpu", torch.float32).numpy()
        # The weights are stored channels-last, so this order needs no copy.
        ordered = array.transpose(0, 2, 3, 1) if array.ndim == 4 else array
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(ordered, "<f4").data)
    return digest.digest()[:IDENTITY_BYTES]
