"""Finding the images of a folder or a list, and recognising a data set's own splits."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from lic_zoo._images.folders import find_pictures
from lic_zoo._utils.files import read_file
from lic_zoo._utils.text import some
from lic_zoo.errors import UsageError

_ROLES = {"train": "train(ing)?", "validation": "val(id(ation)?)?", "test": "test(ing)?"}


class Splits(NamedTuple):
    """The training images, and the images in any validation folders. Test images are left out."""

    training: list[Path]
    validation: list[Path]


def listed_images(source: Path, notes: list[str]) -> list[Path]:
    """Return the images of a folder, or of a text file with one path on each line."""
    if not source.is_file():
        return find_pictures(source, notes)
    text = read_file(source, UsageError).removeprefix(codecs.BOM_UTF8)
    if b"\0" in text:
        raise UsageError(f"{source} is neither a folder nor a list of paths in UTF-8.")
    paths = [
        source.parent / os.fsdecode(line.strip()) for line in text.splitlines() if line.strip()
    ]
    if not any(map(os.path.isfile, paths)):
        raise UsageError(
            f"{source} lists no file that exists. Relative paths start from the folder of the list."
        )
    return paths


def _role(name: str, whole: bool = False) -> str | None:
    """Return "train", "validation" or "test" if a folder's name contains that word, or else None.

    With `whole`, the name must consist of the word alone, apart from trailing digits and dashes.
    """
    layout = r"^{}[\d_-]*$" if whole else r"(?<![a-z]){}(?![a-z])"
    return next((r for r, w in _ROLES.items() if re.search(layout.format(w), name.lower())), None)


def _reserved_folders(root: Path, paths: list[Path]) -> dict[Path, str]:
    """Return the folders under `root` that hold validation or test images, each with its role.

    A name such as `val2017` always counts. A longer name such as `DIV2K_valid_HR` counts only
    beside a training folder, so that a class folder called `test_tube` is still trained on.
    """
    leaves = {path.parent.relative_to(root) for path in paths}
    folders = {root / folder for leaf in leaves for folder in (leaf, *leaf.parents)} - {root}
    divided = {folder.parent for folder in folders if _role(folder.name) == "train"}
    roles = {f: _role(f.name, whole=f.parent not in divided) for f in sorted(folders)}
    return {folder: role for folder, role in roles.items() if role and role != "train"}


def find_splits(source: Path, notes: list[str]) -> Splits:
    """Divide a folder's images by the names of its subfolders. A text file is not divided."""
    paths = listed_images(source, notes)
    if source.is_file() or not (reserved := _reserved_folders(source, paths)):
        return Splits(paths, [])
    roles = {path: {reserved[p] for p in path.parents if p in reserved} for path in paths}
    training = [path for path in paths if not roles[path]]
    if not training:
        raise UsageError(
            f"{source} holds only validation and test images. To train on some of them, pass "
            "their subfolder as --data."
        )
    in_train = [path for path in training if path.relative_to(source).parts[0].lower() == "train"]
    if in_train and any(folder.parent == source for folder in reserved):
        training = in_train
        notes.append(f"Training on {source / in_train[0].relative_to(source).parts[0]} alone.")
    else:
        notes.append(f"Not training on {some([str(folder) for folder in reserved], 5)}.")
    return Splits(training, [path for path in paths if roles[path] == {"validation"}])
