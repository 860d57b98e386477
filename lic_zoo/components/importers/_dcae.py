"""Loads the DCAE checkpoints."""

from collections.abc import Mapping

from torch import Tensor

from lic_zoo.components.importers._renaming import KeyMap, Rules
from lic_zoo.interfaces import Imported, Importer

_CONTEXT = "entropy_model.contexts.dictionary_.context"

_LOOKUP = {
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

_RULES: Rules = (
    ("g_a", "transform.analysis"),
    ("g_s", "transform.synthesis"),
    ("h_a", "entropy_model.hyperprior.analysis"),
    ("h_z_s1", "entropy_model.hyperprior.branches.0"),
    ("h_z_s2", "entropy_model.hyperprior.branches.1"),
    ("dt", f"{_CONTEXT}.dictionary"),
    *((f"dt_cross_attention.#.{a}", f"{_CONTEXT}.networks.#.{b}") for a, b in _LOOKUP.items()),
    ("dt_cross_attention", f"{_CONTEXT}.networks"),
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
        return KeyMap(_RULES).imported({"extends": "dcae"}, tensors)
