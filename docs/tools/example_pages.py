"""Convert the script of a worked example to a page and to a notebook.

A script is a sequence of cells. Each cell starts with `# %%`. The comment lines that follow the
marker are the cell's prose, and the rest is its code.
"""

import ast
import json
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple


class Cell(NamedTuple):
    prose: str
    code: str


def cells(script: Path) -> list[Cell]:
    head, *parts = script.read_text(encoding="utf-8").split("# %%\n")
    title, _, introduction = (ast.get_docstring(ast.parse(head)) or "").partition("\n")
    found = [Cell(f"# {title.removesuffix('.')}\n{introduction}", "")]
    for part in parts:
        lines = part.splitlines()
        prose = [line[2:] for line in takewhile(lambda line: line.startswith("#"), lines)]
        found.append(Cell("\n".join(prose), "\n".join(lines[len(prose) :]).strip()))
    return found


def output_file(script: Path) -> Path:
    """Return the file with each cell's recorded output: its `text` and its `pictures`."""
    return script.parent / "output" / f"{script.stem}.json"


def page(script: Path) -> str:
    outputs = json.loads(output_file(script).read_text(encoding="utf-8"))
    parts = []
    for cell, output in zip(cells(script), outputs, strict=True):
        parts.append(cell.prose)
        if cell.code:
            parts.append(f"```python\n{cell.code}\n```")
        if output["text"]:
            parts.append(f'```text title="Output"\n{output["text"]}\n```')
        parts += [f"![{name}](output/{name})" for name in output["pictures"]]
    parts.insert(
        1,
        f"Download this example as a [script]({script.name}) or a [notebook]({script.stem}.ipynb).",
    )
    return "\n\n".join(parts)


def notebook(script: Path) -> str:
    listed: list[dict[str, object]] = []
    for prose, code in cells(script):
        if prose:
            listed.append({"cell_type": "markdown", "metadata": {}, "source": prose})
        if code:
            unrun = {"execution_count": None, "outputs": []}
            listed.append({"cell_type": "code", "metadata": {}, "source": code, **unrun})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    content = {"cells": listed, "metadata": {"kernelspec": kernel}}
    return json.dumps(content | {"nbformat": 4, "nbformat_minor": 4}, indent=1)
