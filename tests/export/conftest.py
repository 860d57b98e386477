import importlib
import itertools
import sys

import pytest

from lic_zoo._export.package import export

_numbers = itertools.count()


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    """Return a function that exports a model under a new name, and imports the package."""

    def run(model):
        name = f"decoder_{next(_numbers)}"
        export(model, folder := tmp_path_factory.mktemp("export") / name)
        sys.path.append(str(folder / "src"))
        try:
            return importlib.import_module(name)
        finally:
            sys.path.pop()

    return run


@pytest.fixture(scope="session")
def lite_decoder(exported, lite):
    return exported(lite)
