"""`bpp=`: what the search returns, and how much work it does."""

import math
from collections import Counter

import pytest
from helpers import photograph

import lic_zoo
from lic_zoo._codec.size_target import search
from lic_zoo._compression.compressor import Compressor
from lic_zoo.errors import LicWarning, UsageError
from lic_zoo.interfaces import LatentRefiner

AREA = 96 * 128


@pytest.mark.parametrize("spare", [0, 1, 10_000])
def test_an_image_that_fits_at_quality_100_gets_that_file(lite, spare):
    best = lic_zoo.encode(photograph(), model=lite, quality=100)
    assert lic_zoo.encode(photograph(), model=lite, bpp=8.001 * (len(best) + spare) / AREA) == best


def test_a_target_below_quality_1_gives_the_smallest_size(lite):
    least = len(lic_zoo.encode(photograph(), model=lite, quality=1)) * 8 / AREA
    with pytest.raises(UsageError, match=f"at least {least:.4g} bpp"):
        lic_zoo.encode(photograph(), model=lite, bpp=0.001)


@pytest.mark.parametrize("bpp", [0.4, 1.5])
def test_the_refiners_and_the_synthesis_run_once(bpp, monkeypatch):
    calls = Counter()

    @lic_zoo.register("refiner", "counted")
    class Counted(LatentRefiner):
        def refine(self, search, latents):
            calls["refine"] += 1
            return latents

    synthesize = Compressor._synthesize
    monkeypatch.setattr(
        Compressor, "_synthesize", lambda *a: calls.update(["synthesize"]) or synthesize(*a)
    )
    model = lic_zoo.build_model("lite", pretrained=True, refiners=["counted"])
    assert 0.98 <= len(lic_zoo.encode(photograph(), model=model, bpp=bpp)) * 8 / AREA / bpp <= 1
    assert calls == {"refine": 1, "synthesize": 1}


@pytest.mark.parametrize("limit", [900, 4000, 30_000])
def test_a_smooth_curve_takes_at_most_four_tries(limit):
    sizes = []

    def size_at(quality):
        sizes.append(round(500 * math.exp(0.055 * quality - 0.00013 * quality**2)))
        return sizes[-1]

    search(size_at, limit, 50.0, 0.03)
    assert 0.98 * limit <= sizes[-1] <= limit
    assert len(sizes) <= 4


def test_a_target_between_two_sizes_gives_the_smaller_with_a_warning(lite):
    image = photograph(8, 8)
    size = len(lic_zoo.encode(image, model=lite, quality=20, enhance=False))
    with pytest.warns(LicWarning, match="within 2%"):  # The range coder writes four bytes at once.
        assert len(lic_zoo.encode(image, model=lite, bpp=(size + 3) / 8, enhance=False)) == size
