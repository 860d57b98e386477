"""Writes a model's ONNX graphs, its coding tables and the manifest that describes them."""

import copy
import json
import math
from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path

from lic_zoo._compression.compressor import transform_tile
from lic_zoo._compression.mode import coding_mode
from lic_zoo._export.onnx_conversion import Tracer
from lic_zoo._export.runtime.decoder import (
    MANIFEST,
    REFINERS,
    SYNTHESIS,
    TABLES,
    save_tables,
    stage_file,
)
from lic_zoo._export.stages import cut_into_stages, fold_constants
from lic_zoo._model.model import Model
from lic_zoo._network.coding_tables import coding_tables
from lic_zoo._recipe.components import component_class
from lic_zoo._utils.integers import round_up
from lic_zoo.errors import ComponentError
from lic_zoo.interfaces import LatentRefiner, Quantizer


def check_exportable(model: Model) -> None:
    """Raise `ComponentError` if the model has a component that is known not to export."""
    if model.entropy_model.layout.slope:
        name = model.entropy_model.recipe.order_node["type"]
        raise ComponentError(
            f"The order '{name}' cannot be exported: it is serial, so the number of decoding "
            "steps depends on the image size."
        )
    for node in model.resolved.refiners:
        encoder_only = issubclass(component_class("refiner", node), LatentRefiner)
        if not encoder_only and node["type"] not in REFINERS:
            raise ComponentError(
                f"The refiner '{node['type']}' cannot be exported: the decoder would need its "
                "plugin. Remove the refiner from the recipe, both for export and for encoding."
            )


def _example_sizes(model: Model) -> list[tuple[int, int]]:
    """Return three sizes of y that differ in height, width and area. The first size is traced."""
    geometry = model.geometry
    unit = math.lcm(geometry.transform_multiple, geometry.entropy_multiple)
    unit = round_up(4, unit)
    return [(3 * unit, 4 * unit), (unit, 2 * unit), (5 * unit, 3 * unit)]


def write_model(model: Model, folder: Path) -> dict[str, bool]:
    """Write the model's files into `folder`, and return `Tracer.constant_lines`."""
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
        stages = cut_into_stages(loop, passes, others)
        graphs = {stage_file(number): stage for number, stage in enumerate(stages)}
        graphs[SYNTHESIS] = fold_constants(synthesis)
    except OSError:
        raise
    # ONNX Runtime's errors have no common base class. Their text names the failing module.
    except Exception as cause:
        raise ComponentError(
            f"The model cannot be exported. ONNX Runtime reports: {cause}"
            + describe_constants(tracer.constant_lines)
        ) from cause
    for name, data in graphs.items():
        (folder / name).write_bytes(data)
    reconstructs = type(entropy_model.quantizer).reconstruct is not Quantizer.reconstruct
    manifest = {
        "identity": model.identity().hex(),
        "lambda_range": model.rates.span if model.rates.variable else None,
        "rate_offset": model.rates.offset,
        "latent_channels": transform.latent_channels,
        "tiling": asdict(model.geometry),
        "transform_tile": transform_tile(transform),
        "quantizer": entropy_model.recipe.quantizer if reconstructs else None,
        "lossless_skipping": entropy_model.recipe.skipping == "lossless",
        "passes": [each._asdict() for each in passes],
    }
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    return tracer.constant_lines


def describe_constants(lines: Collection[str]) -> str:
    """Return a paragraph that explains `Tracer.constant_lines`, or "" if there are no lines."""
    if not lines:
        return ""
    return (
        f"\nA tensor or a size becomes a Python value at {', '.join(lines)}. The exported graph "
        "stores that value as a constant, which is correct only if the value is the same for every "
        "image. Use x.shape[0] instead of len(x), and torch.where instead of an if on a tensor."
    )
