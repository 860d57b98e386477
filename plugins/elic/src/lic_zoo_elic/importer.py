"""Loads the public ELIC checkpoints."""

import re
from collections.abc import Mapping

from torch import Tensor

from lic_zoo.components import KeyMap
from lic_zoo.interfaces import Imported, Importer

_KEYS = KeyMap(
    (
        ("g_a", "transform.analysis"),
        ("g_s", "transform.synthesis"),
        ("h_a", "entropy_model.hyperprior.down"),
        ("h_s", "entropy_model.hyperprior.up"),
        ("cc_transforms", "entropy_model.contexts.channel_.context.networks"),
        ("context_prediction.#", "entropy_model.contexts.spatial_.context.networks.#.0"),
        ("ParamAggregation", "entropy_model.head.networks"),
    ),
    ignored=r"context_prediction\.\d+\.mask",
)
_OUTPUTS = re.compile(r"ParamAggregation\.\d+\.4\.(weight|bias)")


class ElicImporter(Importer):
    """Loads the checkpoints of <https://github.com/VincentChandelier/ELiC-ReImplemetation>."""

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        if not {"ParamAggregation.0.0.weight", "cc_transforms.0.0.weight"} <= tensors.keys():
            return None
        # The checkpoints' networks output [means, scales], and `Aggregation` [scales, means].
        swapped = {
            name: tensor.roll(len(tensor) // 2, 0) if _OUTPUTS.fullmatch(name) else tensor
            for name, tensor in tensors.items()
        }
        return _KEYS.imported({"extends": "elic"}, swapped)
