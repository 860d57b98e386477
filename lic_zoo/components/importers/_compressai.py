"""Loads the checkpoints of the six models in CompressAI's zoo."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lic_zoo.components.importers._renaming import KeyMap, Rules
from lic_zoo.interfaces import Imported, Importer

_RULES: Rules = (
    ("g_a", "transform.analysis"),
    ("g_s", "transform.synthesis"),
    ("h_a", "entropy_model.hyperprior.analysis"),
    ("h_s", "entropy_model.hyperprior.synthesis"),
    ("context_prediction", "entropy_model.contexts.spatial_.context.networks.0"),
    ("entropy_parameters", "entropy_model.head.networks.0.0"),
)
_PARTS = {*dict(_RULES), "entropy_bottleneck", "gaussian_conditional"}
_FIRST_HEAD_WEIGHT = "entropy_parameters.0.weight"
_SERIAL_KEYS = ("context_prediction.weight", _FIRST_HEAD_WEIGHT, "entropy_parameters.2.weight")
_MASK = "context_prediction.mask"


def _has_kernels(tensors: Mapping[str, Tensor], *names: str) -> bool:
    return all(name in tensors and tensors[name].ndim == 4 for name in names)


def _has_raster_mask(tensors: Mapping[str, Tensor]) -> bool:
    """Return False for a checkerboard model, which has the same keys but a different mask."""
    mask = tensors.get(_MASK)
    if mask is None or mask.ndim != 4:
        return mask is None
    taps = mask.flatten(2) != 0
    return bool((taps == (torch.arange(taps.shape[2]) < taps.shape[2] // 2)).all())


def _import_serial(recipe: dict[str, Any], tensors: Mapping[str, Tensor], rules: Rules) -> Imported:
    context, first, second = (tensors[name] for name in _SERIAL_KEYS)
    side = context.shape[2]
    recipe["entropy_model"] = {
        "hyperprior": {"channels": len(tensors["h_a.0.weight"])},
        "order": {"slope": side // 2 + 1},
        "contexts": {"spatial": {"kernel": side}},
        "parameters": {"hidden": [len(first), len(second)]},
    }
    # CompressAI concatenates [hyperprior, context], and lic_zoo [context, hyperprior].
    reordered = {**tensors, _FIRST_HEAD_WEIGHT: first.roll(len(context), 1)}
    return KeyMap(rules, ignored=_MASK).imported(recipe, reordered)


def _import_cheng(tensors: Mapping[str, Tensor]) -> Imported:
    attention = "g_s.0.conv_a.0.conv.0.weight" in tensors
    width = len(tensors["g_a.0.conv1.weight"])
    recipe = {
        "extends": "cheng2020-attn" if attention else "cheng2020-anchor",
        "transform": {"channels": width, "latent_channels": width},
    }
    upsampling = [
        (f"g_s.{block}.{theirs}", f"transform.synthesis.{block}.{ours}")
        for block in ((2, 4, 7) if attention else (1, 3, 5))
        for theirs, ours in KeyMap.UPSAMPLING_BLOCK
    ]
    # The published checkpoints use the key `downsample`, and later CompressAI releases use `skip`.
    return _import_serial(recipe, tensors, (*upsampling, *_RULES, ("downsample", "skip")))


class CompressAIImporter(Importer):
    """Loads CompressAI's two `bmshj2018`, two `mbt2018` and two `cheng2020` models.

    It accepts any channel counts, and the state-dict keys of every CompressAI release.

    From "CompressAI: a PyTorch Library and Evaluation Platform for End-to-End Compression
    Research", by Jean Bégaint, Fabien Racapé, Simon Feltman and Akshay Pushparaja:
    <https://arxiv.org/abs/2011.03029>.
    """

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        parts = {name.partition(".")[0] for name in tensors}
        serial = _has_kernels(tensors, *_SERIAL_KEYS, "h_a.0.weight")
        if not parts <= _PARTS or not _has_raster_mask(tensors):
            return None
        if serial and _has_kernels(tensors, "g_a.0.conv1.weight"):
            return _import_cheng(tensors)
        if "g_a.1.gamma" not in tensors or not _has_kernels(
            tensors, "g_a.0.weight", "g_a.6.weight"
        ):
            return None
        first, last = tensors["g_a.0.weight"], tensors["g_a.6.weight"]
        transform = {
            "channels": len(first),
            "latent_channels": len(last),
            "picture_channels": first.shape[1],
        }
        if serial:
            return _import_serial({"extends": "mbt2018", "transform": transform}, tensors, _RULES)
        if "h_s" not in parts:
            recipe = {"extends": "bmshj2018-factorized", "transform": transform}
            return KeyMap(_RULES, prior="y").imported(recipe, tensors)
        means = len(tensors.get("h_s.4.weight", ())) == 2 * len(last)
        hyperprior = {"channels": len(tensors.get("h_a.0.weight", first))}
        return KeyMap(_RULES).imported(
            {
                "extends": "mbt2018-mean" if means else "bmshj2018-hyperprior",
                "transform": transform,
                "entropy_model": {"hyperprior": hyperprior},
            },
            tensors,
        )
