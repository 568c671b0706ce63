"""Loops of the weighted window mean behind the bilateral and fuzzy filters.

A *tap* is a neighbour in the window. The centre is not one: it always weighs 1. A *step* is a
tap's difference from the centre. Steps are scaled by σ before they are squared, so that the units
of the data do not matter.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.rows import left_of
from torchdeblock.kernels.cpu.runtime import add_row, rough_exp2
from torchdeblock.kernels.cpu.simd import (
    absolute,
    copysign,
    if_less,
    load_row,
    load_within,
    row_of,
    store_row,
    store_within,
    total,
)
from torchdeblock.kernels.cpu.window_tiles import (
    Part,
    Shape,
    aligned_zeros,
    drain,
    fill,
    line_of,
    new_tile,
    part_of,
    rows_in_a_slice,
)

LOG2_E = math.log2(math.e)
#: With t = step · BELL / σ, a step weighs 2 to the power of −t².
BELL = math.sqrt(LOG2_E / 2)
_FUZZY_SLOPE = math.exp(-0.5)
# The columns of the table of taps. Three squared distances, one for each axis, come first.
_DISTANCE, _NEARNESS = 3, 4


@compiled
def _taps(shape: Shape, stride: int) -> tuple[ndarray, ndarray]:
    """Each tap's offset in a tile, and the table of taps. The second half mirrors the first."""
    slices, rows, columns = shape[5:]
    count = (2 * slices + 1) * (2 * rows + 1) * (2 * columns + 1) - 1
    offsets, table, tap = np.empty(count, np.intp), np.zeros((count, 5), np.float32), 0
    # Rows vary fastest, so that a load never waits for the overlapping store before it.
    for dz in range(-slices, slices + 1):
        for dx in range(-columns, columns + 1):
            for dy in range(-rows, rows + 1):
                if dz or dy or dx:
                    offsets[tap] = (dz * rows_in_a_slice(shape) + dy) * stride + dx
                    table[tap, 0], table[tap, 1], table[tap, 2] = dz * dz, dy * dy, dx * dx
                    table[tap, _DISTANCE] = dz * dz + dy * dy + dx * dx
                    tap += 1
    return offsets, table


@inline
def plane_of_axis(n: int, axes: int, axis: int) -> int:
    """Where ``space`` holds an axis, if it has one plane for all, or one for each of 2 or 3."""
    return n * axes + max(axis + axes - 3, 0)


@inline
def _set_nearness(table: ndarray, space: ndarray, n: int, axes: int) -> None:
    for tap in range(len(table)):
        far = 0.0
        for axis in range(3):
            far += space[plane_of_axis(n, axes, axis), 0, 0] * table[tap, axis]
        table[tap, _NEARNESS] = far * -LOG2_E


@inline
def _setting(values: ndarray, plane: int, row: int, x: int) -> Any:
    """One value for the whole image, or one for each pixel."""
    if values.shape[1] * values.shape[2] == 1:
        return row_of(values[plane, 0, 0])
    return load_within(values, plane, row, x, values.shape[2])


@inline
def _add_to_setting(grads: ndarray, plane: int, row: int, x: int, value: Any) -> None:
    width = grads.shape[2]
    if width == 1:
        grads[plane, row, 0] += total(value)
    else:
        store_within(grads, plane, row, x, width, load_within(grads, plane, row, x, width) + value)


@inline
def _falloffs(space: ndarray, n: int, axes: int, row: int, x: int) -> tuple[Any, Any, Any]:
    return (
        _setting(space, plane_of_axis(n, axes, 0), row, x) * -LOG2_E,
        _setting(space, plane_of_axis(n, axes, 1), row, x) * -LOG2_E,
        _setting(space, plane_of_axis(n, axes, 2), row, x) * -LOG2_E,
    )


@inline
def _nearness(table: ndarray, tap: int, falloffs: tuple[Any, Any, Any], maps: int) -> Any:
    """log₂ of a tap's weight by distance, where ``space`` is so many maps."""
    if maps == 0:
        return row_of(table[tap, _NEARNESS])
    if maps == 1:
        return falloffs[0] * table[tap, _DISTANCE]
    return falloffs[0] * table[tap, 0] + falloffs[1] * table[tap, 1] + falloffs[2] * table[tap, 2]


@inline
def _membership(step: Any, scale: Any) -> Any:
    """The fuzzy weight, before it is clipped to [0, 1]."""
    return 2 * _FUZZY_SLOPE - absolute(step) * scale


@inline
def _clip(weight: Any) -> Any:
    weight = if_less(weight, 0.0, 0.0, weight)
    return if_less(1.0, weight, 1.0, weight)


@inline
def _step(tile: ndarray, channel: int, at: int, offset: int) -> Any:
    return load_row(tile, channel, 0, at + offset) - load_row(tile, channel, 0, at)


@inline
def _less_square(power: Any, step: Any, scale: Any) -> Any:
    unlike = step * scale
    return power - unlike * unlike


@inline
def _guided_weight(tile: ndarray, first: int, at: int, offset: int, scale: Any, near: Any) -> Any:
    """A tap's weight by the channels from ``first`` on."""
    for channel in range(first, len(tile)):
        near = _less_square(near, _step(tile, channel, at, offset), scale)
    return rough_exp2(near)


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
    fuzzy: bool,
) -> None:
    tile = new_tile(shape)
    offsets, table = _taps(shape, tile.shape[2])
    for band in range(len(bands)):
        part = part_of(bands, band, slabs)
        fill(tile, images, guide, shape, part)
        _tile_forward(tile, offsets, table, shape, part, space, sigma, mean, weight_sum, fuzzy)


@inline
def _tile_forward(
    tile: ndarray,
    offsets: ndarray,
    table: ndarray,
    shape: Shape,
    part: Part,
    space: ndarray,
    sigma: ndarray,
    mean: ndarray,
    weight_sum: ndarray,
    fuzzy: bool,
) -> None:
    """Apart from :func:`forward`, where Numba would count references to arrays at each pixel."""
    channels, guides, _, height, width = shape[:5]
    n, front, back, top, bottom = part
    axes = len(space) // len(sigma)
    maps = axes if space.size > len(space) else 0
    _set_nearness(table, space, n, axes)
    for z in range(front, back):
        for y in range(top, bottom):
            row, start = z * height + y, line_of(shape, part, z, y) * tile.shape[2] + LANES
            for x in range(0, width, LANES):
                at, falloffs = start + x, _falloffs(space, n, axes, row, x)
                scale = (_FUZZY_SLOPE if fuzzy else BELL) / _setting(sigma, n, row, x)
                window = (tile, at, offsets, scale)
                if len(tile) > 1:
                    rest = (table, falloffs, maps)
                    for first in range(0, channels, 3):
                        # Constant arguments give the usual colour forms loops of their own.
                        if (channels, guides) == (3, 0):
                            moves, weights = _guided_sums(*window, *rest, 0, 3, 0, 3)
                        elif (channels, guides) == (3, 3):
                            moves, weights = _guided_sums(*window, *rest, 0, 3, 3, 6)
                        elif (channels, guides) == (1, 3):
                            moves, weights = _guided_sums(*window, *rest, 0, 1, 1, 4)
                        else:
                            ends = (first, channels, channels if guides else 0, len(tile))
                            moves, weights = _guided_sums(*window, *rest, *ends)
                        for c in range(first, min(first + 3, channels)):
                            result = load_row(tile, c, 0, at) + moves[c - first] / weights
                            store_within(mean, n * channels + c, row, x, width, result)
                else:
                    if fuzzy:
                        moved, weights = _fuzzy_sums(*window)
                    else:
                        moved, weights = _plain_sums(*window, table, falloffs, maps)
                    result = load_row(tile, 0, 0, at) + moved / weights
                    store_within(mean, n, row, x, width, result)
                if weight_sum.size:
                    store_within(weight_sum, n, row, x, width, weights)


@inline
def _fuzzy_sums(tile: ndarray, at: int, offsets: ndarray, scale: Any) -> tuple[Any, Any]:
    """The sum of a window's weighted steps, and that of its weights."""
    centre, moved, weights = load_row(tile, 0, 0, at), row_of(0.0), row_of(1.0)
    for tap in range(len(offsets)):
        step = load_row(tile, 0, 0, at + offsets[tap]) - centre
        weight = _clip(_membership(step, scale))
        moved += weight * step
        weights += weight
    return moved, weights


@inline
def _plain_sums(
    tile: ndarray,
    at: int,
    offsets: ndarray,
    scale: Any,
    table: ndarray,
    falloffs: tuple[Any, Any, Any],
    maps: int,
) -> tuple[Any, Any]:
    """Likewise. Opposite taps are equally near, and go together."""
    centre, moved, weights = load_row(tile, 0, 0, at), row_of(0.0), row_of(1.0)
    for tap in range(len(offsets) // 2):
        near = _nearness(table, tap, falloffs, maps)
        ahead = load_row(tile, 0, 0, at + offsets[tap]) - centre
        behind = load_row(tile, 0, 0, at - offsets[tap]) - centre
        first = rough_exp2(_less_square(near, ahead, scale))
        second = rough_exp2(_less_square(near, behind, scale))
        moved = moved + first * ahead + second * behind
        weights += first + second
    return moved, weights


@inline
def _three(tile: ndarray, first: int, end: int, at: int) -> tuple[Any, Any, Any]:
    """Three channels, of which those from ``end`` on only repeat the last."""
    second, third = min(first + 1, end - 1), min(first + 2, end - 1)
    return load_row(tile, first, 0, at), load_row(tile, second, 0, at), load_row(tile, third, 0, at)


@inline
def _guided_sums(
    tile: ndarray,
    at: int,
    offsets: ndarray,
    scale: Any,
    table: ndarray,
    falloffs: tuple[Any, Any, Any],
    maps: int,
    first: int,
    end: int,
    first_seen: int,
    end_seen: int,
) -> tuple[Any, Any]:
    """Likewise for up to three channels from ``first`` to ``end``, as many as fit in registers.

    The channels from ``first_seen`` to ``end_seen`` decide the weights.
    """
    centres, seen = _three(tile, first, end, at), _three(tile, first_seen, end_seen, at)
    red = green = blue = row_of(0.0)
    weights = row_of(1.0)
    for tap in range(len(offsets)):
        there, power = at + offsets[tap], _nearness(table, tap, falloffs, maps)
        if first_seen + 3 == end_seen:
            values = _three(tile, first_seen, end_seen, there)
            for c in range(3):
                power = _less_square(power, values[c] - seen[c], scale)
            weight = rough_exp2(power)
        else:
            weight = _guided_weight(tile, first_seen, at, offsets[tap], scale, power)
        weights += weight
        red += weight * (load_row(tile, first, 0, there) - centres[0])
        if first + 1 < end:
            values = _three(tile, first, end, there)
            green += weight * (values[1] - centres[1])
            blue += weight * (values[2] - centres[2])
    return (red, green, blue), weights


@compiled
def backward(
    bands: ndarray,
    slabs: ndarray,
    shape: Shape,
    images: ndarray,
    guide: ndarray,
    space: ndarray,
    sigma: ndarray,
    mean: ndarray,
    weight_sum: ndarray,
    grad: ndarray,
    grad_images: ndarray,
    grad_guide: ndarray,
    grad_space: ndarray,
    grad_sigma: ndarray,
    fuzzy: bool,
) -> None:
    """A name with ``by_`` is the gradient by that quantity."""
    tile, by_tile = new_tile(shape), new_tile(shape)
    offsets, table = _taps(shape, tile.shape[2])
    # For each channel, its gradient over the sum of the weights, and its mean.
    each = aligned_zeros(shape[0], 2, LANES)
    for band in range(len(bands)):
        part = part_of(bands, band, slabs)
        fill(tile, images, guide, shape, part)
        inputs = (tile, offsets, table, shape, part, space, sigma, mean, weight_sum, fuzzy)
        _tile_backward(*inputs, grad, each, by_tile, grad_space, grad_sigma)
        drain(by_tile, grad_images, grad_guide, shape, part)


@inline
def _tile_backward(
    tile: ndarray,
    offsets: ndarray,
    table: ndarray,
    shape: Shape,
    part: Part,
    space: ndarray,
    sigma: ndarray,
    mean: ndarray,
    weight_sum: ndarray,
    fuzzy: bool,
    grad: ndarray,
    each: ndarray,
    by_tile: ndarray,
    grad_space: ndarray,
    grad_sigma: ndarray,
) -> None:
    channels, guides, _, height, width = shape[:5]
    n, front, back, top, bottom = part
    axes = len(space) // len(sigma)
    maps = axes if space.size > len(space) else 0
    _set_nearness(table, space, n, axes)
    for z in range(front, back):
        for y in range(top, bottom):
            row, start = z * height + y, line_of(shape, part, z, y) * tile.shape[2] + LANES
            for x in range(0, width, LANES):
                at, weights = start + x, load_within(weight_sum, n, row, x, width)
                for c in range(channels):
                    plane = n * channels + c
                    pull = left_of(width, x, load_within(grad, plane, row, x, width) / weights)
                    store_row(each, c, 0, 0, pull)
                    store_row(each, c, 1, 0, load_within(mean, plane, row, x, width))
                    add_row(by_tile, c, 0, at, pull)
                own_sigma = _setting(sigma, n, row, x)
                scale = (_FUZZY_SLOPE if fuzzy else BELL) / own_sigma
                falloffs = _falloffs(space, n, axes, row, x)
                window = (tile, by_tile, each, at, offsets)
                if fuzzy:
                    by_stretch = _fuzzy_backward(*window, scale)
                else:
                    if len(tile) > 1:
                        first_seen = channels if guides else 0
                        sums = _guided_backward(*window, scale, table, falloffs, maps, first_seen)
                    else:
                        sums = _plain_backward(*window, scale, table, falloffs, maps)
                    by_stretch, by_space = sums
                    for axis in range(3):
                        plane = plane_of_axis(n, axes, axis)
                        _add_to_setting(grad_space, plane, row, x, by_space[axis])
                # A wider σ does what shrinking all the steps would.
                _add_to_setting(grad_sigma, n, row, x, by_stretch / own_sigma * -1.0)


@inline
def _less_distances(sums: tuple[Any, Any, Any], table: ndarray, tap: int, by: Any) -> Any:
    return sums[0] - by * table[tap, 0], sums[1] - by * table[tap, 1], sums[2] - by * table[tap, 2]


@inline
def _fuzzy_backward(
    tile: ndarray, by_tile: ndarray, each: ndarray, at: int, offsets: ndarray, scale: Any
) -> Any:
    """Add the gradients of a window's pixels, and return that by a factor on all its steps."""
    centre, pull, mean = load_row(tile, 0, 0, at), load_row(each, 0, 0, 0), load_row(each, 0, 1, 0)
    by_centre = by_stretch = row_of(0.0)
    for tap in range(len(offsets)):
        value = load_row(tile, 0, 0, at + offsets[tap])
        step = value - centre
        ramp = _membership(step, scale)
        by_ramp = if_less(absolute(ramp - 0.5), 0.5, pull * (mean - value), 0.0)
        by_step = by_ramp * copysign(scale, step)
        by_centre -= by_step
        by_stretch += by_step * step
        add_row(by_tile, 0, 0, at + offsets[tap], pull * _clip(ramp) + by_step)
    add_row(by_tile, 0, 0, at, by_centre)
    return by_stretch


@inline
def _plain_backward(
    tile: ndarray,
    by_tile: ndarray,
    each: ndarray,
    at: int,
    offsets: ndarray,
    scale: Any,
    table: ndarray,
    falloffs: tuple[Any, Any, Any],
    maps: int,
) -> tuple[Any, Any]:
    """Likewise, with the gradients by each axis's ``space``."""
    centre, pull, mean = load_row(tile, 0, 0, at), load_row(each, 0, 0, 0), load_row(each, 0, 1, 0)
    by_centre = by_stretch = zero = row_of(0.0)
    by_space, slope = (zero, zero, zero), scale * (-2 / LOG2_E)
    for tap in range(len(offsets)):
        value = load_row(tile, 0, 0, at + offsets[tap])
        step = value - centre
        weight = rough_exp2(_less_square(_nearness(table, tap, falloffs, maps), step, scale))
        by_weight = pull * (value - mean)
        # In this order, no product overflows, however small σ is.
        by_step = weight * scale * step * by_weight * slope
        by_space = _less_distances(by_space, table, tap, by_weight * weight)
        by_centre -= by_step
        by_stretch += by_step * step
        add_row(by_tile, 0, 0, at + offsets[tap], pull * weight + by_step)
    add_row(by_tile, 0, 0, at, by_centre)
    return by_stretch, by_space


@inline
def _guided_backward(
    tile: ndarray,
    by_tile: ndarray,
    each: ndarray,
    at: int,
    offsets: ndarray,
    scale: Any,
    table: ndarray,
    falloffs: tuple[Any, Any, Any],
    maps: int,
    first_seen: int,
) -> tuple[Any, Any]:
    """Likewise, where the steps are those of the channels from ``first_seen`` on."""
    by_stretch = zero = row_of(0.0)
    by_space, slope = (zero, zero, zero), scale * (-2 / LOG2_E)
    for tap in range(len(offsets)):
        offset, near, by_weight = offsets[tap], _nearness(table, tap, falloffs, maps), zero
        weight = _guided_weight(tile, first_seen, at, offset, scale, near)
        for c in range(len(each)):
            pull = load_row(each, c, 0, 0)
            by_weight += pull * (load_row(tile, c, 0, at + offset) - load_row(each, c, 1, 0))
            add_row(by_tile, c, 0, at + offset, pull * weight)
        by_space = _less_distances(by_space, table, tap, by_weight * weight)
        for c in range(first_seen, len(tile)):
            step = _step(tile, c, at, offset)
            by_step = weight * scale * step * by_weight * slope
            by_stretch += by_step * step
            add_row(by_tile, c, 0, at + offset, by_step)
            store_row(by_tile, c, 0, at, load_row(by_tile, c, 0, at) - by_step)
    return by_stretch, by_space
