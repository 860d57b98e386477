"""The method itself: a study must find a good idea, and must not find a useless one."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from examples import ROOT
from PIL import Image

import lic_zoo
from lic_zoo._training.schedule import read_schedule
from lic_zoo.interfaces import Context

STUDY = """
base: lite-hyperprior
warm_start: lite-hyperprior
freeze: [transform]
schedule: shallow.yaml
steps: 60
crop: 128
batch_size: 2
seeds: [0, 1]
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


def patches(random):
    """Return blocks of noise whose strength changes from one latent position to the next.

    The hyperprior is too coarse for that, but the slices that are decoded first reveal it.
    """
    strength = np.exp(random.uniform(0, 3.5, (8, 8))).repeat(16, 0).repeat(16, 1)
    grey = 128 + strength * random.standard_normal((128, 128))
    return Image.fromarray(grey.clip(0, 255).astype(np.uint8)).convert("RGB")


@pytest.mark.slow
def test_a_useful_context_gains_noise_does_not_and_twins_agree(cli):
    lic_zoo.register("context", "noise")(Noise)
    example = (ROOT / "docs/examples/graft.py").read_text(encoding="utf-8")
    exec(example.partition("testing.check(")[0], {"__name__": __name__})
    random = np.random.default_rng(0)
    for name, count in (("data", 80), ("test", 8)):
        Path(name).mkdir()
        for number in range(count):
            patches(random).save(f"{name}/{number}.png")
    Path("study.yaml").write_text(STUDY)
    # These contexts have at most one layer, so they can learn at the full rate in so short a run.
    shallow = read_schedule("entropy").model_dump(mode="json") | {"graft_factor": 1}
    Path("shallow.yaml").write_text(yaml.safe_dump(shallow))
    results = lic_zoo.study("study.yaml", data="data", test="test", out="out")
    rows = {result["curve"]: result for result in results.bd_rates}
    assert rows["twin"]["percent"] == pytest.approx(0, abs=0.005)
    assert rows["twin"]["within_noise"] is True
    assert rows["useful"]["percent"] < -1
    assert rows["useful"]["within_noise"] is False
    assert rows["noise"]["within_noise"] is True
