"""The runnable code blocks of a Markdown page, and the input files that they expect."""

import re
from pathlib import Path

from helpers import photograph
from PIL import Image

ROOT = Path(__file__).parents[1]
PLUGIN_GUIDE = ROOT / "docs/guides/plugins.md"

_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def prepare(folder):
    Image.fromarray(photograph(128, 192)).save(folder / "photo.png")
    (folder / "test").mkdir()
    Image.fromarray(photograph(64, 64)).save(folder / "test/photo.png")
    (folder / "pictures").mkdir()
    for number in range(3):
        Image.fromarray(photograph(256, 320)[:, 32 * number :]).save(
            folder / f"pictures/{number}.png"
        )


def shortened(code):
    """Shorten each training run to two steps."""
    return re.sub(r"(?m)(^steps: |, steps=|--steps )\d+", r"\g<1>2", code)


def examples(page, folder):
    """Yield the language and code of each block to run. A block with a title is saved instead."""
    for language, title, code in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            (folder / title).write_text(shortened(code), encoding="utf-8")
        elif language in ("python", "sh"):
            yield language, shortened(code)
