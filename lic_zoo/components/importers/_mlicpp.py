"""Loads the MLIC++ checkpoints of 2023 and 2024."""

from collections.abc import Mapping

from torch import Tensor

from lic_zoo.components.importers._renaming import KeyMap, Rules
from lic_zoo.interfaces import Imported, Importer


def _context(label: str) -> str:
    return f"entropy_model.contexts.{label}_.context.networks.#"


def _upsampling(index: int) -> Rules:
    theirs, ours = f"g_s.synthesis_transform.{index}", f"transform.synthesis.{index}"
    layers = {"subpel_conv": "conv1", "conv": "conv2", "igdn": "gdn", "upsample": "skip"}
    return tuple((f"{theirs}.{old}", f"{ours}.{new}") for old, new in layers.items())


_RULES: Rules = (
    ("g_a.analysis_transform", "transform.analysis"),
    *(rule for index in (1, 3, 5) for rule in _upsampling(index)),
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
        return KeyMap(_RULES).imported(recipe, tensors)
