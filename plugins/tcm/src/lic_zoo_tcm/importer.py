"""Loads the published TCM checkpoints."""

from collections.abc import Mapping

from torch import Tensor

from lic_zoo.components import KeyMap
from lic_zoo.interfaces import Imported, Importer

_HYPERPRIOR = "entropy_model.hyperprior"
_CONTEXT = "entropy_model.contexts.attention_.context"

_UPSAMPLING = (
    *((f"g_s.{block}", f"transform.synthesis.{block}") for block in (0, 3, 6)),
    ("h_mean_s.0", f"{_HYPERPRIOR}.means.0"),
    ("h_scale_s.0", f"{_HYPERPRIOR}.scales.0"),
)

_KEYS = KeyMap(
    (
        *(
            (f"{theirs}.{their_layer}", f"{ours}.{our_layer}")
            for theirs, ours in _UPSAMPLING
            for their_layer, our_layer in KeyMap.UPSAMPLING_BLOCK
        ),
        ("g_a", "transform.analysis"),
        ("g_s", "transform.synthesis"),
        ("h_a", f"{_HYPERPRIOR}.analysis"),
        ("h_mean_s", f"{_HYPERPRIOR}.means"),
        ("h_scale_s", f"{_HYPERPRIOR}.scales"),
        ("atten_mean.#.0", f"{_CONTEXT}.means.#"),
        ("atten_scale.#.0", f"{_CONTEXT}.scales.#"),
        ("cc_mean_transforms.#", "entropy_model.head.means.#.0"),
        ("cc_scale_transforms.#", "entropy_model.head.scales.#.0"),
        ("lrp_transforms.#", "entropy_model.residual.networks.#.0"),
        ("non_local_block.block_1", "windows.0"),
        ("non_local_block.block_2", "windows.1"),
        ("conv1_1", "split"),
        ("conv1_2", "merge"),
        ("conv_block", "convolutions"),
        ("trans_block", "transformer"),
        ("ln#", "norm#"),
        ("msa", "attention"),
        ("embedding_layer", "qkv"),
        ("relative_position_params", "position"),
        ("linear", "project"),
    )
)


class TcmImporter(Importer):
    """Loads the checkpoints of <https://github.com/jmliu206/LIC_TCM>, with any channel count."""

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        if not {"atten_mean.0.0.in_conv.weight", "g_a.1.conv1_1.weight"} <= tensors.keys():
            return None
        width = len(tensors["g_a.1.conv1_1.weight"])
        recipe = {
            "extends": "tcm-128" if width == 256 else "tcm-64",
            "transform": {"channels": width},
            "entropy_model": {"hyperprior": {"hidden": width}},
        }
        return _KEYS.imported(recipe, tensors)
