"""Install the wheel and each plugin in a scratch environment, and use them as a user would.

The scratch environment borrows this one's dependencies, and leaves this one without plugins.
"""

import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RECIPES = {"elic": "elic", "timm": "resnet18", "descent": "lite-descent"}

CODE_A_PICTURE = """
import sys, lic_zoo
assert sys.prefix in lic_zoo.__file__, lic_zoo.__file__
model = lic_zoo.build_model(sys.argv[1])
assert lic_zoo.decode(lic_zoo.encode("photo.png", model=model), model=model).size == (96, 64)
"""
MAKE_A_PICTURE = (
    "from PIL import Image; Image.effect_mandelbrot((96, 64), (-2, -1, 1, 1), 50).save('photo.png')"
)


def main(scratch: Path) -> None:
    venv.create(scratch / "env")
    python = scratch / "env/bin/python"
    (packages,) = (scratch / "env/lib").glob("python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(*arguments: object) -> str:
        command = [str(python), *map(str, arguments)]
        print("$ python", *arguments[:6], flush=True)
        result = subprocess.run(command, cwd=scratch, text=True, stdout=subprocess.PIPE)
        print(*result.stdout.splitlines()[-8 if result.returncode == 0 else 0 :], sep="\n")
        if result.returncode:
            sys.exit(result.returncode)
        return result.stdout

    def install(source: Path) -> None:
        run("-m", "pip", "install", "--quiet", "--no-deps", "--ignore-installed", source)

    install(ROOT)
    assert (packages / "lic_zoo/py.typed").exists()
    run("-c", MAKE_A_PICTURE)
    run("-m", "lic_zoo", "compress", "photo.png")
    run("-m", "lic_zoo", "decompress", "photo.lic", "-o", "back.png")
    run("-m", "lic_zoo", "new-plugin", "my-idea")
    plugins = {ROOT / "plugins" / name: recipe for name, recipe in RECIPES.items()}
    for folder, recipe in {**plugins, scratch / "my-idea": "my-idea"}.items():
        assert recipe not in run("-m", "lic_zoo", "list").split()
        install(folder)
        assert recipe in run("-m", "lic_zoo", "list").split()
        run("-m", "pytest", "--quiet", "-p", "no:cacheprovider", folder)
        run("-m", "lic_zoo", "check", recipe)
        run("-c", CODE_A_PICTURE, recipe)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name).resolve())
