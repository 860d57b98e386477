"""A recipe as a diagram in SVG. It is narrow, so that it can be read on a phone."""

import textwrap
from dataclasses import dataclass, field
from html import escape
from typing import Any

from lic_zoo._recipe.schema import Node, Recipe, component_class
from lic_zoo._recipe.summary import changed_options
from lic_zoo.interfaces import LatentRefiner

_WIDTH = 440
_MARGIN = 10
_INDENT = 12
_GAP = 26
_LINE = 17
_LETTER = 7.3  # A generous mean width of a letter of 13 pixels.
_FILLS = {"transform": "#dbeafe", "entropy": "#dcfce7", "context": "#fef3c7", "coding": "#ede9fe"}


def _value(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def _described(kind: str, node: Node) -> tuple[str, str]:
    options = changed_options(kind, node).items()
    return node["type"], ", ".join(f"{name}={_value(value)}" for name, value in options)


@dataclass
class _Column:
    """Boxes from top to bottom."""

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


def _refines_latents(node: Node) -> bool:
    return issubclass(component_class("refiner", node), LatentRefiner)


def _pass_steps(column: _Column, recipe: Recipe) -> None:
    entropy = recipe.entropy_model
    if entropy.embedding:
        column.box("embedding", *_described("embedding", entropy.embedding), "entropy")
        column.arrow("what is decoded so far")
    for number, (label, node) in enumerate(entropy.contexts.items()):
        name, details = _described("context", node)
        if wrapper := node.get("wrapper") or entropy.wrapper:
            details = "; ".join(filter(None, [details, f"then {wrapper['type']}"]))
        column.top += 4 if number else 0
        column.box(f"context {label}", name, details, "context")
    if entropy.contexts:
        column.arrow("their features, joined")
    if entropy.parameters:
        column.box("parameters", *_described("parameters", entropy.parameters), "entropy")
        column.arrow("mean and scale")
    if entropy.skip:
        column.box("skip", *_described("skip", entropy.skip), "entropy")
        column.arrow("the elements to code")
    if entropy.parameters:
        column.box("distribution", *_described("distribution", entropy.distribution_node), "coding")
    else:
        column.box("prior", *_described("prior", entropy.prior_node), "coding")
    column.top += 4
    column.box("quantizer", *_described("quantizer", entropy.quantizer_node), "coding")
    if refits := [node["type"] for node in recipe.refiners if not _refines_latents(node)]:
        column.top += 4
        column.box("refiners of the coding tables", "", ", ".join(refits), "coding")
    if entropy.residual:
        column.arrow("decoded values")
        column.box("residual", *_described("residual", entropy.residual), "entropy")


def _loop(column: _Column, recipe: Recipe) -> None:
    entropy = recipe.entropy_model
    count = entropy.slices if isinstance(entropy.slices, int) else len(entropy.slices)
    start, frame = column.top, len(column.shapes)
    slices = "One slice" if count == 1 else f"Each of {count} slices"
    column.text(
        f"{slices}, in the order '{entropy.order_node['type']}'", _MARGIN + _INDENT, start + 20
    )
    column.top += 30
    column.inset += _INDENT
    _pass_steps(column, recipe)
    column.inset -= _INDENT
    column.top += _INDENT
    column.shapes.insert(
        frame,
        f'<rect x="{_MARGIN}" y="{start}" width="{_WIDTH - 2 * _MARGIN}" '
        f'height="{column.top - start}" rx="8" fill="#f8fafc" stroke="#475569" '
        'stroke-dasharray="5 4"/>',
    )


def diagram(recipe: Recipe) -> str:
    column = _Column()
    column.arrow("picture")
    column.box("analysis", *_described("transform", recipe.transform), "transform")
    column.arrow("latent y")
    for node in filter(_refines_latents, recipe.refiners):
        column.box("refiner, in the encoder", *_described("refiner", node), "coding")
        column.arrow("a better y")
    if hyperprior := recipe.entropy_model.hyperprior:
        column.box("hyperprior", *_described("hyperprior", hyperprior), "entropy")
        column.arrow("features from the coded z")
    _loop(column, recipe)
    column.arrow("decoded latent ŷ")
    column.box("synthesis", recipe.transform["type"], "", "transform")
    column.arrow("decoded picture")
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
