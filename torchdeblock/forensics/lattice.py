"""Finding quantization steps in DCT coefficients, which a codec leaves on a lattice."""

from functools import lru_cache

import numpy as np

from torchdeblock.codec.tables import MAX_BASELINE_STEP
from torchdeblock.forensics.known_tables import shapes

_BINS_PER_LEVEL = 4
_BINS = 1100 * _BINS_PER_LEVEL
# The fraction of coefficients that may lie anywhere, as those of clipped or edited blocks do.
_OUTLIERS = 0.03
# Rounding a smooth block's pixels moves its DC by up to 4.
_DC_NOISE = 2.0
# The log-likelihood that settles one frequency's step by itself.
_SETTLED = 12.0
# A step is at most this many times what its neighbours suggest.
_COARSEST, _NEIGHBOURS = 1.8, 5
_FREQUENCIES = np.arange(64)


class Evidence:
    """For each frequency and step, the log-likelihood that the coefficients were quantized with it.

    The alternative is that they were not quantized at all. Zeros fit every step, so they count for
    none; a small coefficient that is not zero counts against every step above twice its size.

    Args:
        coefficients: ``(blocks, 64)``.
        noise: the standard deviation of what was added since, for each frequency.
    """

    def __init__(self, coefficients: np.ndarray, noise: np.ndarray) -> None:
        bins = np.rint(np.abs(coefficients) * _BINS_PER_LEVEL).astype(int).clip(max=_BINS - 1)
        counts = np.bincount((bins + _FREQUENCIES * _BINS).ravel(), minlength=64 * _BINS)
        counts = counts.reshape(64, _BINS).astype(np.float32)
        # Drawings repeat a few exact values, which must not pass for a lattice.
        counts = np.sqrt(counts)
        noise = np.hypot(noise, _DC_NOISE * (_FREQUENCIES == 0))
        levels = np.rint(2 * np.log2(noise)).astype(int)
        self.table = np.zeros((64, MAX_BASELINE_STEP + 1))
        for level in np.unique(levels):
            self.table[levels == level, 1:] = counts[levels == level] @ _log_odds(int(level))

    def of(self, steps: np.ndarray) -> np.ndarray:
        """The evidence for tables ``(..., 64)``. DC is left out: flat areas fake it too easily."""
        return self.table[_FREQUENCIES, steps][..., 1:].sum(-1)

    def best_of(self, tables: np.ndarray, frequencies: np.ndarray = _FREQUENCIES) -> np.ndarray:
        """The one of ``tables`` that fits best."""
        return tables[self.table[frequencies, tables[:, frequencies]].sum(-1).argmax()]

    def best_steps(self, like: np.ndarray) -> np.ndarray:
        """Any table ``(64,)``. Steps that leave no trace follow the others, or else ``like``."""
        settled = (self.table.max(1) > _SETTLED) & (_FREQUENCIES > 0)
        guess = _continued(self.table.argmax(1), settled) if settled.any() else like
        # The few levels of a drawing's flat areas lie on many a coarse lattice by chance. Too
        # coarse a step lets a filter move whole blocks, while too fine a one only holds it back.
        table = np.where(
            np.arange(MAX_BASELINE_STEP + 1) <= _COARSEST * guess[:, None], self.table, 0
        )
        refuted = table[_FREQUENCIES, guess] < table.max(1) - _SETTLED
        return np.where((table.max(1) > _SETTLED) | refuted, table.argmax(1).clip(min=1), guess)


def _continued(steps: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """A table of the usual shape that fits the settled steps best, bent to follow nearby ones."""
    ratios = np.log(steps[settled] / shapes()[:, settled])
    deviations = np.abs(ratios - np.median(ratios, axis=1, keepdims=True))
    best = deviations.mean(1).argmin()
    places = np.stack(np.divmod(_FREQUENCIES, 8), axis=1)
    distances = np.square(places[:, None] - places[settled]).sum(-1)
    nearest = distances.argsort(1, kind="stable")[:, :_NEIGHBOURS]
    scales = np.exp(np.median(ratios[best][nearest], axis=1))
    return np.rint(shapes()[best] * scales).clip(1, MAX_BASELINE_STEP).astype(int)


@lru_cache(maxsize=12)
def _log_odds(level: int) -> np.ndarray:
    """``(bins, steps)``: what one coefficient says for each step, under noise of 2^(level/2)."""
    noise = np.float32(2 ** (level / 2))
    size = (np.arange(_BINS, dtype=np.float32) / _BINS_PER_LEVEL)[:, None]
    step = np.arange(1, MAX_BASELINE_STEP + 1, dtype=np.float32)
    index = np.rint(size / step)
    # Student's t with three degrees of freedom: rounding errors have long tails.
    spread = 1 + ((size - index * step) / noise) ** 2 / 3
    odds = (1 - _OUTLIERS) * step * 0.3676 / noise / spread**2 + _OUTLIERS
    at_zero = np.minimum(1, 16 / spread**2 + _OUTLIERS)
    # A step that is not well above the noise cannot be seen.
    return np.log(np.where(index == 0, at_zero, odds)) * (step > 4 * noise)
