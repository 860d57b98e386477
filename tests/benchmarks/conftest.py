import pytest
import torch
from conformance.make_checkpoint import checkpoint

_LINES = []


@pytest.fixture(scope="session")
def note():
    """Add a line to the report at the end."""
    return _LINES.append


@pytest.fixture(scope="session")
def stand_ins(tmp_path_factory):
    paths = {}
    for name, layout in {"mlic++": "mlicpp-2024", "dcae": "dcae"}.items():
        paths[name] = tmp_path_factory.mktemp("weights") / "checkpoint.pth"
        torch.save(checkpoint(layout), paths[name])
    yield paths
    for path in paths.values():
        path.unlink()


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios, parts and memory")
    for line in _LINES:
        terminalreporter.line(line)
