"""Loads the published HPCM checkpoints."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lic_zoo.components import KeyMap
from lic_zoo.interfaces import Imported, Importer

_CONTEXT = "entropy_model.contexts.progressive_.context"

# The checkpoint's adaptors for passes 1 to 10. The first pass on a grid uses that grid's last one.
_ADAPTORS = "s1.0", "s2.2", "s2.0", "s2.1", "s3.5", "s3.0", "s3.1", "s3.2", "s3.3", "s3.4"

_KEYS = KeyMap(
    (
        ("g_a.branch", "transform.analysis"),
        ("g_s.branch", "transform.synthesis"),
        ("h_a.branch", "entropy_model.hyperprior.analysis"),
        ("h_s.branch", "entropy_model.hyperprior.synthesis"),
        ("means_hyper", "entropy_model.priors.z.means"),
        ("scales_hyper", "entropy_model.priors.z.scales"),
        *(
            (f"y_spatial_prior_adaptor_list_{name}", f"{_CONTEXT}.adaptors.{number}")
            for number, name in enumerate(_ADAPTORS)
        ),
        ("adaptive_params_list", f"{_CONTEXT}.gains"),
        ("y_spatial_prior_s1_s2", f"{_CONTEXT}.coarse"),
        ("y_spatial_prior_s3", f"{_CONTEXT}.fine"),
        ("attn_s1", f"{_CONTEXT}.fusions.2"),
        ("attn_s2", f"{_CONTEXT}.fusions.1"),
        ("attn_s3", f"{_CONTEXT}.fusions.0"),
        ("context_net.0", f"{_CONTEXT}.merges.1"),
        ("context_net.1", f"{_CONTEXT}.merges.0"),
        ("branch_1", "before"),
        ("branch_2", "after"),
        ("conv_q", "queries"),
        ("conv_k", "keys"),
        ("conv_v", "values"),
        ("conv_out", "shortcut"),
    ),
    ignored=r"scale_table|(quantized_cdf|cdf_length|offset)_[yz]|entropy_estimation\..*",
)


class HpcmImporter(Importer):
    """Loads the Base and Large checkpoints of <https://github.com/lyq133/LIC-HPCM>."""

    def convert(self, tensors: Mapping[str, Tensor]) -> Imported | None:
        if not {"means_hyper", "attn_s1.conv_q.weight"} <= tensors.keys():
            return None
        gains = [f"adaptive_params_list.{number}" for number in range(len(_ADAPTORS))]
        if tensors.keys().isdisjoint(gains):  # The published weights were trained with gains of 1.
            tensors = {**tensors, **dict.fromkeys(gains, torch.ones(1, 960, 1, 1))}
        large = "g_a.branch.15.weight" in tensors
        return _KEYS.imported({"extends": "hpcm-large" if large else "hpcm-base"}, tensors)
