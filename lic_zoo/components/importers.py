"""Importers, which load the checkpoints of other projects by renaming their keys."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from lic_zoo.interfaces import Imported, Importer

__all__ = ["CompressAIImporter", "DCAEImporter", "KeyMap", "MLICPlusPlusImporter"]

Rules = tuple[tuple[str, str], ...]
"""Pairs (original, replacement) of key segments, as described in `KeyMap`."""

_PRIOR: Rules = (
    ("_matrix#", "matrices.#"),
    ("_bias#", "biases.#"),
    ("_factor#", "factors.#"),
    # Other CompressAI releases use these keys, or the same keys as lic_zoo.
    ("_matrices", "matrices"),
    ("_biases", "biases"),
    ("_factors", "factors"),
)

# Coding tables and constants, which lic_zoo computes itself.
_DERIVED = re.compile(
    r"gaussian_conditional\.(_offset|_quantized_cdf|_cdf_length|scale_table|scale_bound|\w+\.bound)"
    r"|entropy_bottleneck\.(_offset|_quantized_cdf|_cdf_length|target|likelihood_lower_bound\.bound)"
    r"|.*\.relative_position_index"
)


@functools.cache
def _compiled(rules: Rules) -> list[tuple[re.Pattern[str], str]]:
    return [(re.compile(re.escape(a).replace(r"\#", r"(\d+)") + r"(?:\.|$)"), b) for a, b in rules]


def _translate(name: str, rules: Rules) -> str:
    """Rewrite a key from left to right. A segment that no rule matches stays as it is."""
    parts = []
    while name:
        for pattern, target in _compiled(rules):
            if match := pattern.match(name):
                parts.append(target.replace("#", "{}").format(*match.groups()))
                name = name[match.end() :]
                break
        else:
            segment, _, name = name.partition(".")
            parts.append(segment)
    return ".".join(parts)


@dataclass(frozen=True)
class KeyMap:
    """Renames the state-dict keys of another project's checkpoint. Use it in an `Importer`.

    The keys of CompressAI's `EntropyBottleneck`, from any release, are renamed without a rule.
    CompressAI's coding tables are dropped.

    Attributes:
        rules: Pairs (original, replacement) of dot-separated key segments, such as `("lrp.#",
            "networks.#.0")`, where `#` matches a number. A key is rewritten from left to right. At
            each segment the first matching rule applies, and a segment that no rule matches is
            kept.
        prior: The latent that the checkpoint's `entropy_bottleneck` codes, `z` or `y`.
        ignored: A regular expression for other keys to drop, such as constant buffers.
        UPSAMPLING_BLOCK: The rules that convert CompressAI's `ResidualBlockUpsample` to
            `layers.ResampleBlock`.
    """

    UPSAMPLING_BLOCK: ClassVar[Rules] = (
        ("subpel_conv", "conv1"),
        ("conv", "conv2"),
        ("igdn", "gdn"),
        ("upsample", "skip"),
    )

    rules: Rules
    prior: str = "z"
    ignored: str = ""

    def imported(self, recipe: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Imported:
        """Return `recipe` with the renamed tensors. Linear layers become 1×1 convolutions."""
        rules = (*self.rules, ("entropy_bottleneck", f"entropy_model.priors.{self.prior}"), *_PRIOR)
        backwards = tuple((ours, theirs) for theirs, ours in rules)
        renamed = {}
        originals = {}
        for name, tensor in tensors.items():
            if not (_DERIVED.fullmatch(name) or re.fullmatch(self.ignored, name)):
                ours = _translate(name, rules)
                is_linear = tensor.ndim == 2 and name.endswith(".weight")
                renamed[ours] = tensor[:, :, None, None] if is_linear else tensor
                originals[ours] = name
        return Imported(
            recipe, renamed, lambda ours: originals.get(ours) or _translate(ours, backwards)
        )


def _upsampling(synthesis: str, blocks: tuple[int, ...]) -> Rules:
    """Return the rules for the blocks of a synthesis that are a `ResidualBlockUpsample`."""
    return tuple(
        (f"{synthesis}.{block}.{theirs}", f"transform.synthesis.{block}.{ours}")
        for block in blocks
        for theirs, ours in KeyMap.UPSAMPLING_BLOCK
    )


_COMPRESSAI: Rules = (
    ("g_a", "transform.analysis"),
    ("g_s", "transform.synthesis"),
    ("h_a", "entropy_model.hyperprior.analysis"),
    ("h_s", "entropy_model.hyperprior.synthesis"),
    ("context_prediction", "entropy_model.contexts.spatial_.context.networks.0"),
    ("entropy_parameters", "entropy_model.head.networks.0.0"),
)
_COMPRESSAI_PARTS = {*dict(_COMPRESSAI), "entropy_bottleneck", "gaussian_conditional"}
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
    upsampling = _upsampling("g_s", (2, 4, 7) if attention else (1, 3, 5))
    # The published checkpoints use the key `downsample`, and later CompressAI releases use `skip`.
    return _import_serial(recipe, tensors, (*upsampling, *_COMPRESSAI, ("downsample", "skip")))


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
        if not parts <= _COMPRESSAI_PARTS or not _has_raster_mask(tensors):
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
            return _import_serial(
                {"extends": "mbt2018", "transform": transform}, tensors, _COMPRESSAI
            )
        if "h_s" not in parts:
            recipe = {"extends": "bmshj2018-factorized", "transform": transform}
            return KeyMap(_COMPRESSAI, prior="y").imported(recipe, tensors)
        means = len(tensors.get("h_s.4.weight", ())) == 2 * len(last)
        hyperprior = {"channels": len(tensors.get("h_a.0.weight", first))}
        return KeyMap(_COMPRESSAI).imported(
            {
                "extends": "mbt2018-mean" if means else "bmshj2018-hyperprior",
                "transform": transform,
                "entropy_model": {"hyperprior": hyperprior},
            },
            tensors,
        )


_DICTIONARY = "entropy_model.contexts.dictionary_.context"

_DCAE_LOOKUP = {
    "x_trans": "stem",
    "ln_scale": "aggregation.norm",
    "msa.s": "aggregation.stem",
    "msa.dense.conv_layers.#.1.in_trans": "aggregation.units.#.0",
    "msa.dense.conv_layers.#.1.dw_conv": "aggregation.units.#.2",
    "msa.dense.conv_layers.#.1.out_trans": "aggregation.units.#.4",
    "msa.dense.proj": "aggregation.project",
    "msa.spatial_atte.conv1": "aggregation.gate",
    "res_scale_1": "aggregation.shortcut",
    "lnx": "query_norm",
    "q_trans": "queries",
    "dict_ln": "entry_norm",
    "k": "keys",
    "scale": "sharpness",
    "ln_mlp": "glu_norm",
    "output_trans.0": "head",
}

_DCAE: Rules = (
    ("g_a", "transform.analysis"),
    ("g_s", "transform.synthesis"),
    ("h_a", "entropy_model.hyperprior.analysis"),
    ("h_z_s1", "entropy_model.hyperprior.branches.0"),
    ("h_z_s2", "entropy_model.hyperprior.branches.1"),
    ("dt", f"{_DICTIONARY}.dictionary"),
    *(
        (f"dt_cross_attention.#.{a}", f"{_DICTIONARY}.networks.#.{b}")
        for a, b in _DCAE_LOOKUP.items()
    ),
    ("dt_cross_attention", f"{_DICTIONARY}.networks"),
    ("cc_mean_transforms.#", "entropy_model.head.means.#.0"),
    ("cc_scale_transforms.#", "entropy_model.head.scales.#.0"),
    ("lrp_transforms.#", "entropy_model.residual.networks.#.0"),
    ("ln#", "norm#"),
    ("res_scale_#", "shortcut#"),
    ("msa", "attention"),
    ("embedding_layer", "qkv"),
    ("relative_position_params", "position"),
    ("linear", "project"),
    ("mlp.fc1", "glu.expand"),
    ("mlp.dwconv.dwconv", "glu.spatial"),
    ("mlp.fc2", "glu.project"),
)


class DCAEImporter(Importer):
    """Loads the checkpoints that the authors of DCAE publish.

    From "Learned Image Compression with Dictionary-based Entropy Model", by Jingbo Lu, Leheng
    Zhang, Xingyu Zhou, Mu Li, Wen Li and Shuhang Gu: <https://arxiv.org/abs/2504.00496>.
    """

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        if not any(name.startswith("dt_cross_attention.") for name in tensors):
            return None
        return KeyMap(_DCAE).imported({"extends": "dcae"}, tensors)


def _context(label: str) -> str:
    return f"entropy_model.contexts.{label}_.context.networks.#"


_MLIC: Rules = (
    ("g_a.analysis_transform", "transform.analysis"),
    *_upsampling("g_s.synthesis_transform", (1, 3, 5)),
    ("g_s.synthesis_transform", "transform.synthesis"),
    ("h_a.reduction", "entropy_model.hyperprior.analysis"),
    ("h_s.increase", "entropy_model.hyperprior.synthesis"),
    ("local_context.#.mlp.fc1", _context("local") + ".mlp.0"),
    ("local_context.#.mlp.fc2", _context("local") + ".mlp.2"),
    ("local_context.#", _context("local")),
    ("relative_position_table", "position"),
    ("qkv_proj", "qkv"),
    ("proj", "project"),
    ("channel_context.#.fushion", _context("channel")),
    ("global_inter_context.#", _context("inter")),
    ("global_intra_context.#", _context("intra")),
    ("entropy_parameters_anchor.#.fusion", "entropy_model.head.networks.#.0"),
    ("entropy_parameters_nonanchor.#.fusion", "entropy_model.head.networks.#.1"),
    ("lrp_anchor.#.lrp_transform", "entropy_model.residual.networks.#.0"),
    ("lrp_nonanchor.#.lrp_transform", "entropy_model.residual.networks.#.1"),
)


class MLICPlusPlusImporter(Importer):
    """Loads the checkpoints that the authors of MLIC++ publish, in the 2023 and 2024 versions.

    From "MLIC++: Linear Complexity Multi-Reference Entropy Modeling for Learned Image Compression",
    by Wei Jiang, Jiayu Yang, Yongqi Zhai, Feng Gao and Ronggang Wang:
    <https://arxiv.org/abs/2307.15421>.
    """

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        if not any(name.startswith("global_inter_context.") for name in tensors):
            return None
        four_layers = any(".lrp_transform.6." in name for name in tensors)
        recipe = {"extends": "mlic++2023" if four_layers else "mlic++"}
        return KeyMap(_MLIC).imported(recipe, tensors)
