"""The loops that sample each cell at its own offset. A cell's samples share their weights."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.simd import load_four, store_four, total

# Keys's parameter, as torch has it.
_A = -0.75
# The rows that four taps reach for four rows of a cell.
_REACH = 7


@inline
def _taps(t: float) -> tuple[Any, Any, Any, Any]:
    s = 1 - t
    first, last = _A * t * s * s, _A * s * t * t
    second = ((_A + 2) * t - (_A + 3)) * t * t + 1
    return first, second, 1 - first - second - last, last


@inline
def _shift(vector: float, length: int) -> tuple[int, float]:
    """The whole pixels and the fraction."""
    pixels = max(-2.0, min(2.0, vector)) * length / 2
    whole = math.floor(pixels)
    return whole, pixels - whole


@inline
def _is_inside(planes: Any, y: int, x: int) -> bool:
    return 0 <= x <= planes.shape[2] - _REACH and 0 <= y <= planes.shape[1] - _REACH


@inline
def _copy_patch(planes: Any, n: int, y: int, x: int, patch: Any) -> None:
    """The samples from (y, x) on, with the plane's edges repeated."""
    for i in range(_REACH):
        row = min(max(y + i, 0), planes.shape[1] - 1)
        for j in range(_REACH):
            patch[i * _REACH + j] = planes[n, row, min(max(x + j, 0), planes.shape[2] - 1)]


@inline
def _across(source: Any, at: int, w: Any) -> Any:
    left = load_four(source, at) * w[0] + load_four(source, at + 1) * w[1]
    return left + load_four(source, at + 2) * w[2] + load_four(source, at + 3) * w[3]


@inline
def _between(source: Any, at: int, t: float) -> Any:
    left = load_four(source, at)
    return left + (load_four(source, at + 1) - left) * t


@inline
def _cell(source: Any, at: int, pitch: int, how: Any, out: Any, to: int) -> None:
    """Each row of a narrow cell overwrites the spare lanes of the row before it."""
    side, cubic, down, across = how
    if cubic:
        wx, wy = _taps(across), _taps(down)
        a, b = _across(source, at, wx), _across(source, at + pitch, wx)
        c = _across(source, at + 2 * pitch, wx)
        for row in range(side):
            d = _across(source, at + (row + 3) * pitch, wx)
            store_four(out, to + row * side, a * wy[0] + b * wy[1] + c * wy[2] + d * wy[3])
            a, b, c = b, c, d
    else:
        a = _between(source, at + pitch + 1, across)
        for row in range(side):
            b = _between(source, at + (row + 2) * pitch + 1, across)
            store_four(out, to + row * side, a + (b - a) * down)
            a = b


@inline
def _line(planes: Any, n: int, motion: Any, m: int, row: int, cubic: bool, room: Any) -> None:
    """A row of cells, to the start of ``room``. Its end holds a patch."""
    (_, height, width), columns = planes.shape, motion.shape[3]
    side, patch = width // columns, room[-_REACH * _REACH :]
    for column in range(columns):
        left, across = _shift(motion[m, 0, row, column], width)
        top, down = _shift(motion[m, 1, row, column], height)
        y, x, how = row * side + top - 1, column * side + left - 1, (side, cubic, down, across)
        if _is_inside(planes, y, x):
            _cell(planes, (n * height + y) * width + x, width, how, room, column * side * side)
        else:
            _copy_patch(planes, n, y, x, patch)
            _cell(patch, 0, _REACH, how, room, column * side * side)


@compiled
def warp(bands: ndarray, planes: ndarray, motion: ndarray, cubic: bool, result: ndarray) -> None:
    """Several ``planes`` in a row may share one image's ``motion``."""
    length, sharing = result.shape[2] * result.shape[3], len(planes) // len(motion)
    room, cells = np.empty(length + 4 + _REACH * _REACH, np.float32), result.reshape(-1)
    for band in range(len(bands)):
        n = bands[band, 0]
        for row in range(bands[band, 1], bands[band, 2]):
            _line(planes, n, motion, n // sharing, row, cubic, room)
            first = (n * result.shape[1] + row) * length
            for place in range(length):
                cells[np.uint64(first + place)] = room[np.uint64(place)]


@compiled
def mismatch(
    bands: ndarray,
    planes: ndarray,
    motion: ndarray,
    own: ndarray,
    across: ndarray,
    down: ndarray,
    result: ndarray,
) -> None:
    """Several ``planes`` in a row are compared with one image's cells of 4×4."""
    (_, _, rows, columns), sharing = motion.shape, len(planes) // len(own)
    room = np.empty(16 * columns + _REACH * _REACH, np.float32)
    for band in range(len(bands)):
        n = bands[band, 0]
        for row in range(bands[band, 1], bands[band, 2]):
            _line(planes, n, motion, n, row, False, room)
            first = (n // sharing * rows + row) * columns * 16
            for column in range(columns):
                at = 16 * column
                error = load_four(room, at) - load_four(own, first + at)
                x, y = error * load_four(across, first + at), error * load_four(down, first + at)
                squares = error * error
                for at in range(16 * column + 4, 16 * column + 16, 4):
                    error = load_four(room, at) - load_four(own, first + at)
                    x += error * load_four(across, first + at)
                    y += error * load_four(down, first + at)
                    squares += error * error
                result[0, n, row, column], result[1, n, row, column] = total(x) / 16, total(y) / 16
                result[2, n, row, column] = total(squares) / 16
