"""Install the wheel and each plugin in a scratch environment, and use them as a user would.

The scratch environment reuses the dependencies of the current environment, which stays free of
plugins. Some core tests, including the README's examples, also run in the scratch environment,
against the installed wheel and with all the plugins installed.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import venv
from collections.abc import Callable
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
    "perceptual": None,
}
"""Each plugin, with a recipe that it provides."""

CHECKED_NARROW = ("tcm", "hpcm")
"""These plugins' own tests check them with few channels, because the full size takes minutes."""

CORE_TESTS = ["checkpoints", "cli", "conformance", "pinned", "recipe", "registry", "test_docs.py"]
"""The tests whose result depends on the packaged files, or on which plugins are installed."""

SELECTION = "-m 'not slow' -k 'not notebook or perception'"
"""Only one worked example uses a plugin. `make test` runs the others."""

PARALLEL = "-n auto --maxprocesses 4 --dist worksteal"

ROUND_TRIP = """
import sys, lic_zoo
assert sys.prefix in lic_zoo.__file__, lic_zoo.__file__
model = lic_zoo.build_model(sys.argv[1])
assert lic_zoo.decode(lic_zoo.encode("photo.png", model=model), model=model).size == (192, 128)
"""


def shell_in_new_environment(folder: Path) -> Callable[[str], None]:
    """Create an environment in `folder`, and return a function that runs a shell script there."""
    venv.create(folder / "env", with_pip=True)
    (packages,) = (folder / "env/lib").glob("python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment = {
        **os.environ,
        "PATH": f"{folder / 'env/bin'}{os.pathsep}{os.environ['PATH']}",
        "PIP_QUIET": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }

    def run(script: str) -> None:
        subprocess.run(
            ["bash", "-exo", "pipefail", "-c", script], cwd=folder, env=environment, check=True
        )

    return run


def follow_plugin_guide(scratch: Path, run: Callable[[str], None]) -> None:
    """Follow the guide, whose last step installs the plugin's wheel in a second environment."""
    for language, code in examples(PLUGIN_GUIDE, scratch):
        run(code if language == "sh" else f"python -c {shlex.quote(code)}")
    # `examples` has saved the commands for the second environment under the title of their block.
    commands = (scratch / "In the other environment").read_text(encoding="utf-8")
    run_elsewhere = shell_in_new_environment(scratch / "elsewhere")
    run("cp dist/rings-*.whl runs/rings/best.safetensors rings.lic elsewhere")
    run_elsewhere("pip install --no-deps --ignore-installed ../dist/lic_zoo-*.whl")
    run_elsewhere(commands)
    assert (scratch / "elsewhere/rings-decoded.png").exists()


def main(scratch: Path) -> None:
    run = shell_in_new_environment(scratch)
    prepare(scratch)
    (scratch / "round_trip.py").write_text(ROUND_TRIP)
    run(f"pip wheel --no-deps {shlex.quote(str(ROOT))} --wheel-dir dist")
    run("pip install --no-deps --ignore-installed dist/lic_zoo-*.whl")
    run("test -e env/lib/python*/site-packages/lic_zoo/py.typed")
    run("lic-zoo compress photo.png; lic-zoo decompress photo.lic -o restored.png")
    run("lic-zoo compress photo.png --model mlicv2-small -o small.lic")
    run("lic-zoo info small.lic | grep trellis; lic-zoo decompress small.lic")
    for name, recipe in RECIPES.items():
        folder = shlex.quote(str(ROOT / "plugins" / name))
        run(f"test $(lic-zoo list | grep -c lic_zoo_{name}) = 0")
        run(f"pip install {folder}; lic-zoo list | grep lic_zoo_{name}")
        run(f"python -m pytest --quiet -p no:cacheprovider {folder}")
        if recipe and name not in CHECKED_NARROW:
            run(f"lic-zoo check {recipe}")
        if recipe:
            run(f"python round_trip.py {recipe}")
    run("lic-zoo eval photo.png --model lite --metric lpips | grep LPIPS")
    tests = shlex.join(str(ROOT / "tests" / name) for name in CORE_TESTS)
    options = f"--quiet -p no:cacheprovider {PARALLEL} {SELECTION}"
    run(f"OMP_NUM_THREADS=1 python -m pytest {options} {tests}")
    follow_plugin_guide(scratch, run)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder).resolve())
