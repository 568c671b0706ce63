"""The gradient of the JPEG round trip, in three loops that go back through ``jpeg``'s steps."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.jpeg import (
    covering,
    decoded_rgb,
    is_interpolated,
    nearest,
    parity,
)
from torchdeblock.kernels.cpu.rows import group_sums, left_of, repeated
from torchdeblock.kernels.cpu.runtime import BAND, add_row
from torchdeblock.kernels.cpu.simd import (
    block_of,
    if_less,
    lane_numbers,
    load_block,
    load_row,
    load_within,
    matmul,
    row_of,
    store_block,
    store_row,
    store_within,
)
from torchdeblock.kernels.jpeg_constants import (
    CB_TO_BLUE,
    CB_TO_GREEN,
    CR_TO_GREEN,
    CR_TO_RED,
    FIXED_BASIS,
    TO_YCBCR,
)

_BASIS = FIXED_BASIS / 2**14.5
# The last is the DCT and its inverse in one: with libjpeg's constants they do not quite cancel.
_BASES = np.ascontiguousarray([_BASIS, _BASIS.T, _BASIS.T @ _BASIS], dtype=np.float32)
# Pure black and white keep their gradient.
_MARGIN = 255e-6


@inline
def _unless_clipped(levels: Any, grad: Any) -> Any:
    return if_less(-_MARGIN, levels, if_less(levels, 255 + _MARGIN, grad, 0.0), 0.0)


@compiled
def unmix(
    bands: ndarray,
    scale: float,
    down: int,
    across: int,
    grad: ndarray,
    luma: ndarray,
    chroma: ndarray,
    grad_planes: ndarray,
) -> None:
    """From the result's gradient to that of the planes at full resolution."""
    size, width = grad.shape[1:], grad.shape[2]
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2]):
            for x in range(0, width, LANES):
                if not len(chroma):
                    store_within(grad_planes, n, y, x, width, load_within(grad, n, y, x, width))
                    continue
                red, green, blue = decoded_rgb(luma, chroma, n, y, x, size, down, across)
                red = _unless_clipped(red, load_within(grad, 3 * n, y, x, width))
                green = _unless_clipped(green, load_within(grad, 3 * n + 1, y, x, width))
                blue = _unless_clipped(blue, load_within(grad, 3 * n + 2, y, x, width))
                cb = green * CB_TO_GREEN + blue * CB_TO_BLUE
                cr = green * CR_TO_GREEN + red * CR_TO_RED
                store_within(grad_planes, 3 * n, y, x, width, red + green + blue)
                store_within(grad_planes, 3 * n + 1, y, x, width, cb)
                store_within(grad_planes, 3 * n + 2, y, x, width, cr)


@inline
def _gathered(grad: Any, n: int, row: int, x: int, down: int, across: int) -> Any:
    """The transpose of upsampling, for the samples of one row of pixels."""
    height, width = grad.shape[1:]
    if down == across == 0 and row < height and x + LANES <= width:
        return load_row(grad, n, row, x)
    smooth = is_interpolated(width, down, across)
    reach, sums = (down if smooth else 0), row_of(0.0)
    for line in range((row << down) - reach, ((row + 1) << down) + reach):
        y = min(max(line, 0), (covering(height, down) << down) - 1)
        if y >= height or row << down >= height:
            continue
        value = left_of(width, x, load_within(grad, n, y, x, width))
        if smooth and across:
            left = left_of(width, x, load_within(grad, n, y, x - 1, width))
            right = left_of(width - (width & 1), x, load_within(grad, n, y, x + 1, width))
            value = value * 0.75 + if_less(parity(), 0.5, left, right) * 0.25
        sums += value * ((0.75 if line >> 1 == row else 0.25) if reach else 1.0)
    return group_sums(sums, across)


@compiled
def requantize(
    bands: ndarray,
    scale: float,
    down: int,
    across: int,
    grad_planes: ndarray,
    luma: ndarray,
    chroma: ndarray,
    decoded_luma: ndarray,
    decoded_chroma: ndarray,
    grad_tables: ndarray,
    soft: bool,
    passes_through: bool,
) -> None:
    """Replace the unrounded indices by the gradient of the samples, and sum that of the tables.

    With ``passes_through`` it does only the first, as if nothing were quantized.
    """
    channels, width = (3 if len(chroma) else 1), grad_planes.shape[2]
    incoming = np.empty((1, 8, luma.shape[2] + LANES), np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        for channel in range(channels):
            samples, decoded = (chroma, decoded_chroma) if channel else (luma, decoded_luma)
            plane, rows, columns = (2 * n + channel - 1, down, across) if channel else (n, 0, 0)
            own, by_step = channels * n + channel, block_of(0.0)
            end, length = covering(bottom, rows), covering(width, columns)
            for y in range(top >> rows, end, 8):
                for line in range(8):
                    for x in range(0, width, LANES):
                        gathered = _gathered(grad_planes, own, y + line, x, rows, columns)
                        store_row(incoming, 0, line, x >> columns, gathered)
                for x in range(0, length, 8):
                    grad = load_block(incoming, 0, 0, x)
                    grad = _unless_clipped(load_block(decoded, plane, y, x), grad)
                    if passes_through:
                        both = load_block(_BASES, 2, 0, 0)
                        store_block(samples, plane, y, x, matmul(matmul(both, grad), both))
                        continue
                    basis, transposed = load_block(_BASES, 0, 0, 0), load_block(_BASES, 1, 0, 0)
                    grad = matmul(matmul(basis, grad), transposed)
                    scaled = load_block(samples, plane, y, x)
                    index = nearest(scaled)
                    slope = (scaled - index) * (scaled - index) * 12.0 if soft else block_of(1.0)
                    by_step += grad * (index - scaled * slope)
                    store_block(
                        samples, plane, y, x, matmul(matmul(transposed, grad * slope), basis)
                    )
            store_block(grad_tables, own, top // BAND * 8, 0, by_step)
            for y in range(end, covering(end, 3) * 8):
                for x in range(0, length, LANES):
                    add_row(samples, plane, end - 1, x, load_row(samples, plane, y, x))


@inline
def _beyond(grad: Any, n: int, row: int, width: int, across: int) -> float:
    """The gradient of the columns that repeat the last one."""
    result = 0.0
    for x in range(width, covering(width, across + 3) << (across + 3)):
        result += grad[n, row, x >> across]
    return result


@inline
def _shared(grad: Any, n: int, row: int, x: int, width: int, across: int) -> Any:
    value = repeated(load_row(grad, n, row, x >> across), across)
    if x + LANES >= width:
        last = value + _beyond(grad, n, row, width, across)
        value = if_less(lane_numbers(), float(width - 1 - x), value, last)
    return value


@compiled
def spread(
    bands: ndarray,
    scale: float,
    down: int,
    across: int,
    pixels: ndarray,
    grad_luma: ndarray,
    grad_chroma: ndarray,
    grad_pixels: ndarray,
) -> None:
    """From the gradient of the samples to that of the pixels."""
    channels, (height, width) = (3 if len(grad_chroma) else 1), pixels.shape[1:]
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2]):
            # The last row of an odd number stands in for the missing one too.
            share = 1 / (1 << (across + (down if y | 1 < height else 0)))
            for x in range(0, width, LANES):
                gray = cb = cr = _shared(grad_luma, n, y, x, width, 0)
                if channels == 3:
                    cb = _shared(grad_chroma, 2 * n, y >> down, x, width, across) * share
                    cr = _shared(grad_chroma, 2 * n + 1, y >> down, x, width, across) * share
                for c in range(channels):
                    own, grad = channels * n + c, gray
                    if channels == 3:
                        grad = gray * TO_YCBCR[0][c] + cb * TO_YCBCR[1][c] + cr * TO_YCBCR[2][c]
                    grad = _unless_clipped(load_within(pixels, own, y, x, width) * scale, grad)
                    store_within(grad_pixels, own, y, x, width, grad)
