"""Intervals against SciPy and by simulation, and the rate saving against `bjontegaard`."""

import math

import numpy as np
import pytest
import scipy.stats

from torchdeblock.reports.bjontegaard import rate_saving
from torchdeblock.reports.scores import METRICS


@pytest.mark.parametrize("count", [2, 3, 10, 200])
def test_an_interval_is_scipys_paired_one(count):
    rng = np.random.default_rng(count)
    base = rng.normal(30, 4, count)
    own = base + rng.normal(0.05, 0.14, count)
    for name, pair in (("psnr", (own, base)), ("mse", (base, own))):
        gain = METRICS[name].paired(own, base)
        assert (gain.low, gain.high) == pytest.approx(
            scipy.stats.ttest_rel(*pair).confidence_interval()
        )
        assert (gain.wins, gain.images) == (np.greater(*pair).sum(), count)


@pytest.mark.parametrize(
    ("kind", "count", "least"),
    [("normal", 3, 0.935), ("normal", 29, 0.935), ("skewed", 6, 0.87), ("skewed", 29, 0.91)],
)
def test_intervals_cover_the_true_gain(kind, count, least):
    rng, size = np.random.default_rng(0), (2000, count)
    gains = rng.normal(1, 3, size) if kind == "normal" else rng.exponential(1, size)
    sets = zip(gains, rng.normal(30, 4, size), strict=True)
    found = [METRICS["psnr"].paired(base + own, base) for own, base in sets]
    assert least < np.mean([gain.low < 1 < gain.high for gain in found]) < 0.965


def test_one_image_has_no_interval_and_a_nan_stays():
    psnr = METRICS["psnr"]
    assert math.isnan(psnr.paired([2], [1]).low) and psnr.paired([2], [1]).wins == 1
    assert psnr.paired([1, 1], [1, 1]) == (0, 0, 0, 0, 2)
    assert all(map(math.isnan, psnr.paired([2, math.nan, 3], [1, 1, 1])[:3]))


@pytest.mark.parametrize("count", [4, 5, 9])
def test_the_rate_saving_is_the_published_bd_rate(count):
    bjontegaard = pytest.importorskip("bjontegaard")
    rng = np.random.default_rng(count)
    for _ in range(20):
        rates, base = (rng.uniform(1, 2, count).cumsum() for _ in range(2))
        own, order = base + rng.uniform(-0.3, 0.6, count), rng.permutation(count)
        expected = -bjontegaard.bd_rate(rates, base, rates, own, "pchip", min_overlap=0)
        assert rate_saving(rates[order], own[order], base[order]) == pytest.approx(expected)
        assert rate_saving(rates, -own, -base) == pytest.approx(expected)


@pytest.mark.parametrize("own", [[9, 10, 11, 12], [1, 3, 2, 4], [1, 2, math.nan, 4]])
def test_curves_that_cannot_be_compared_have_no_saving(own):
    assert math.isnan(rate_saving([1, 2, 3, 4], own, [1, 2, 3, 4]))
