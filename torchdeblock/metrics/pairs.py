"""Pair comparison: Thurstone's case V scale, Mosteller's test of it, and circular triads."""

import itertools
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats


class Scale(NamedTuple):
    """Scale values with mean 0, where a difference d wins with probability Φ(d); and their fit."""

    values: np.ndarray
    errors: np.ndarray
    chi_squared: float
    degrees_of_freedom: int

    @property
    def p_value(self) -> float:
        """Small where one scale cannot explain the votes. NaN with nothing left to test."""
        return float(stats.chi2.sf(self.chi_squared, self.degrees_of_freedom))


def thurstone(wins: np.ndarray) -> Scale:
    """The least-squares scale for ``wins[i, j]``, the number of times that i beat j.

    A unanimous pair of n votes counts as a fraction of (n + ½)/(n + 1), so that it stays finite.
    """
    totals = wins + wins.T
    if sparse.csgraph.connected_components(totals)[0] > 1:
        raise ValueError("some methods were never compared with the others; collect more votes")
    first, second = np.nonzero(np.triu(totals, 1))
    counts = totals[first, second]
    least = 0.5 / (counts + 1)
    fractions = (wins[first, second] / counts).clip(least, 1 - least)
    distances = stats.norm.ppf(fractions)
    design = np.eye(len(wins))[first] - np.eye(len(wins))[second]
    solver = np.linalg.pinv(design * counts[:, None] ** 0.5) * counts**0.5
    values = solver @ distances
    variances = fractions * (1 - fractions) / counts / stats.norm.pdf(distances) ** 2
    fitted = stats.norm.cdf(design @ values)
    misfit = counts @ (np.arcsin(2 * fractions - 1) - np.arcsin(2 * fitted - 1)) ** 2
    return Scale(values, (solver**2 @ variances) ** 0.5, float(misfit), len(counts) - len(wins) + 1)


def circular_triads(choices: Collection[tuple[Hashable, Hashable]]) -> tuple[int, int]:
    """Of the triads that these (winner, loser) pairs cover, the circular ones and all.

    >>> circular_triads({("a", "b"), ("b", "c"), ("c", "a"), ("a", "d")})
    (1, 1)
    """
    circular = complete = 0
    for a, b, c in itertools.combinations({item for pair in choices for item in pair}, 3):
        sides = [(a, b), (b, c), (c, a)]
        if all(side in choices or side[::-1] in choices for side in sides):
            complete += 1
            circular += len({side in choices for side in sides}) == 1
    return circular, complete
