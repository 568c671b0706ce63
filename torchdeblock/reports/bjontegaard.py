"""The Bjøntegaard rate saving: how many fewer bits a method needs for the same score."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchdeblock.data.damage import Condition
from torchdeblock.reports.charts import by_axis

FEWEST_RATES = 4


def rate_saving(rates: Sequence[float], scores: Sequence[float], base: Sequence[float]) -> float:
    """In percent, averaged over the scores that both reach. It is the negative of the BD-rate.

    The logarithm of the rate is interpolated in piecewise cubics (PCHIP), which cannot swing as
    the original's single cubic does. The result is NaN unless both curves rise or both fall all
    the way, and overlap.

    >>> round(rate_saving([1, 2, 4, 8], [31, 32, 33, 34], [30, 31, 32, 33]), 6)
    50.0
    """
    from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.

    order = np.argsort(rates)
    logs, curves = np.log(rates)[order], np.array([scores, base], dtype=float)[:, order]
    if not np.isfinite(curves).all():
        return math.nan
    if curves[1, -1] < curves[1, 0]:
        curves = -curves
    low, high = curves[:, 0].max(), curves[:, -1].min()
    if low >= high or (np.diff(curves) <= 0).any():
        return math.nan
    own, other = (PchipInterpolator(curve, logs).integrate(low, high) for curve in curves)
    return float(100 * (1 - np.exp((own - other) / (high - low))))


def rate_curve(conditions: Sequence[Condition], rates: Mapping[str, float]) -> dict[str, float]:
    """By label, the rates along the axis that has the most. Empty if they are too few."""
    curves = (
        {place.label: rates[place.label] for place in same if place.label in rates}
        for same in by_axis(conditions)
    )
    longest = max(curves, key=len)
    return longest if len(longest) >= FEWEST_RATES else {}


def percent(saving: float) -> str:
    return "undefined" if math.isnan(saving) else f"{saving:+z.1f}%"


def saving_remark(score: str, savings: Mapping[str, float]) -> str:
    """What stands under a table, for the savings of some runs."""
    listed = ", ".join(f"{run} {percent(saving)}" for run, saving in savings.items())
    undefined = any(map(math.isnan, savings.values()))
    why = " It needs curves that overlap and never turn back." if undefined else ""
    return f"Bjøntegaard rate saving at equal {score}: {listed}.{why}"


def saving_along(
    curve: Mapping[str, float], scores: Mapping[str, float], base: Mapping[str, float]
) -> float:
    """:func:`rate_saving` for a :func:`rate_curve` and the scores under its labels."""
    return rate_saving([*curve.values()], *([line[c] for c in curve] for line in (scores, base)))
