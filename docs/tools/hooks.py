"""MkDocs hooks. They add the generated pages and images, and convert equations to MathML.

A page requests generated text with `<!-- generate: NAME [ARGUMENTS] -->`. The text replaces the
request's whole line, so the rest of that line can tell a reader of the repository where to look.
"""

import json
import re
import textwrap
from pathlib import Path
from typing import Any

import example_pages
import kind_pages
from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from tables import TABLES

from lic_zoo._inspection.diagram import diagram
from lic_zoo._recipe.catalog import as_yaml
from lic_zoo._recipe.schema import resolve
from lic_zoo._registry.registry import KINDS

ROOT = Path(__file__).parents[2]
_REQUEST = re.compile(r"(?m)^.*<!-- generate: (.+?) -->$")
_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")

_RANKED_LOWER = ("examples/", "reference/python", "changelog")
"""These pages mention many options in passing, so the search lists the guides before them."""


def _readme() -> str:
    text = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"(?s)## Documentation.*\|\n", "", text)  # The site has its own navigation.
    # The README links to the source of each contract. The site links to its documentation.
    classes = r"[`\1`](reference/python.md#lic_zoo.interfaces.\1)"
    text = re.sub(r"\[`(\w+)`\]\(lic_zoo/interfaces.*?\)", classes, text)
    return re.sub(r"\[(\w+)\]\(lic_zoo/interfaces.*?\)", r"[\1](kinds/\1.md)", text)


def _recipes(names: list[str], images: dict[str, bytes]) -> str:
    """Return the diagram and the full text of each recipe."""
    parts = ["## Recipe"]
    for name in names:
        recipe = resolve(name)
        images[f"images/{name}.svg"] = diagram(recipe).encode()
        if len(names) > 1:
            parts.append(f"### {name}")
        parts.append(f"![The components of {name}](../images/{name}.svg)")
        text = f"```yaml\n{as_yaml(recipe.model_dump(mode='json'))}\n```"
        parts.append(f'??? note "The full recipe of `{name}`"\n\n{textwrap.indent(text, "    ")}')
    return "\n\n".join(parts)


def _generated(request: str, images: dict[str, bytes]) -> str:
    name, *arguments = request.split()
    if name == "readme":
        return _readme()
    if name == "changelog":
        return (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    if name == "model":
        return _recipes(arguments, images)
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
    html = re.sub(r'<a (href="[^":]+\.(py|ipynb)")', r"<a download \1", html)
    # Each image links to itself, so that it can be opened at full size.
    return re.sub(r'<img [^>]*src="([^"]+)"[^>]*>', r'<a href="\1">\g<0></a>', html)


@event_priority(-100)  # After the search plugin has written its index.
def on_post_build(config: Any) -> None:
    """Make each flag one word of the search index, as `search.js` does with a query.

    A command's flags are also its tags, so that the search lists their reference first.
    """
    path = Path(config.site_dir, "search/search_index.json")
    index = json.loads(path.read_text(encoding="utf-8"))
    for section in index["docs"]:
        text = _FLAG.sub(lambda flag: flag[0].replace("-", "\u2011"), section["text"])
        section["text"] = text
        if section["location"].startswith("reference/commands/#"):
            section["tags"] = re.findall("<code>(\u2011[\u2011a-z]+)</code>", text)
    path.write_text(json.dumps(index), encoding="utf-8")
