"""The gradient of a 3×3 convolution's weights, in Winograd's form.

At each of a tile's 36 positions it is the product of the transformed inputs and the transformed
gradient of the results, summed over the tiles.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import CHANNELS
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.convolution import ROW, next_tile, panels_of, read_tile, tile_at
from torchdeblock.kernels.cpu.panels import BATCH, FIRST_PANEL, PANEL, POSITION
from torchdeblock.kernels.cpu.simd import (
    channels_of,
    load_channels,
    load_channels_within,
    store_channels,
)


@inline
def _spread(a: Any, b: Any, c: Any, d: Any, room: Any, first: int, stride: int) -> None:
    """Store one dimension of the output transform's transpose."""
    near_sum, near_step, far_sum, far_step = a + c, b + d, a + c * 4.0, b + d * 4.0
    store_channels(room, first, a)
    store_channels(room, first + stride, near_sum + near_step)
    store_channels(room, first + 2 * stride, near_sum - near_step)
    store_channels(room, first + 3 * stride, far_sum + far_step * 2.0)
    store_channels(room, first + 4 * stride, far_sum - far_step * 2.0)
    store_channels(room, first + 5 * stride, d)


@inline
def _pixel(grad: Any, height: int, n: int, y: int, x: int, c: int) -> Any:
    if y < height and x < grad.shape[1]:
        return load_channels_within(grad, n * height + y, x, c, grad.shape[2])
    return channels_of(0.0)


@inline
def _read_gradient(grad: Any, height: int, tile: Any, c: int, room: Any, place: int) -> None:
    """Transform 16 channels of a tile's 4×4 gradients to their positions in the room."""
    n, y, x = tile
    for column in range(4):
        _spread(
            _pixel(grad, height, n, y, x + column, c),
            _pixel(grad, height, n, y + 1, x + column, c),
            _pixel(grad, height, n, y + 2, x + column, c),
            _pixel(grad, height, n, y + 3, x + column, c),
            room,
            column * CHANNELS,
            ROW,
        )
    for row in range(6):
        _spread(
            load_channels(room, row * ROW),
            load_channels(room, row * ROW + CHANNELS),
            load_channels(room, row * ROW + 2 * CHANNELS),
            load_channels(room, row * ROW + 3 * CHANNELS),
            room,
            place + row * 6 * POSITION,
            POSITION,
        )


@inline
def _add_products(room: Any, inputs: int, grads: int, count: int, sums: Any, at: int) -> None:
    """Add ``count`` tiles to the sums of 4 inputs with 16 outputs."""
    a, b = load_channels(sums, at), load_channels(sums, at + CHANNELS)
    c, d = load_channels(sums, at + 2 * CHANNELS), load_channels(sums, at + 3 * CHANNELS)
    for tile in range(count):
        grad, place = load_channels(room, grads + tile * CHANNELS), inputs + tile * CHANNELS
        a += grad * room[np.uint64(place)]
        b += grad * room[np.uint64(place + 1)]
        c += grad * room[np.uint64(place + 2)]
        d += grad * room[np.uint64(place + 3)]
    store_channels(sums, at, a)
    store_channels(sums, at + CHANNELS, b)
    store_channels(sums, at + 2 * CHANNELS, c)
    store_channels(sums, at + 3 * CHANNELS, d)


@compiled
def weight_gradient(
    first: int, end: int, room: ndarray, maps: ndarray, grad: ndarray, height: int, sums: ndarray
) -> None:
    """Add the tiles from ``first`` to ``end`` of ``(N·H, W, C)`` to ``sums``.

    Those are ``(positions, panels of outputs, inputs, 16)``, with the inputs in whole fours.
    """
    width, deep, wide = maps.shape[1], panels_of(maps.shape[2]), sums.shape[1]
    tile = tile_at(first, height, width)
    for start in range(first, end, BATCH):
        count = min(BATCH, end - start)
        for number in range(count):
            place = FIRST_PANEL + number * CHANNELS
            for panel in range(deep):
                read_tile(maps, height, tile, panel * CHANNELS, room, place + panel * PANEL)
            for panel in range(wide):
                own = place + (deep + panel) * PANEL
                _read_gradient(grad, height, tile, panel * CHANNELS, room, own)
            tile = next_tile(tile, height, width)
        at = 0
        for position in range(36):
            place = FIRST_PANEL + position * POSITION
            for panel in range(wide):
                for c in range(0, sums.shape[2], 4):
                    inputs, grads = (
                        place + c // CHANNELS * PANEL + c % CHANNELS,
                        place + (deep + panel) * PANEL,
                    )
                    if count == BATCH:  # A constant count is unrolled.
                        _add_products(room, inputs, grads, BATCH, sums, at)
                    else:
                        _add_products(room, inputs, grads, count, sums, at)
                    at += 4 * CHANNELS
