"""The method itself: a study must find a good idea, and must not find a useless one."""

import csv
from pathlib import Path

import pytest
import torch
from examples import ROOT
from helpers import photograph
from PIL import Image

import lic_zoo
from lic_zoo.interfaces import Context

STUDY = """
base: lite-hyperprior
warm_start: lite-hyperprior
freeze: [transform]
steps: 60
crop: 128
batch_size: 2
qualities: [45, 75]
variants:
  control: {}
  twin: {}
  useful: {entropy_model.contexts.new: nearby_size}
  noise: {entropy_model.contexts.new: noise}
"""


class Noise(Context):
    """Features that say nothing about the image. The decoder must be able to repeat them."""

    def __init__(self, layout):
        super().__init__()

    def width(self, index):
        return 16

    def forward(self, view):
        seed = int(view.anchor_symbols.detach().abs().sum()) + view.index
        shape = len(view.hyper), 16, *view.hyper.shape[2:]
        return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.slow
def test_a_useful_context_gains_noise_does_not_and_twins_agree(cli):
    lic_zoo.register("context", "noise")(Noise)
    example = (ROOT / "docs/examples/graft.py").read_text(encoding="utf-8")
    exec(example.partition("testing.check(")[0], {"__name__": __name__})
    whole = Image.fromarray(photograph(500, 360))
    for name in ("data", "test"):
        Path(name).mkdir()
    for number in range(4):
        whole.crop((0, 8 * number, 360, 340 + 8 * number)).save(f"data/{number}.png")
        whole.crop((77 * number, 372, 77 * number + 128, 500)).save(f"test/{number}.png")
    Path("study.yaml").write_text(STUDY)
    cli("study", "study.yaml", "--data", "data", "--test", "test", "--out", "out")
    with open("out/results.csv", encoding="utf-8") as file:
        rows = {row["variant"]: row for row in csv.DictReader(file)}
    assert (float(rows["twin"]["bd_rate"]), rows["twin"]["within_noise"]) == (0, "yes")
    assert float(rows["useful"]["bd_rate"]) < -1
    assert rows["useful"]["within_noise"] == "no"
    assert float(rows["noise"]["bd_rate"]) > -0.3
    assert float(rows["noise"]["interval_high"]) > 0
