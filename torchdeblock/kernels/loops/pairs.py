"""The bilateral mean where both σ are uniform, so that two pixels share each weight."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.loops.runtime import BAND, add_row, compiled, inline, rough_exp2
from torchdeblock.kernels.loops.simd import load_row, row_of, store_row
from torchdeblock.kernels.registration import LANES

_LOG2_E = math.log2(math.e)
_CACHE_LINE = 64


@compiled
def forward(
    bands: ndarray,
    padded: ndarray,
    space: ndarray,
    range_: ndarray,
    rows: int,
    columns: int,
    mean: ndarray,
    weight_sum: ndarray,
) -> None:
    """Work through a band in strips, left to right. ``padded`` has one more strip on its left.

    ``sums`` holds the weighted steps and the weights. Its first strip is the current one, and the
    second what that hands on to the next. The third collects the partners' shares for one distance,
    because stores that straddle cache lines would cost more than the weights do.
    """
    size = 2 * (BAND + 2 * rows) * 3 * LANES
    room = np.zeros(size + _CACHE_LINE, dtype=np.float32)
    start = (_CACHE_LINE - np.intp(room.ctypes.data) % _CACHE_LINE) // 4
    sums = room[start : start + size].reshape(2, -1, 3 * LANES)
    nearness = np.empty((columns + 1, 2 * rows + 1), dtype=np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        height, sharpness = bottom - top + 2 * rows, row_of(range_[n, 0, 0] * -_LOG2_E)
        for dx in range(columns + 1):
            for dy in range(-rows, rows + 1):
                nearness[dx, rows + dy] = space[n, 0, 0] * -_LOG2_E * (dy * dy + dx * dx)
        sums[:] = 0
        for x in range(-LANES, mean.shape[2], LANES):
            left = x + LANES + columns
            for dx in range(columns + 1):
                for y in range(height):
                    # Outside the band, only the pairs that reach into it count.
                    margin = 0 if rows <= y < height - rows else rows
                    first = max(y - rows if dx else y + 1, margin)
                    last = min(y + rows + 1, height - margin)
                    centre = load_row(padded, n, top + y, left)
                    moved, weights = load_row(sums, 0, y, 0), load_row(sums, 1, y, 0)
                    for other in range(first, last):
                        step = load_row(padded, n, top + other, left + dx) - centre
                        near = nearness[np.uintp(dx), np.uintp(rows + other - y)]
                        weight = rough_exp2(step * step * sharpness + near)
                        moved += weight * step
                        weights += weight
                        pulled = load_row(sums, 0, other, 2 * LANES) - weight * step
                        store_row(sums, 0, other, 2 * LANES, pulled)
                        add_row(sums, 1, other, 2 * LANES, weight)
                    store_row(sums, 0, y, 0, moved)
                    store_row(sums, 1, y, 0, weights)
                for y in range(rows, height - rows):
                    for kind in range(2):
                        add_row(sums, kind, y, dx, _take(sums, kind, y, 2 * LANES))
            for y in range(rows, height - rows):
                moved, weights = load_row(sums, 0, y, 0), load_row(sums, 1, y, 0) + 1.0
                if x >= 0:
                    centre = load_row(padded, n, top + y, left)
                    store_row(mean, n, top + y - rows, x, centre + moved / weights)
                    if weight_sum.size:
                        store_row(weight_sum, n, top + y - rows, x, weights)
                for kind in range(2):
                    store_row(sums, kind, y, 0, _take(sums, kind, y, LANES))


@inline
def _take(sums: ndarray, kind: int, y: int, x: int) -> Any:
    """Load a row, and leave zeros."""
    row = load_row(sums, kind, y, x)
    store_row(sums, kind, y, x, row_of(0.0))
    return row
