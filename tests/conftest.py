import os
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import pytest
from helpers import photograph
from PIL import Image

import lic_zoo
from lic_zoo._checkpoints import records
from lic_zoo._cli.main import main
from lic_zoo._registry import registry

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    paths = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


@pytest.fixture(scope="session")
def lite():
    return lic_zoo.build_model("lite", pretrained=True)


@pytest.fixture
def lite_by_default(monkeypatch):
    """Make the quick `lite` the default model. Naming it would turn off lossless storage."""
    monkeypatch.setattr(records, "DEFAULT_MODEL", "lite")


@pytest.fixture(autouse=True)
def _own_registrations():
    """Forget what a test registers."""
    before = list(registry.entries())
    yield
    registry.entries()[:] = before


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder that holds photo.png."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
    Image.fromarray(photograph()).save("photo.png")

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended.value.code == code, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A few pictures to train on."""
    path = tmp_path_factory.mktemp("pictures")
    for number in range(4):
        Image.fromarray(photograph(192, 280)[:, number * 24 :]).save(path / f"{number}.png")
    return path
