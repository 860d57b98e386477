"""The examples of the README and the guides. `make plugins` follows the plugin guide."""

import shlex

import pytest
import torch
from conformance.make_checkpoint import checkpoint
from examples import PLUGIN_GUIDE, ROOT, examples, prepare

PAGES = [ROOT / "README.md", ROOT / "docs/index.md", *sorted((ROOT / "docs/guides").glob("*.md"))]
PAGES.remove(PLUGIN_GUIDE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, cli, tmp_path):
    prepare(tmp_path)
    if page.stem == "published":
        torch.save(checkpoint("mlicpp-2024"), "mlicpp_mse_q5_2960000.pth.tar")
    ran, names = 0, {}
    for language, code in examples(page, tmp_path):
        ran += 1
        if language == "python":
            exec(code, names)
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                assert program == "lic-zoo"
                cli(*arguments)
    assert ran
    for large in tmp_path.glob("mlicpp*"):
        large.unlink()
