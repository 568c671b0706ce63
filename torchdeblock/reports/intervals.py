"""Whether a gain is real: its paired 95% interval over the images, and how many of them it wins."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

CONFIDENCE = 0.95
#: Even a clean sweep of five images comes by chance, one way or the other, once in 16 times.
FEWEST_IMAGES = 6


class Gain(NamedTuple):
    """The mean of the images' gains over a baseline. What cannot be known is NaN or None."""

    mean: float
    low: float = math.nan
    high: float = math.nan
    wins: int | None = None
    images: int = 0

    def columns(self, name: str = "gain", wins: str = "wins") -> dict[str, float | None]:
        """Its entries in a row of results."""
        return {
            name: self.mean,
            f"{name}_low": self.low,
            f"{name}_high": self.high,
            wins: self.wins,
        }

    @property
    def merit(self) -> float:
        """To rank by. A NaN comes last."""
        return -math.inf if math.isnan(self.mean) else self.mean

    @property
    def tally(self) -> str:
        """The wins out of the images, as in ``7/10``."""
        return "" if self.wins is None else f"{self.wins}/{self.images}"


def paired(gains: Sequence[float]) -> Gain:
    """Student's interval for the mean of each image's own gain. A tie is no win.

    >>> [round(value, 2) for value in paired([0.1, 0.3, 0.2, 0.0])]
    [0.15, -0.06, 0.36, 3, 4]
    """
    values, count = np.asarray(gains, dtype=float), len(gains)
    with np.errstate(invalid="ignore"):  # A user's metric may be infinite.
        mean, wins = float(values.mean()), int((values > 0).sum())
        if count < 2:
            return Gain(mean, wins=wins, images=count)
        error = values.std(ddof=1) / math.sqrt(count)
    half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error)
    return Gain(mean, mean - half, mean + half, wins, count)


def too_few(images: int) -> str:
    """The start of a sentence on a set that is under :data:`FEWEST_IMAGES`."""
    return f"{images} image{' is' if images == 1 else 's are'} too few to tell"


def interval_remark(baseline: str, images: int) -> str:
    """What stands under a table of gains."""
    if images < FEWEST_IMAGES:
        return f"Gains are over {baseline}. {too_few(images)} a gain from chance."
    return f"Gains are over {baseline}. One whose interval includes 0 may be chance."
