"""Run the worked examples in full, and record their output for the site.

python docs/tools/run_examples.py PHOTOGRAPHS KODAK [NAME...]
"""

import argparse
import contextlib
import io
import json
import logging
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

from example_pages import cells, output_file
from PIL import Image

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
WIDEST = 800  # Pixels. The browser test rejects wider images as too detailed for a phone.


def copy_for_the_site(path: Path, folder: Path) -> None:
    with Image.open(path) as image:
        image.thumbnail((WIDEST, image.height), Image.Resampling.LANCZOS)
        image.save(folder / path.name, quality=90)


def run_cell(code: str, names: dict[str, object]) -> str:
    """Run a cell in the namespace `names`, and return what it prints and what lic_zoo logs."""
    text, logger = io.StringIO(), logging.getLogger("lic_zoo")
    handlers = [logging.StreamHandler(text)]
    with mock.patch.object(logger, "handlers", handlers), contextlib.redirect_stdout(text):
        exec(code, names)
    return text.getvalue().rstrip()


def record(script: Path) -> None:
    outputs, names = [], {"__name__": "__main__"}
    for cell in cells(script):
        before = set(Path().glob("*.*"))
        text = run_cell(cell.code, names)
        new = set(Path().glob(f"{script.stem}*.*")) - before
        for picture in new:
            copy_for_the_site(picture, output_file(script).parent)
        outputs.append({"text": text, "pictures": sorted(map(str, new))})
    output_file(script).write_text(json.dumps(outputs, indent=1) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=os.path.abspath)
    parser.add_argument("kodak", type=os.path.abspath)
    parser.add_argument("names", nargs="*")
    options = parser.parse_args()
    for script in [EXAMPLES / f"{name}.py" for name in options.names] or EXAMPLES.glob("*.py"):
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            os.symlink(options.pictures, "pictures")
            os.symlink(options.kodak, "kodak")
            began = time.monotonic()
            record(script)
            print(f"{script.stem}: {time.monotonic() - began:.0f} s")
            os.chdir(EXAMPLES)


if __name__ == "__main__":
    main()
