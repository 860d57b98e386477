"""Drawing a recipe as an SVG diagram, which is narrow enough to read on a phone."""

import textwrap
from dataclasses import dataclass, field
from html import escape
from typing import Any

from lic_zoo._recipe.components import READS_RAW, Node, component_class
from lic_zoo._recipe.schema import Recipe, changed_options
from lic_zoo.interfaces import ImageRefiner, LatentRefiner, TableRefiner

_WIDTH = 440
_MARGIN = 10
_INDENT = 12
_GAP = 26
_LINE = 17
_LETTER = 7.3  # An upper estimate of the mean character width, in pixels, at font size 13.
_FILLS = {"transform": "#dbeafe", "entropy": "#dcfce7", "context": "#fef3c7", "coding": "#ede9fe"}


def _format_value(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_format_value, value)) + "]"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def _name_and_options(kind: str, node: Node) -> tuple[str, str]:
    options = changed_options(kind, node).items()
    return node["type"], ", ".join(f"{name}={_format_value(value)}" for name, value in options)


@dataclass
class _Column:
    """Collects SVG shapes, and stacks boxes and arrows from top to bottom."""

    top: int = _MARGIN
    inset: int = _MARGIN
    shapes: list[str] = field(default_factory=list)

    def text(self, content: str, x: float, y: float, extra: str = "") -> None:
        self.shapes.append(f'<text x="{x:g}" y="{y:g}"{extra}>{escape(content)}</text>')

    def box(self, role: str, name: str, details: str, fill: str) -> None:
        width = _WIDTH - 2 * self.inset
        letters = int((width - 16) / _LETTER)
        titles = textwrap.wrap(f"{role}: {name}" if name else role, int(letters * 0.9))
        lines = [*titles, *textwrap.wrap(details, letters)]
        height = len(lines) * _LINE + 12
        self.shapes.append(
            f'<rect x="{self.inset}" y="{self.top}" width="{width}" height="{height}" rx="6" '
            f'fill="{_FILLS[fill]}" stroke="#475569"/>'
        )
        for number, line in enumerate(lines):
            weight = ' font-weight="bold"' if number < len(titles) else ""
            self.text(line, self.inset + 8, self.top + 19 + number * _LINE, weight)
        self.top += height

    def arrow(self, label: str) -> None:
        x, end = _WIDTH // 4, self.top + _GAP
        self.shapes.append(
            f'<path d="M{x} {self.top}V{end - 7}" stroke="#475569" stroke-width="1.5"/>'
        )
        self.shapes.append(f'<path d="M{x - 4} {end - 8}h8l-4 8z" fill="#475569"/>')
        self.text(label, x + 10, self.top + 17, ' font-style="italic"')
        self.top = end


def _refiners(recipe: Recipe, base: type) -> list[Node]:
    return [node for node in recipe.refiners if issubclass(component_class("refiner", node), base)]


def _draw_pass(column: _Column, recipe: Recipe) -> None:
    entropy = recipe.entropy_model
    readers = [label for label, node in entropy.contexts.items() if not node.get(READS_RAW, True)]
    if entropy.embedding and readers:
        column.box("embedding", *_name_and_options("embedding", entropy.embedding), "entropy")
        some = "" if len(readers) == len(entropy.contexts) else f", for {', '.join(readers)}"
        column.arrow(f"embedded ŷ{some}")
    for number, (label, node) in enumerate(entropy.contexts.items()):
        name, details = _name_and_options("context", node)
        if wrapper := node.get("wrapper") or entropy.wrapper:
            details = "; ".join(filter(None, [details, f"then {wrapper['type']}"]))
        column.top += 4 if number else 0
        column.box(f"context {label}", name, details, "context")
    if entropy.contexts:
        column.arrow("these features, and those of z" if entropy.hyperprior else "features")
    if entropy.parameters:
        column.box("parameters", *_name_and_options("parameters", entropy.parameters), "entropy")
        column.arrow("mean and scale")
    if entropy.skip:
        column.box("skip", *_name_and_options("skip", entropy.skip), "entropy")
        column.arrow("the elements to code")
    if entropy.parameters:
        column.box(
            "distribution", *_name_and_options("distribution", entropy.distribution), "coding"
        )
    else:
        column.box("prior", *_name_and_options("prior", entropy.prior), "coding")
    column.top += 4
    column.box("quantizer", *_name_and_options("quantizer", entropy.quantizer), "coding")
    if refits := [node["type"] for node in _refiners(recipe, TableRefiner)]:
        column.top += 4
        column.box("refiners of the coding tables", "", ", ".join(refits), "coding")
    if entropy.residual:
        column.arrow("decoded values")
        column.box("residual", *_name_and_options("residual", entropy.residual), "entropy")


def _draw_coding_loop(column: _Column, recipe: Recipe) -> None:
    entropy = recipe.entropy_model
    count = entropy.slices if isinstance(entropy.slices, int) else len(entropy.slices)
    start, frame = column.top, len(column.shapes)
    slices = "One slice" if count == 1 else f"Each of {count} slices"
    column.text(
        f"{slices}, in the order '{entropy.order_node['type']}'", _MARGIN + _INDENT, start + 20
    )
    column.top += 30
    column.inset += _INDENT
    _draw_pass(column, recipe)
    column.inset -= _INDENT
    column.top += _INDENT
    column.shapes.insert(
        frame,
        f'<rect x="{_MARGIN}" y="{start}" width="{_WIDTH - 2 * _MARGIN}" '
        f'height="{column.top - start}" rx="8" fill="#f8fafc" stroke="#475569" '
        'stroke-dasharray="5 4"/>',
    )


def diagram(recipe: Recipe) -> str:
    """Return an SVG document that shows the recipe's components in the order of the data flow."""
    column = _Column()
    column.arrow("image")
    column.box("analysis", *_name_and_options("transform", recipe.transform), "transform")
    column.arrow("latent y")
    hyperprior, refiners = recipe.entropy_model.hyperprior, _refiners(recipe, LatentRefiner)
    if hyperprior and refiners:  # A refiner starts from the z of the unrefined y.
        column.box("the hyperprior's analysis", "", "", "entropy")
        column.arrow("latents y and z")
    for node in refiners:
        column.box("latent refiner (encoder only)", *_name_and_options("refiner", node), "coding")
        column.arrow("refined y and z" if hyperprior else "refined y")
    if hyperprior:
        column.box("hyperprior", *_name_and_options("hyperprior", hyperprior), "entropy")
        column.arrow("features from the coded z")
    _draw_coding_loop(column, recipe)
    column.arrow("decoded latent ŷ")
    column.box("synthesis", recipe.transform["type"], "", "transform")
    for node in _refiners(recipe, ImageRefiner):
        column.arrow("image to correct")
        column.box("image refiner", *_name_and_options("refiner", node), "coding")
    column.arrow("decoded image")
    height = column.top + _MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
            f'viewBox="0 0 {_WIDTH} {height}" font-family="Helvetica, Arial, sans-serif" '
            'font-size="13" fill="#0f172a" role="img">',
            f"<title>{escape(recipe.description or 'A recipe')}</title>",
            f'<rect width="{_WIDTH}" height="{height}" fill="white"/>',
            *column.shapes,
            "</svg>\n",
        ]
    )
