"""The parts of a model's page that are generated from its recipe, so that they stay up to date."""

import io
import textwrap

from tables import table

from lic_zoo._evaluation.published import SUFFIX, published
from lic_zoo._evaluation.results import PSNR, STANDARD
from lic_zoo._inspection.cost import costs
from lic_zoo._inspection.diagram import diagram
from lic_zoo._recipe.catalog import as_yaml
from lic_zoo._recipe.schema import resolve
from lic_zoo._reports.figures import rd_figure

_SIZE = 512, 768
_PARTS = ("Analysis", "Entropy model", "Synthesis", "Total")
_ANCHORS = ("VTM-19.1", "BPG 4:4:4")


def _cost_row(name: str) -> list[str]:
    parts = costs(resolve(name), _SIZE)
    work = [f"{cost.macs / (_SIZE[0] * _SIZE[1]) / 1e3:,.0f}" for cost in parts.values()]
    return [f"`{name}`", f"{parts['total'].parameters / 1e6:.2f}M", *work]


def model(names: list[str], images: dict[str, bytes]) -> str:
    parts = ["## Recipe"]
    for name in names:
        recipe = resolve(name)
        images[f"images/{name}.svg"] = diagram(recipe).encode()
        if len(names) > 1:
            parts.append(f"### {name}")
        parts.append(f"![The components of {name}](../images/{name}.svg)")
        text = f"```yaml\n{as_yaml(recipe.model_dump(mode='json'))}\n```"
        parts.append(f'??? note "The full recipe of `{name}`"\n\n{textwrap.indent(text, "    ")}')
    parts.append("### Size")
    header = "|".join(["Recipe", "Parameters", *(f"{part}, kMAC/pixel" for part in _PARTS)])
    parts.append(table(header, map(_cost_row, names)))
    parts.append(
        "One kMAC is a thousand multiply-accumulate operations. The counts are for a 768×512 "
        f"image, and come from `lic-zoo show {names[0]} --size 768x512`."
    )
    return "\n\n".join(parts)


def curves(names: list[str], images: dict[str, bytes]) -> str:
    """Draw published curves, small enough for their text to be read on a phone."""
    known = [c | {"name": c["name"].removesuffix(SUFFIX)} for c in published([*names, *_ANCHORS])]
    figure = rd_figure(
        known, STANDARD[PSNR], "Kodak", width=3.6, rates=(0, 1.1), qualities=(26, 39)
    )
    figure.savefig(buffer := io.BytesIO(), format="svg")
    images[path := f"images/{names[0]}-curves.svg"] = buffer.getvalue()
    return (
        f"![Published curves on Kodak](../{path})\n\nThese are published results, and were not "
        "measured with lic_zoo. The [evaluation guide](../guides/evaluation.md#published-curves) "
        "lists their sources."
    )
