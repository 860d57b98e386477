"""The interval of a BD-rate."""

import numpy as np
import pytest

import lic_zoo
from lic_zoo._evaluation.bd_rates import between_frontiers, integrated_percent
from lic_zoo._evaluation.bootstrap import ByImage, bd_interval


def curve(rates):
    """Return three points for each image, which differ in rate alone."""
    figures = [[(rate * 2**k, 30 + 3 * k) for rate in rates] for k in range(3)]
    return ByImage([str(number) for number in range(len(rates))], np.array(figures))


def test_the_quick_integral_is_the_bd_rate():
    anchor = np.array([(0.2, 28), (0.45, 31), (0.8, 35), (1.7, 38)])
    test = np.array([(0.25, 29.5), (0.5, 32), (1.1, 37)])
    assert integrated_percent(anchor, test) == pytest.approx(between_frontiers(anchor, test)[0])


def test_pairing_cancels_what_the_curves_share():
    rates = np.array([0.1, 0.5, 1, 4])
    assert bd_interval(curve(rates), curve(0.98 * rates), "psnr") == pytest.approx((-2, -2))


def test_the_width_is_that_of_students_interval():
    changes = np.random.default_rng(0).normal(-2, 1, 24)
    margin = 2.069 * changes.std(ddof=1) / 24**0.5
    interval = bd_interval(curve(np.ones(24)), curve(1 + changes / 100), "psnr")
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
