"""Translates another project's state-dict keys to lic_zoo's, and back for error messages."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from lic_zoo.interfaces import Imported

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
