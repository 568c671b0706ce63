"""Convolutions of channels-last maps, with bias, residual and ReLU in the same pass.

A 3×3 convolution takes Winograd's form F(4×4, 3×3) (Lavin and Gray): a tile of 6×6 pixels becomes
36 positions, each is multiplied by a matrix of its own, and they become 4×4 results. That is a
quarter of the direct method's multiplications. A 1×1 convolution has one position.

``bias`` has a row for each image, and ``plus`` is empty or has the result's shape.
"""

from typing import Any

from numpy import ndarray

from torchdeblock.kernels.constants import CHANNELS
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.panels import BATCH, FIRST_PANEL, PANEL, POSITION, multiply
from torchdeblock.kernels.cpu.simd import (
    channels_of,
    if_less,
    load_channels,
    load_channels_within,
    prefetch,
    store_channels,
    store_channels_within,
)

#: From one row of a tile to the next, at the start of the room.
ROW = 6 * CHANNELS


@inline
def panels_of(channels: int) -> int:
    return (channels + CHANNELS - 1) // CHANNELS


@inline
def _offset(maps: Any, y: int, x: int) -> int:
    return (y * maps.shape[1] + x) * maps.shape[2]


@inline
def _fetch(maps: Any, start: int, pixels: int) -> None:
    """Ask for the memory of so many pixels, while there is arithmetic to do."""
    if start < maps.size:
        for offset in range(start, start + pixels * maps.shape[2], CHANNELS):
            prefetch(maps, offset)


@inline
def _finish(value: Any, plus: Any, least: float, result: Any, y: int, x: int, c: int) -> None:
    if len(plus):
        value += load_channels_within(plus, y, x, c, result.shape[2])
    store_channels_within(result, y, x, c, result.shape[2], if_less(value, least, least, value))


@compiled
def lay_out(weight: ndarray, transform: ndarray, column: ndarray, result: ndarray) -> None:
    """Fill ``result (positions, panels, depth, 16)`` from ``weight (outputs, taps·depth)``.

    ``transform`` is ``(positions, taps)``, and ``column`` a place for ``(taps, 16)``.
    """
    (positions, panels, depth, _), taps = result.shape, len(column)
    for panel in range(panels):
        for c in range(depth):
            for lane in range(CHANNELS):
                output = panel * CHANNELS + lane
                for tap in range(taps):
                    column[tap, lane] = (
                        weight[output, tap * depth + c] if output < len(weight) else 0
                    )
            for position in range(positions):
                value = channels_of(0.0)
                for tap in range(taps):
                    value += load_channels(column, tap * CHANNELS) * transform[position, tap]
                store_channels(result, ((position * panels + panel) * depth + c) * CHANNELS, value)


@compiled
def pointwise(
    first: int,
    end: int,
    room: ndarray,
    maps: ndarray,
    weights: ndarray,
    bias: ndarray,
    plus: ndarray,
    least: float,
    result: ndarray,
) -> None:
    """The pixels from ``first`` to ``end``, no smaller than ``least``.

    Maps are ``(lines, pixels, C)``. The inputs or the results may have lines of twice the length:
    two rows, of which each holds half of a pixel's channels.
    """
    length = min(maps.shape[1], result.shape[1])
    rows_in, rows_out = maps.shape[1] // length, result.shape[1] // length
    depth, wide = maps.shape[2], panels_of(result.shape[2])
    for start in range(first, end, BATCH):
        count, corner = min(BATCH, end - start), divmod(start, length)
        n, x = corner
        for pixel in range(count):
            place = FIRST_PANEL + POSITION + pixel * CHANNELS
            for row in range(rows_in):
                column = x + row * length
                for c in range(0, depth, CHANNELS):
                    prefetch(maps, _offset(maps, n, column + 2 * BATCH) + c)
                    store_channels(room, place, load_channels_within(maps, n, column, c, depth))
                    place += PANEL
            n, x = (n, x + 1) if x + 1 < length else (n + 1, 0)
        multiply(room, weights, 0, rows_in * depth, rows_out * wide)
        n, x = corner
        for pixel in range(count):
            for row in range(rows_out):
                for panel in range(wide):
                    column, c, own = x + row * length, panel * CHANNELS, row * wide + panel
                    ahead = _offset(result, n, column + 2 * BATCH) + c
                    prefetch(result, ahead)
                    prefetch(plus if len(plus) else result, ahead)
                    value = load_channels(room, FIRST_PANEL + own * PANEL + pixel * CHANNELS)
                    value += load_channels(bias, n * bias.shape[1] + own * CHANNELS)
                    _finish(value, plus, least, result, n, column, c)
            n, x = (n, x + 1) if x + 1 < length else (n + 1, 0)


@inline
def _six(array: Any, first: int, stride: int) -> Any:
    return (
        load_channels(array, first),
        load_channels(array, first + stride),
        load_channels(array, first + 2 * stride),
        load_channels(array, first + 3 * stride),
        load_channels(array, first + 4 * stride),
        load_channels(array, first + 5 * stride),
    )


@inline
def _spread(d: Any, room: Any, first: int, stride: int) -> None:
    """Store one dimension of the input transform."""
    even, odd = d[4] - d[2] * 4.0, d[3] - d[1] * 4.0
    near, far = d[4] - d[2], d[3] - d[1]
    store_channels(room, first, near - (d[2] - d[0]) * 4.0)
    store_channels(room, first + stride, even + odd)
    store_channels(room, first + 2 * stride, even - odd)
    store_channels(room, first + 3 * stride, near + far * 2.0)
    store_channels(room, first + 4 * stride, near - far * 2.0)
    store_channels(room, first + 5 * stride, (d[5] - d[3]) - far * 4.0)


@inline
def _four(m: Any) -> Any:
    """One dimension of the output transform."""
    near_sum, near_step, far_sum, far_step = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return (
        m[0] + near_sum + far_sum,
        near_step + far_step * 2.0,
        near_sum + far_sum * 4.0,
        near_step + far_step * 8.0 + m[5],
    )


@inline
def read_tile(maps: Any, height: int, tile: Any, c: int, room: Any, place: int) -> None:
    """Transform 16 channels of the 6×6 pixels around a tile to their positions in the room."""
    (n, y, x), (_, width, depth) = tile, maps.shape
    corner, stride = _offset(maps, n * height + y - 1, x - 1) + c, width * depth
    # Lanes past a pixel's last channel may hold the next pixel's: no product reads them.
    end = corner + 5 * (stride + depth) + CHANNELS
    if 0 < y < height - 4 and 0 < x < width - 4 and end <= maps.size:
        for column in range(6):
            _spread(_six(maps, corner + column * depth, stride), room, column * CHANNELS, ROW)
    else:
        for column in range(6):
            for row in range(6):
                value = channels_of(0.0)
                if 0 < y + row <= height and 0 < x + column <= width:
                    line = n * height + y + row - 1
                    value = load_channels_within(maps, line, x + column - 1, c, depth)
                store_channels(room, row * ROW + column * CHANNELS, value)
            _spread(_six(room, column * CHANNELS, ROW), room, column * CHANNELS, ROW)
    for row in range(6):
        _spread(_six(room, row * ROW, CHANNELS), room, place + row * 6 * POSITION, POSITION)


@inline
def _write(
    room: Any, place: int, bias: Any, plus: Any, least: float, tile: Any, c: int, result: Any
) -> None:
    """Transform 16 channels of a tile back to its 4×4 results."""
    (n, y, x), (_, width, depth) = tile, result.shape
    height, offset = len(result) // len(bias), load_channels(bias, n * bias.shape[1] + c)
    for column in range(6):
        four = _four(_six(room, place + column * POSITION, 6 * POSITION))
        for row in range(4):
            store_channels(room, row * ROW + column * CHANNELS, four[row])
    for row in range(min(4, height - y)):
        four, line = _four(_six(room, row * ROW, CHANNELS)), n * height + y + row
        if x + 4 <= width and c + CHANNELS <= depth:
            for column in range(4):
                value, at = four[column] + offset, _offset(result, line, x + column) + c
                if len(plus):
                    value += load_channels(plus, at)
                store_channels(result, at, if_less(value, least, least, value))
        else:
            for column in range(4):
                if x + column < width:
                    _finish(four[column] + offset, plus, least, result, line, x + column, c)


@inline
def tile_at(number: int, height: int, width: int) -> Any:
    """A tile is its image, and the row and column of its first result."""
    rows, column = divmod(number, (width + 3) // 4)
    n, row = divmod(rows, (height + 3) // 4)
    return n, 4 * row, 4 * column


@inline
def next_tile(tile: Any, height: int, width: int) -> Any:
    n, y, x = tile
    if x + 4 < width:
        return n, y, x + 4
    return (n, y + 4, 0) if y + 4 < height else (n + 1, 0, 0)


@compiled
def winograd(
    first: int,
    end: int,
    room: ndarray,
    maps: ndarray,
    weights: ndarray,
    bias: ndarray,
    plus: ndarray,
    least: float,
    result: ndarray,
) -> None:
    """The tiles from ``first`` to ``end`` of maps ``(N·H, W, C)``, no smaller than ``least``."""
    height, width, depth = len(maps) // len(bias), maps.shape[1], maps.shape[2]
    deep, wide = panels_of(depth), panels_of(result.shape[2])
    ahead = tile_at(first, height, width)
    for start in range(first, end, BATCH):
        count, tile = min(BATCH, end - start), ahead
        for number in range(count):
            place = FIRST_PANEL + POSITION + number * CHANNELS
            for panel in range(deep):
                read_tile(maps, height, ahead, panel * CHANNELS, room, place + panel * PANEL)
            ahead = next_tile(ahead, height, width)
        # The memory of this batch's results and the next one's inputs arrives meanwhile.
        own = _offset(result, tile[0] * height + tile[1], tile[2])
        coming = _offset(maps, ahead[0] * height + ahead[1] + 1, ahead[2] + 1)
        for position in range(36):
            pixel = position % 4 * width + position // 12 * 16
            if position // 4 % 3 == 0:
                _fetch(maps, coming + pixel * depth, 16)
            else:
                _fetch(
                    result if position // 4 % 3 == 1 else plus, own + pixel * result.shape[2], 16
                )
            multiply(room, weights, position, depth, wide)
        for number in range(count):
            for panel in range(wide):
                place = FIRST_PANEL + panel * PANEL + number * CHANNELS
                _write(room, place, bias, plus, least, tile, panel * CHANNELS, result)
            tile = next_tile(tile, height, width)
