"""Install the wheel and each plugin in a scratch environment, and use them as a user would.

The scratch environment borrows this one's dependencies, and leaves this one without plugins. Some
core tests run there too, on the installed copy and beside all the plugins.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from examples import PLUGIN_GUIDE, ROOT, examples, prepare

RECIPES = {
    "elic": "elic",
    "tcm": "tcm-64",
    "hpcm": "hpcm-base",
    "timm": "resnet18",
    "descent": "lite-descent",
    "mixture": "lite-mixture",
}

CHECKED_NARROW = ("tcm", "hpcm")
"""Their own tests check them at narrow widths, since the full ones take minutes."""

CORE_TESTS = ["checkpoints", "cli", "conformance", "pinned", "recipe", "registry", "test_docs.py"]
"""The tests whose result depends on the packaged files, or on which plugins are installed."""

PARALLEL = "-n auto --maxprocesses 4 --dist worksteal -m 'not slow'"

CODE_A_PICTURE = """
import sys, lic_zoo
assert sys.prefix in lic_zoo.__file__, lic_zoo.__file__
model = lic_zoo.build_model(sys.argv[1])
assert lic_zoo.decode(lic_zoo.encode("photo.png", model=model), model=model).size == (192, 128)
"""


def main(scratch: Path) -> None:
    venv.create(scratch / "env", with_pip=True)
    (packages,) = (scratch / "env/lib").glob("python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    path = f"{scratch / 'env/bin'}{os.pathsep}{os.environ['PATH']}"
    environment = {
        **os.environ,
        "PATH": path,
        "PIP_QUIET": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }

    def run(script: str) -> None:
        subprocess.run(
            ["bash", "-exo", "pipefail", "-c", script], cwd=scratch, env=environment, check=True
        )

    prepare(scratch)
    (scratch / "code_a_picture.py").write_text(CODE_A_PICTURE)
    run(f"pip install --no-deps --ignore-installed {shlex.quote(str(ROOT))}")
    assert (packages / "lic_zoo/py.typed").exists()
    run("lic-zoo compress photo.png; lic-zoo decompress photo.lic -o restored.png")
    run("lic-zoo compress photo.png --model mlicv2-small -o small.lic")
    run("lic-zoo info small.lic | grep trellis; lic-zoo decompress small.lic")
    for name, recipe in RECIPES.items():
        folder = shlex.quote(str(ROOT / "plugins" / name))
        run(f"test $(lic-zoo list | grep -c lic_zoo_{name}) = 0")
        run(f"pip install {folder}; lic-zoo list | grep lic_zoo_{name}")
        run(f"python -m pytest --quiet -p no:cacheprovider {folder}")
        if name not in CHECKED_NARROW:
            run(f"lic-zoo check {recipe}")
        run(f"python code_a_picture.py {recipe}")
    tests = shlex.join(str(ROOT / "tests" / name) for name in CORE_TESTS)
    run(f"OMP_NUM_THREADS=1 python -m pytest --quiet -p no:cacheprovider {PARALLEL} {tests}")
    for language, code in examples(PLUGIN_GUIDE, scratch):
        run(code if language == "sh" else f"python -c {shlex.quote(code)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder).resolve())
