"""The interval of a BD-rate."""

import numpy as np
import pytest

import lic_zoo
from lic_zoo._evaluation.bd_rates import bd_interval
from lic_zoo._evaluation.results import PSNR, STANDARD

AXIS = STANDARD[PSNR]


def curve(rates):
    """Return three points for each image, which differ in rate alone."""
    return {
        n: np.array([(rate * 2**k, 30 + 3 * k) for k in range(3)]) for n, rate in enumerate(rates)
    }


def test_pairing_cancels_what_the_curves_share():
    rates = np.array([0.1, 0.5, 1, 4])
    assert bd_interval(curve(rates), curve(0.98 * rates), AXIS, None) == pytest.approx((-2, -2))


def test_the_width_is_that_of_students_interval():
    changes = np.random.default_rng(0).normal(-2, 1, 24)
    margin = 2.069 * changes.std(ddof=1) / 24**0.5
    interval = bd_interval(curve(np.ones(24)), curve(1 + changes / 100), AXIS, None)
    expected = changes.mean() - margin, changes.mean() + margin
    assert interval == pytest.approx(expected, abs=0.12 * margin)


def test_evaluate_gives_an_interval_for_several_images_only(folder):
    options = {"codecs": ["jpeg", "webp"], "crop": 64, "qualities": [30, 60]}
    results = lic_zoo.evaluate(folder, **options)
    assert len(results.bd_rates) == 2
    for result in results.bd_rates:
        low, high = result["interval"]
        assert low < result["percent"] < high
        assert f"{low:+.2f}% to {high:+.2f}%" in str(results)
    alone = lic_zoo.evaluate(folder / "0.png", **options).bd_rates
    assert [result["interval"] for result in alone] == [None, None]
