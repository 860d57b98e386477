"""Finding image files in nested folders."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from lic_zoo._utils.text import printable, some
from lic_zoo.errors import UsageError

_SUFFIXES = """
    .apng .avif .avifs .bmp .gif .heic .heif .hif .j2c .j2k .jfif .jp2 .jpc .jpe .jpeg .jpf .jpg
    .jpx .jxl .mpo .pbm .pcx .pfm .pgm .png .pnm .ppm .qoi .tga .tif .tiff .webp
"""
PICTURE_SUFFIXES = tuple(_SUFFIXES.split())


class Found(NamedTuple):
    """A folder's files with a wanted suffix (`paths`), and its other visible files (`others`).

    `paths` also includes each subfolder that cannot be listed. Reading such a path fails like
    reading a bad file, so every caller reports it.
    """

    paths: list[Path]
    others: list[Path]

    def note(self, folder: Path, what: str) -> str | None:
        if not self.others:
            return None
        suffixes = sorted({path.suffix.lower() or "no suffix" for path in self.others})
        count = "1 file" if len(self.others) == 1 else f"{len(self.others)} files"
        return printable(f"{folder}: skipped {count} other than {what} ({some(suffixes, 5)}).")


def find_files(folder: Path, suffixes: Collection[str]) -> Found:
    """Search recursively for these suffixes in any letter case. Hidden files are ignored."""
    if not os.path.isdir(folder):
        raise UsageError(f"{folder} is not a folder.")
    found: list[Path] = []
    closed: list[Path] = []
    seen = set()

    def cannot_list(error: OSError) -> None:
        if Path(error.filename) == folder:
            raise UsageError(f"Cannot read {folder}: {error.strerror}.")
        closed.append(Path(error.filename))

    for parent, folders, names in os.walk(folder, onerror=cannot_list, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # Symbolic links can form a cycle.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    paths = {path for path in found if path.suffix.lower() in suffixes}
    paths -= {path for path in paths if not os.path.isfile(path) and os.path.exists(path)}  # Pipes.
    return Found(sorted(paths) + closed, sorted(set(found) - paths))


def find_pictures(folder: Path, notes: list[str]) -> list[Path]:
    """Return a folder's images. If it has other files, a line about them is added to `notes`."""
    found = find_files(folder, PICTURE_SUFFIXES)
    if not found.paths:
        raise UsageError(f"{folder} holds no images.")
    if note := found.note(folder, "images"):
        notes.append(note)
    return found.paths
