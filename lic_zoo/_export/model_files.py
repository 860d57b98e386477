"""Writing a model's graphs, its coding tables and the manifest that describes them."""

import copy
import json
import math
from dataclasses import asdict
from pathlib import Path

from lic_zoo._compression import compressor
from lic_zoo._compression.mode import coding_mode
from lic_zoo._export.runtime.decoder import MANIFEST, SYNTHESIS, TABLES, stage_file
from lic_zoo._export.runtime.refiners import REFINERS
from lic_zoo._export.runtime.stored_tables import save_tables
from lic_zoo._export.stages import cut, simplified
from lic_zoo._export.tracing import Tracer
from lic_zoo._model.model import Model
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._recipe.schema import component_class
from lic_zoo._utils.integers import round_up
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import LatentRefiner, Quantizer


def check_exportable(model: Model) -> None:
    """Raise for the parts that are known not to export."""
    if model.entropy_model.layout.slope:
        name = model.entropy_model.recipe.order_node["type"]
        raise ComponentError(
            f"The order '{name}' cannot be exported: it is serial, so the number of its steps "
            "depends on the size of the image."
        )
    for node in model.resolved.refiners:
        encoder_only = issubclass(component_class("refiner", node), LatentRefiner)
        if not encoder_only and node["type"] not in REFINERS:
            raise ComponentError(
                f"The refiner '{node['type']}' cannot be exported: the decoder would need its "
                "plugin. Remove it from the recipe's refiners, here and in the encoder."
            )


def _example_sizes(model: Model) -> list[tuple[int, int]]:
    """Return three sizes of y that share no side and no area. The first is for the trace."""
    geometry = model.geometry
    unit = math.lcm(geometry.transform_multiple, geometry.entropy_multiple)
    unit = round_up(4, unit)
    return [(3 * unit, 4 * unit), (unit, 2 * unit), (5 * unit, 3 * unit)]


def write_model(model: Model, folder: Path) -> list[str]:
    """Write the files, and return the lines of plugins at which the trace fixed a value."""
    frozen = copy.deepcopy(model).cpu().requires_grad_(False)
    entropy_model, transform = frozen.entropy_model, frozen.transform
    traced, *others = _example_sizes(model)
    tracer = Tracer(frozen, traced)
    folder.mkdir(parents=True)
    with coding_mode(frozen):
        save_tables(coding_tables(entropy_model), folder / TABLES)
        loop, passes = tracer.loop()
        synthesis = tracer.synthesis()
    try:
        graphs = {stage_file(n): data for n, data in enumerate(cut(loop, passes, others))}
        graphs[SYNTHESIS] = simplified(synthesis)
    except Exception as cause:  # ONNX Runtime's errors have no common base, and name the module.
        raise ComponentError(
            f"The model cannot be exported. ONNX Runtime says: {cause}{about_fixed(tracer.fixed)}"
        ) from cause
    for name, data in graphs.items():
        (folder / name).write_bytes(data)
    reconstructs = type(entropy_model.quantizer).reconstruct is not Quantizer.reconstruct
    tile = min(compressor.TRANSFORM_TILE, transform.max_tile) // transform.stride
    manifest = {
        "identity": model.identity().hex(),
        "lambda_range": model.rates.span if model.rates.variable else None,
        "rate_offset": model.rates.offset,
        "latent_channels": transform.latent_channels,
        "tiling": asdict(model.geometry),
        "transform_tile": None if transform.halo is None else tile,
        "quantizer": entropy_model.recipe.quantizer_node if reconstructs else None,
        "lossless_skipping": entropy_model.recipe.skipping == "lossless",
        "passes": [each._asdict() for each in passes],
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    return tracer.fixed


def about_fixed(lines: list[str]) -> str:
    """Return a paragraph on the lines at which the trace fixed a value, if there are any."""
    if not lines:
        return ""
    return (
        f"\nA tensor or a size becomes a Python value at {', '.join(lines)}. The graph keeps the "
        "value of one example, so it must be the same for every image. Use x.shape[0] for len(x), "
        "and torch.where for a condition on a tensor."
    )
