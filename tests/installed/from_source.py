"""Run `make gpu DEVICE=cpu` as on a bare machine, in a copy of the source tree.

The Python that it finds has only the packages that the device check says it needs, and what those
depend on. They are linked from the current environment. lic_zoo is not installed.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "tests"))

from devices.check import NEEDED  # noqa: E402


def link(requirement: Requirement, packages: Path, done: set[str]) -> None:
    """Link an installed package, and everything that it depends on, into the folder `packages`."""
    if str(requirement) in done:
        return
    done.add(str(requirement))
    distribution = metadata.distribution(requirement.name)
    for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
        if not (packages / name).exists():
            (packages / name).symlink_to(distribution.locate_file(name))
    extras = [{"extra": extra} for extra in ("", *requirement.extras)]
    for other in map(Requirement, distribution.requires or ()):
        if not other.marker or any(map(other.marker.evaluate, extras)):
            link(other, packages, done)


def main(scratch: Path) -> None:
    venv.create(scratch / "env", symlinks=True)
    (packages,), done = (scratch / "env/lib").glob("python*/site-packages"), set()
    for name in NEEDED.values():
        link(Requirement(name), packages, done)
    source = scratch / "source"
    for name in "lic_zoo", "recipes", "tests":
        shutil.copytree(ROOT / name, source / name)
    shutil.copy(ROOT / "Makefile", source)
    path = f"{scratch / 'env/bin'}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PYTHONPATH": "", "MAKEFLAGS": "", "OUT": "build"}
    command = ["make", "gpu", "DEVICE=cpu", *sys.argv[1:]]
    subprocess.run(command, cwd=source, env=environment, check=True)
    with tarfile.open(source / "build/gpu.tar") as archive:
        parts = json.load(archive.extractfile("gpu/results.json"))["parts"]
    assert parts and all(part["status"] == "passed" for part in parts.values())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder).resolve())
