"""The bilateral mean where both σ are uniform, so that two pixels share each weight."""

import math

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.runtime import BAND, rough_exp2
from torchdeblock.kernels.cpu.simd import load_row, row_of, store_row

_LOG2_E = math.log2(math.e)
_FLOATS_IN_CACHE_LINE = 16
# Weights start this far left of the image, which is enough for the widest window.
_HALO = LANES // 2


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
    """Weigh each pair of rows once, and add to both. ``padded`` has ``LANES`` on either side."""
    width = mean.shape[2]
    sums = _aligned(2, BAND, width)
    shared = _aligned(1, 2 * columns + 1, width + LANES)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        sharpness = row_of(range_[n, 0, 0] * -_LOG2_E)
        sums[:] = 0
        for y in range(top - rows, bottom):
            for dy in range(max(0, top - y), rows + 1):
                upper, lower, first = rows + y, rows + y + dy, -columns if dy else 1
                for dx in range(first, columns + 1):
                    nearness = row_of(space[n, 0, 0] * -_LOG2_E * (dy * dy + dx * dx))
                    for x in range(0, width + LANES, LANES):
                        centre = load_row(padded, n, upper, x + LANES - _HALO)
                        step = load_row(padded, n, lower, x + LANES - _HALO + dx) - centre
                        weight = rough_exp2(step * step * sharpness + nearness)
                        store_row(shared, 0, columns + dx, x, weight)
                if y >= top:
                    _pull(sums, y - top, shared, first, padded, n, upper, lower, 1)
                if y + dy < bottom:
                    _pull(sums, y + dy - top, shared, first, padded, n, lower, upper, -1)
        for y in range(top, bottom):
            for x in range(0, width, LANES):
                moved, weights = load_row(sums, 0, y - top, x), load_row(sums, 1, y - top, x) + 1.0
                store_row(mean, n, y, x, load_row(padded, n, rows + y, x + LANES) + moved / weights)
                if weight_sum.size:
                    store_row(weight_sum, n, y, x, weights)


@inline
def _pull(
    sums: ndarray,
    line: int,
    shared: ndarray,
    first: int,
    padded: ndarray,
    n: int,
    own: int,
    other: int,
    side: int,
) -> None:
    """Add the weighted steps from one row to the other; ``side`` is −1 for the pair's lower row."""
    columns = shared.shape[1] // 2
    for x in range(0, sums.shape[2], LANES):
        centre = load_row(padded, n, own, x + LANES)
        moved, weights = load_row(sums, 0, line, x), load_row(sums, 1, line, x)
        for dx in range(first, columns + 1):
            weight = load_row(shared, 0, columns + dx, x + _HALO - (dx if side < 0 else 0))
            moved += weight * (load_row(padded, n, other, x + LANES + side * dx) - centre)
            weights += weight
        store_row(sums, 0, line, x, moved)
        store_row(sums, 1, line, x, weights)


@compiled
def _aligned(planes: int, height: int, width: int) -> ndarray:
    """Stores that straddle cache lines would cost more than the weights do."""
    size = planes * height * width
    room = np.empty(size + _FLOATS_IN_CACHE_LINE, dtype=np.float32)
    start = -(np.intp(room.ctypes.data) // room.itemsize) % _FLOATS_IN_CACHE_LINE
    return room[start : start + size].reshape(planes, height, width)
