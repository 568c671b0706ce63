"""The surviving gradient, a band at a time: colour, all shifted grids and colour again."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.dct import dct, idct
from torchdeblock.kernels.cpu.runtime import BAND, add_block
from torchdeblock.kernels.cpu.simd import load_block

_AC = (np.arange(64) > 0).astype(np.float32).reshape(1, 8, 8)
_ZERO, _ONE, _PEAK = np.array([0, 1, 255], np.float32)


@inline
def _mix(mix: Any, rows: Any, y: int, left: int, result: Any) -> None:
    """One plane's row, as the sum of the channels' rows ``rows[:, y, left:]`` times ``mix``."""
    if len(mix) == 1:
        only = rows[0, y, left:]
        for x in range(len(result)):
            result[x] = only[x]
    else:
        first, second, third = rows[0, y, left:], rows[1, y, left:], rows[2, y, left:]
        a, b, c = mix[0], mix[1], mix[2]
        for x in range(len(result)):
            result[x] = a * first[x] + b * second[x] + c * third[x]


@inline
def _fill(row: Any, value: float) -> None:
    for x in range(len(row)):
        row[x] = value


@compiled
def squared_errors(
    bands: ndarray, before: ndarray, after: ndarray, rounds: bool, mix: ndarray, sums: ndarray
) -> None:
    """Pixels are ``(N, C, H, W)``. ``sums`` gets ``(N, bands, C, W)``, summed down each band."""
    _, channels, _, width = before.shape
    errors, plane = np.empty((channels, 1, width), np.float32), np.empty(width, np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        for y in range(top, bottom):
            for channel in range(channels):
                given, coded, error = (
                    before[n, channel, y],
                    after[n, channel, y],
                    errors[channel, 0],
                )
                for x in range(width):
                    value = min(max(given[x], _ZERO), _ONE)
                    error[x] = coded[x] - (np.rint(value * _PEAK) / _PEAK if rounds else value)
            for channel in range(channels):
                _mix(mix[channel], errors, 0, 0, plane)
                total = sums[n, top // BAND, channel]
                for x in range(width):
                    total[x] += plane[x] * plane[x]


@compiled
def slope(
    bands: ndarray,
    change: ndarray,
    after: ndarray,
    errors: ndarray,
    tiny: float,
    shifts: ndarray,
    mixes: ndarray,
    result: ndarray,
) -> None:
    """``mixes`` are the matrices for ``after``, for ``change`` and for the result."""
    _, channels, height, width = change.shape
    # The band, with room on all sides for the blocks that reach into it.
    shape = channels, BAND + 16, width + 16
    kept, planes = np.empty(shape, np.float32), np.zeros(shape, np.float32)
    total = np.empty(shape, np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        for plane in range(channels):
            for row in range(bottom - top + 16):
                y, line = top + row - 8, kept[plane, row]
                _mix(mixes[0, plane], after[n], min(max(y, 0), height - 1), 0, line[8 : width + 8])
                _fill(line[:8], line[8])
                _fill(line[width + 8 :], line[width + 7])
                _fill(total[plane, row], _ZERO)
                if 0 <= y < height:
                    _mix(mixes[1, plane], change[n], y, 0, planes[plane, row, 8 : width + 8])
                else:
                    _fill(planes[plane, row], _ZERO)
            error = load_block(_AC, 0, 0, 0) * errors[n, plane]
            for shift in shifts:
                for y in range(8 - shift, bottom - top + 8, 8):
                    for x in range(8 - shift, width + 8, 8):
                        signal = dct(load_block(kept, plane, y, x))
                        lost = error / (signal * signal + (errors[n, plane] + tiny))
                        weighted = dct(load_block(planes, plane, y, x)) * (1.0 - lost)
                        add_block(total, plane, y, x, idct(weighted) * (1 / len(shifts)))
        for channel in range(channels):
            for y in range(top, bottom):
                _mix(mixes[2, channel], total, y - top + 8, 8, result[n, channel, y])
