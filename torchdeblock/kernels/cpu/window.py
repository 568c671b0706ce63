"""Loops of the weighted window mean behind the bilateral and fuzzy filters."""

import math
from typing import Any

from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.runtime import add_row, rough_exp2
from torchdeblock.kernels.cpu.simd import (
    absolute,
    copysign,
    if_less,
    load_row,
    row_of,
    store_row,
)

_LOG2_E = math.log2(math.e)
_FUZZY_SLOPE = math.exp(-0.5)


@inline
def _setting(values: ndarray, n: int, y: int, x: int) -> Any:
    """One value for the whole plane, or one for each pixel."""
    return row_of(values[n, 0, 0]) if values.shape[2] == 1 else load_row(values, n, y, x)


@inline
def _membership(step: Any, reciprocal: Any) -> Any:
    """The fuzzy weight, before it is clipped to [0, 1]."""
    return 2 * _FUZZY_SLOPE - absolute(step) * (reciprocal * _FUZZY_SLOPE)


@inline
def _clip(weight: Any) -> Any:
    weight = if_less(weight, 0.0, 0.0, weight)
    return if_less(1.0, weight, 1.0, weight)


@compiled
def forward(
    bands: ndarray,
    padded: ndarray,
    space: ndarray,
    range_: ndarray,
    rows: int,
    columns: int,
    fuzzy: bool,
    mean: ndarray,
    weight_sum: ndarray,
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2]):
            for x in range(0, mean.shape[2], LANES):
                centre = load_row(padded, n, y + rows, x + columns)
                b = _setting(range_, n, y, x)
                a2, b2 = _setting(space, n, y, x) * -_LOG2_E, b * -_LOG2_E
                moved, weights = row_of(0.0), row_of(0.0)
                for dx in range(-columns, columns + 1):
                    for dy in range(-rows, rows + 1):
                        step = load_row(padded, n, y + rows + dy, x + columns + dx) - centre
                        if fuzzy:
                            weight = _clip(_membership(step, b))
                        else:
                            weight = rough_exp2(step * step * b2 + a2 * (dy * dy + dx * dx))
                        moved += weight * step
                        weights += weight
                store_row(mean, n, y, x, centre + moved / weights)
                if weight_sum.size:
                    store_row(weight_sum, n, y, x, weights)


@compiled
def backward(
    bands: ndarray,
    grad: ndarray,
    padded: ndarray,
    space: ndarray,
    range_: ndarray,
    rows: int,
    columns: int,
    fuzzy: bool,
    mean: ndarray,
    weight_sum: ndarray,
    grad_padded: ndarray,
    grad_space: ndarray,
    grad_range: ndarray,
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2]):
            for x in range(0, mean.shape[2], LANES):
                centre = load_row(padded, n, y + rows, x + columns)
                moved = load_row(mean, n, y, x) - centre
                share = load_row(grad, n, y, x) / load_row(weight_sum, n, y, x)
                b = _setting(range_, n, y, x)
                a2, b2 = _setting(space, n, y, x) * -_LOG2_E, b * -_LOG2_E
                by_centre, by_a, by_b = row_of(0.0), row_of(0.0), row_of(0.0)
                # Rows vary fastest, so that a load never waits for the overlapping store before it.
                for dx in range(-columns, columns + 1):
                    for dy in range(-rows, rows + 1):
                        step = load_row(padded, n, y + rows + dy, x + columns + dx) - centre
                        by_weight = share * (step - moved)
                        if fuzzy:
                            ramp = _membership(step, b)
                            weight = _clip(ramp)
                            falling = if_less(absolute(ramp - 0.5), 0.5, by_weight, 0.0)
                            by_b -= falling * absolute(step) * _FUZZY_SLOPE
                            by_step = falling * copysign(b, step) * -_FUZZY_SLOPE
                        else:
                            distance = dy * dy + dx * dx
                            weight = rough_exp2(step * step * b2 + a2 * distance)
                            by_exponent = by_weight * weight
                            by_a -= by_exponent * distance
                            by_b -= by_exponent * step * step
                            by_step = by_exponent * step * (b * -2.0)
                        by_centre -= by_step
                        by_tap = share * weight + by_step
                        add_row(grad_padded, n, y + rows + dy, x + columns + dx, by_tap)
                add_row(grad_padded, n, y + rows, x + columns, by_centre)
                store_row(grad_space, n, y, x, by_a)
                store_row(grad_range, n, y, x, by_b)
