"""Finding files in folders as people have them."""

import os
from collections.abc import Collection
from pathlib import Path

from lic_zoo.errors import UsageError

PICTURE_SUFFIXES = (
    *(".png", ".apng", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".tif", ".tiff", ".bmp", ".gif"),
    *(".avif", ".heic", ".heif", ".jp2", ".ppm", ".pgm", ".pbm", ".pnm", ".tga"),
)


def find_files(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return the matching files at any depth and in any letter case, without hidden ones."""
    if not folder.is_dir():
        raise UsageError(f"{folder} is not a folder.")
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # A link may lead back up.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(path for path in found if path.suffix.lower() in suffixes)


def find_pictures(folder: Path) -> list[Path]:
    paths = find_files(folder, PICTURE_SUFFIXES)
    if not paths:
        raise UsageError(f"{folder} holds no pictures.")
    return paths
