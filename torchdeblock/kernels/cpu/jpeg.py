"""The loops of the JPEG round trip. Its numbers are whole and fit float32, so they are libjpeg's.

Pixels are ``(N·C, H, W)``, luma ``(N, ...)`` and chroma ``(2·N, ...)``, or empty for gray.
``scale`` turns pixels into gray levels. ``down`` and ``across`` are the chroma ratio as shifts.
"""

from typing import Any

from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.dct import libjpeg_dct, libjpeg_idct
from torchdeblock.kernels.cpu.rows import group_sums, repeated
from torchdeblock.kernels.cpu.simd import (
    absolute,
    constant_row,
    copysign,
    floor,
    if_less,
    load_block,
    load_row,
    load_within,
    permutation,
    row_of,
    store_block,
    store_row,
    store_within,
)
from torchdeblock.kernels.jpeg_constants import (
    CB_TO_BLUE,
    CB_TO_GREEN,
    COLOUR_UNIT,
    CR_TO_GREEN,
    CR_TO_RED,
    LEVEL_SHIFT,
    TO_YCBCR,
)

# For a row that was loaded one sample early: each pixel's own sample, and the next nearest.
_own = permutation(lambda lane: lane // 2 + 1)
_beside = permutation(lambda lane: lane // 2 + lane % 2 * 2)
parity = constant_row(lambda lane: lane % 2)


@inline
def covering(length: int, shift: int) -> int:
    """How many groups of 2 to the power of ``shift`` cover ``length``."""
    return ((length - 1) >> shift) + 1


@inline
def _clipped(levels: Any) -> Any:
    levels = if_less(levels, 0.0, 0.0, levels)
    return if_less(255.0, levels, 255.0, levels)


@inline
def is_interpolated(width: int, down: int, across: int) -> bool:
    return width > 4 if across == 1 else down == 1


@inline
def nearest(scaled: Any) -> Any:
    return copysign(floor(absolute(scaled) + 0.5), scaled)


@inline
def _levels(pixels: Any, n: int, y: int, x: int, scale: float) -> Any:
    return floor(_clipped(load_within(pixels, n, y, x, pixels.shape[2]) * scale) + 0.5)


@inline
def _mixed(red: Any, green: Any, blue: Any, shares: Any) -> Any:
    return red * shares[0] + green * shares[1] + blue * shares[2]


@inline
def _averaged(sums: Any, down: int, across: int) -> Any:
    """Halves round down and up in alternate columns, where libjpeg does that."""
    bias = row_of(0.5)
    if across == 1:
        bias = parity() * 0.25 + 0.25 if down else parity() * 0.5
    return floor(group_sums(sums, across) * (1 / (1 << (down + across))) + bias)


@compiled
def code(
    bands: ndarray,
    scale: float,
    down: int,
    across: int,
    pixels: ndarray,
    tables: ndarray,
    luma: ndarray,
    chroma: ndarray,
    decoded_luma: ndarray,
    decoded_chroma: ndarray,
) -> None:
    """Fill the planes with their unrounded indices, and the decoded ones with unclipped levels.

    The two may be the same arrays.
    """
    channels, width = (3 if len(chroma) else 1), pixels.shape[2]
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        if channels == 1:
            for y in range(top, bottom):
                for x in range(0, width, LANES):
                    store_row(luma, n, y, x, _levels(pixels, n, y, x, scale) - LEVEL_SHIFT)
        else:
            for row in range(top >> down, covering(bottom, down)):
                for x in range(0, width, LANES):
                    cb, cr = row_of(0.0), row_of(0.0)
                    for line in range(row << down, (row + 1) << down):
                        y = min(line, bottom - 1)
                        red = _levels(pixels, 3 * n, y, x, scale)
                        green = _levels(pixels, 3 * n + 1, y, x, scale)
                        blue = _levels(pixels, 3 * n + 2, y, x, scale)
                        gray = _mixed(red, green, blue, TO_YCBCR[0])
                        store_row(luma, n, y, x, floor(gray + (0.5 - LEVEL_SHIFT)))
                        cb += floor(_mixed(red, green, blue, TO_YCBCR[1]) + (0.5 - COLOUR_UNIT))
                        cr += floor(_mixed(red, green, blue, TO_YCBCR[2]) + (0.5 - COLOUR_UNIT))
                    store_row(chroma, 2 * n, row, x >> across, _averaged(cb, down, across))
                    store_row(chroma, 2 * n + 1, row, x >> across, _averaged(cr, down, across))
        for channel in range(channels):
            samples, decoded = (chroma, decoded_chroma) if channel else (luma, decoded_luma)
            plane, rows, columns = (2 * n + channel - 1, down, across) if channel else (n, 0, 0)
            end, length = covering(bottom, rows), covering(width, columns)
            for y in range(end, covering(end, 3) * 8):
                for x in range(0, length, LANES):
                    store_row(samples, plane, y, x, load_row(samples, plane, end - 1, x))
            for y in range(top >> rows, end, 8):
                for x in range(0, length, 8):
                    step = load_block(tables, channels * n + channel, 0, 0)
                    scaled = libjpeg_dct(load_block(samples, plane, y, x)) / step
                    store_block(samples, plane, y, x, scaled)
                    store_block(
                        decoded, plane, y, x, libjpeg_idct(nearest(scaled) * step) + LEVEL_SHIFT
                    )


@inline
def _upsampled(chroma: Any, n: int, y: int, x: int, size: Any, down: int, across: int) -> Any:
    """A row of chroma at full resolution, about 0."""
    row, length = y >> down, covering(size[1], across)
    smooth = is_interpolated(size[1], down, across)
    start = (x >> across) - (across if smooth else 0)
    value = _clipped(load_within(chroma, n, row, start, length))
    if not smooth:
        return repeated(value, across) - LEVEL_SHIFT
    if down:
        other = min(max(row + 2 * (y & 1) - 1, 0), (size[0] - 1) >> 1)
        value = value * 0.75 + _clipped(load_within(chroma, n, other, start, length)) * 0.25
    if across:
        bias = 0.5 - parity() * 0.0625 if down else parity() * 0.25 + 0.25
        return floor(_own(value) * 0.75 + _beside(value) * 0.25 + bias) - LEVEL_SHIFT
    return floor(value + (0.25 + 0.25 * (y & 1))) - LEVEL_SHIFT


@inline
def decoded_rgb(
    luma: Any, chroma: Any, n: int, y: int, x: int, size: Any, down: int, across: int
) -> Any:
    """Three rows of gray levels, before they are clipped."""
    gray = _clipped(load_row(luma, n, y, x)) + 0.5
    cb = _upsampled(chroma, 2 * n, y, x, size, down, across)
    cr = _upsampled(chroma, 2 * n + 1, y, x, size, down, across)
    green = gray + cb * CB_TO_GREEN + cr * CR_TO_GREEN
    return floor(gray + cr * CR_TO_RED), floor(green), floor(gray + cb * CB_TO_BLUE)


@compiled
def decode(
    bands: ndarray,
    scale: float,
    down: int,
    across: int,
    luma: ndarray,
    chroma: ndarray,
    pixels: ndarray,
) -> None:
    size, width = pixels.shape[1:], pixels.shape[2]
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2]):
            for x in range(0, width, LANES):
                if len(chroma):
                    red, green, blue = decoded_rgb(luma, chroma, n, y, x, size, down, across)
                    store_within(pixels, 3 * n, y, x, width, _clipped(red) / scale)
                    store_within(pixels, 3 * n + 1, y, x, width, _clipped(green) / scale)
                    store_within(pixels, 3 * n + 2, y, x, width, _clipped(blue) / scale)
                else:
                    store_within(pixels, n, y, x, width, _clipped(load_row(luma, n, y, x)) / scale)
