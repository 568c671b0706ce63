"""The bilateral mean of a plane whose σ are uniform, so that two pixels share each weight."""

from typing import Any

from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, has_avx512, inline
from torchdeblock.kernels.cpu.runtime import BAND, rough_exp2
from torchdeblock.kernels.cpu.simd import load_row, row_of, store_row, store_within
from torchdeblock.kernels.cpu.window import BELL, LOG2_E, plane_of_axis
from torchdeblock.kernels.cpu.window_tiles import Shape, aligned_zeros, fill, new_tile, part_of

#: With AVX-512, computing a weight again costs less than storing it.
FASTER = not has_avx512()
# Weights start this far left of the image, which is enough for the widest window.
_HALO = LANES // 2
# The weights of so many columns stay in the first-level cache.
_STRIP = 512


@compiled
def forward(
    bands: ndarray,
    slabs: ndarray,
    shape: Shape,
    images: ndarray,
    guide: ndarray,
    space: ndarray,
    sigma: ndarray,
    mean: ndarray,
    weight_sum: ndarray,
) -> None:
    width, _, rows, columns = shape[4:]
    tile = new_tile(shape)
    sums = aligned_zeros(2, BAND + 2 * rows, _STRIP + LANES)
    shared = aligned_zeros(1, 2 * columns + 1, _STRIP + LANES)
    nearness = aligned_zeros(1, rows + 1, 2 * columns + 1)[0]
    for band in range(len(bands)):
        part = n, _, _, top, bottom = part_of(bands, band, slabs)
        fill(tile, images, guide, shape, part)
        scale, axes = row_of(BELL / sigma[n, 0, 0]), len(space) // len(sigma)
        down, along = space[plane_of_axis(n, axes, 1), 0, 0], space[plane_of_axis(n, axes, 2), 0, 0]
        for dy in range(rows + 1):
            for dx in range(-columns, columns + 1):
                nearness[dy, columns + dx] = (down * dy * dy + along * dx * dx) * -LOG2_E
        for left in range(0, width, _STRIP):
            length, end = min(_STRIP, width - left), rows + bottom - top
            sums[:] = 0
            for upper in range(end):
                for lower in range(max(upper, rows), upper + rows + 1):
                    pair = (tile, sums, shared, left, length, upper, lower)
                    _weigh(*pair, nearness, scale)
                    if lower < end:
                        _pull_lower(*pair)
            for y in range(top, bottom):
                line = rows + y - top
                for x in range(0, length, LANES):
                    weights = load_row(sums, 1, line, x + _HALO) + 1.0
                    moved = load_row(sums, 0, line, x + _HALO) / weights
                    centre = load_row(tile, 0, line, LANES + left + x)
                    store_within(mean, n, y, left + x, width, centre + moved)
                    if weight_sum.size:
                        store_within(weight_sum, n, y, left + x, width, weights)


@inline
def _weigh(
    tile: ndarray,
    sums: ndarray,
    shared: ndarray,
    left: int,
    length: int,
    upper: int,
    lower: int,
    nearness: ndarray,
    scale: Any,
) -> None:
    """Keep the weights between two rows, and add the weighted steps to the upper row's sums."""
    columns = shared.shape[1] // 2
    for x in range(0, length + LANES, LANES):
        at = LANES + left + x - _HALO
        centre = load_row(tile, 0, upper, at)
        moved, weights = load_row(sums, 0, upper, x), load_row(sums, 1, upper, x)
        for tap in range(0 if lower > upper else columns + 1, shared.shape[1]):
            step = load_row(tile, 0, lower, at + tap - columns) - centre
            unlike = step * scale
            weight = rough_exp2(nearness[lower - upper, tap] - unlike * unlike)
            store_row(shared, 0, tap, x, weight)
            moved += weight * step
            weights += weight
        store_row(sums, 0, upper, x, moved)
        store_row(sums, 1, upper, x, weights)


@inline
def _pull_lower(
    tile: ndarray, sums: ndarray, shared: ndarray, left: int, length: int, upper: int, lower: int
) -> None:
    """Add the same steps, reversed, to the lower row's sums."""
    columns = shared.shape[1] // 2
    for x in range(_HALO, length + _HALO, LANES):
        at = LANES + left + x - _HALO
        centre = load_row(tile, 0, lower, at)
        moved, weights = load_row(sums, 0, lower, x), load_row(sums, 1, lower, x)
        for tap in range(0 if lower > upper else columns + 1, shared.shape[1]):
            weight = load_row(shared, 0, tap, x + columns - tap)
            moved += weight * (load_row(tile, 0, upper, at + columns - tap) - centre)
            weights += weight
        store_row(sums, 0, lower, x, moved)
        store_row(sums, 1, lower, x, weights)
