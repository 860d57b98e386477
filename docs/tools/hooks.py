"""MkDocs hooks. They add the generated pages and images, and convert equations to MathML.

A page requests generated text with `<!-- generate: NAME [ARGUMENTS] -->`.
"""

import re
from pathlib import Path
from typing import Any

import example_pages
import kind_pages
import model_pages
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from tables import TABLES

from lic_zoo._registry.registry import KINDS

ROOT = Path(__file__).parents[2]
_REQUEST = re.compile(r"<!-- generate: (.+?) -->")

_RANKED_LOWER = ("examples/", "reference/python", "changelog")
"""These pages mention many options in passing, so the search lists the guides before them."""


def _readme() -> str:
    text = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"(?s)## Documentation.*\|\n", "", text)  # The site has its own navigation.
    # The README links to the source of each contract. The site links to its documentation.
    classes = r"[`\1`](reference/python.md#lic_zoo.interfaces.\1)"
    text = re.sub(r"\[`(\w+)`\]\(lic_zoo/interfaces.*?\)", classes, text)
    return re.sub(r"\[(\w+)\]\(lic_zoo/interfaces.*?\)", r"[\1](kinds/\1.md)", text)


def _generated(request: str, images: dict[str, bytes]) -> str:
    name, *arguments = request.split()
    if name == "readme":
        return _readme()
    if name == "changelog":
        return (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    if name in ("model", "curves"):
        return getattr(model_pages, name)(arguments, images)
    return TABLES[request]()


def on_files(files: Files, config: Any) -> None:
    added = {f"kinds/{kind}.md": kind_pages.page(kind).encode() for kind in KINDS}
    for script in sorted((ROOT / "docs/examples").glob("*.py")):
        added[f"examples/{script.stem}.md"] = example_pages.page(script).encode()
        added[f"examples/{script.stem}.ipynb"] = example_pages.notebook(script).encode()
    for file in files.documentation_pages():
        file.content_string = _REQUEST.sub(lambda m: _generated(m[1], added), file.content_string)
    for path, content in added.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri.startswith(_RANKED_LOWER):
        page.meta["search"] = {"boost": 0.5}
    return re.sub(
        r"(?ms)^\$\$(.+?)\$\$$", lambda m: f"<div>{convert(m[1], display='block')}</div>", markdown
    )


def _labelled(table: re.Match[str]) -> str:
    """Label each cell with its column's name. Narrow screens show the labels, not the header."""
    names = [re.sub("<.*?>", "", name) for name in re.findall(r"<th\b.*?>(.*?)</th>", table[0])]
    cells = iter(names * table[0].count("<tr>"))
    return re.sub("<td", lambda _: f'<td data-label="{next(cells)}"', table[0])


def _with_row_names(table: str) -> str:
    """Fill each empty first cell with the name in the row above, for narrow screens only."""
    name = ""

    def named(cell: re.Match[str]) -> str:
        nonlocal name
        if cell[2]:
            name = cell[2]
            return cell[0]
        return f'{cell[1]}<span class="repeated">{name}</span></td>'

    return re.sub(r"(<tr>\s*<td[^>]*>)(.*?)</td>", named, table)


def on_page_content(html: str, **_: Any) -> str:
    html = re.sub(r"(?s)<table>.*?</table>", lambda m: _with_row_names(_labelled(m)), html)
    # Each image links to itself, so that it can be opened at full size.
    return re.sub(r'<img [^>]*src="([^"]+)"[^>]*>', r'<a href="\1">\g<0></a>', html)
