"""The JPEG round trip in Triton. Its numbers are whole and fit float32, so they are libjpeg's.

Samples are kept in planes of the image's size, of which subsampled chroma fills a corner. A
``layout`` is the image's channels, height and width, and the rows and columns to a chroma sample.
"""

import numpy as np
import triton.language as tl
from torch import Tensor

from torchdeblock.kernels import jpeg_constants as numbers
from torchdeblock.kernels.gpu.runtime import (
    SIDE,
    add_to,
    between,
    clipped,
    for_four_blocks,
    inline,
    kernel,
    launch,
    load_matrix,
    on_device,
    own_run,
    own_square,
    product,
    runs,
    squares,
    store_square,
    table_sums,
    with_sign,
    within_block,
)

_FIXED = numbers.FIXED_BASIS
# A first pass; the second's high and low bits, whose sums would outgrow float32; and no rounding.
_PASSES = np.array(
    [_FIXED / 2**numbers.FIRST_BITS, _FIXED // 128, _FIXED % 128 / 128, _FIXED / 2**13]
)
_matrices = on_device(for_four_blocks(np.concatenate([_PASSES, _PASSES.swapaxes(1, 2)])))
_FIRST, _HIGH, _LOW, _LINEAR, _TRANSPOSED = map(tl.constexpr, range(5))
_DCT_UNIT = tl.constexpr(2.0 ** (7 - numbers.DCT_BITS))
_IDCT_UNIT = tl.constexpr(2.0 ** (7 - numbers.IDCT_BITS))
# Each plane's shares of the three channels, and what rounds it and shifts it to lie about 0.
_ROUNDING = [[0.5 - numbers.LEVEL_SHIFT]] + [[0.5 - numbers.COLOUR_UNIT]] * 2
_MIXES = {1: [[1, 0, 0, *_ROUNDING[0]]], 3: np.hstack([numbers.TO_YCBCR, _ROUNDING])}
_mixes = {channels: on_device(np.array(mix, np.float32)) for channels, mix in _MIXES.items()}
_CR_TO_RED, _CB_TO_GREEN, _CR_TO_GREEN, _CB_TO_BLUE = map(
    tl.constexpr, (numbers.CR_TO_RED, numbers.CB_TO_GREEN, numbers.CR_TO_GREEN, numbers.CB_TO_BLUE)
)
# Pure black and white keep their gradient.
_MARGIN = tl.constexpr(255e-6)


def jpeg_round_trip(
    pixels: Tensor, tables: Tensor, white: float, down: int, across: int, soft: bool
) -> tuple[Tensor, Tensor]:
    inputs, layout = _inputs(pixels, tables), (*pixels.shape[1:], down, across, 255 / white)
    images, channels, height, width = pixels.shape
    decoded, result = pixels.new_zeros(pixels.shape), pixels.new_empty(pixels.shape)
    launch(_code, images * channels * squares(height, width), *inputs, decoded, *layout)
    launch(_decode, images * runs(height, width), decoded, result, *layout)
    return result, decoded


def jpeg_round_trip_backward(
    grad: Tensor,
    pixels: Tensor,
    tables: Tensor,
    decoded: Tensor,
    white: float,
    down: int,
    across: int,
    soft: bool,
    fixed: bool,
) -> tuple[Tensor, Tensor]:
    inputs, layout = _inputs(pixels, tables), (*pixels.shape[1:], down, across, 255 / white)
    images, channels, height, width = pixels.shape
    grad_samples, grad_pixels = pixels.new_zeros(pixels.shape), pixels.new_zeros(pixels.shape)
    planes = (decoded, grad.contiguous(), grad_samples)
    launch(_decode_backward, images * runs(height, width), *planes, *layout)
    sums = pixels.new_zeros(images, channels, squares(height, width), SIDE.value, SIDE.value)
    outputs = (grad_samples, grad_pixels, sums, int(soft))
    launch(_code_backward, sums.shape[:3].numel(), *inputs, *outputs, *layout)
    return grad_pixels, table_sums(sums)


def _inputs(pixels: Tensor, tables: Tensor) -> tuple[Tensor, ...]:
    if pixels.shape[1] not in _MIXES or tables.shape != (*pixels.shape[:2], 8, 8):
        raise ValueError("expected 1 or 3 channels, and a table for each")
    constants = _matrices(pixels.device), _mixes[pixels.shape[1]](pixels.device)
    return pixels.contiguous(), tables.contiguous(), *constants


@inline
def _passes(levels: tl.tensor) -> tl.tensor:
    """Where clipping lets the gradient through."""
    return (levels > -_MARGIN) & (levels < 255 + _MARGIN)


@inline
def _own_samples(layout: tl.tuple) -> tl.tuple:
    """This program's plane among all, its square, and the plane's ratio and size in samples."""
    channels, height, width, down, across = layout
    plane, y, x = own_square(height, width)
    down, across = (
        tl.where(plane % channels > 0, down, 1),
        tl.where(plane % channels > 0, across, 1),
    )
    return plane, y, x, down, across, (height + down - 1) // down, (width + across - 1) // across


@inline
def _source(layout: tl.tuple, own: tl.tuple, line: int, column: int) -> tl.tensor:
    """Where in the first channel one of each sample's pixels lies. Edges repeat as in libjpeg."""
    channels, height, width = layout[0], layout[1], layout[2]
    plane, y, x, down, across, rows = own[0], own[1], own[2], own[3], own[4], own[5]
    row = tl.minimum(tl.minimum(y, rows - 1) * down + line, height - 1)
    return ((plane - plane % channels) * height + row) * width + tl.minimum(
        x * across + column, width - 1
    )


@inline
def _coefficients(
    pixels: tl.tensor,
    matrices: tl.tensor,
    mixes: tl.tensor,
    layout: tl.tuple,
    own: tl.tuple,
    scale: float,
) -> tl.tensor:
    channels, area = layout[0], layout[1].to(tl.int64) * layout[2]
    mix, x, down, across = mixes + own[0] % channels * 4, own[2], own[3], own[4]
    total = tl.full((SIDE, SIDE), 0, tl.float32)
    for part in range(down * across):
        place = pixels + _source(layout, own, part // across, part % across)
        mixed = tl.full((SIDE, SIDE), 0, tl.float32) + tl.load(mix + 3)
        for channel in range(channels):
            level = tl.floor(clipped(tl.load(place + channel * area) * scale, 0.0, 255.0) + 0.5)
            mixed += level * tl.load(mix + channel)
        total += tl.floor(mixed)
    # Halves round down and up in alternate columns, where libjpeg does that.
    bias = tl.where(across == 2, tl.where(down == 2, 0.25 + 0.25 * (x % 2), 0.5 * (x % 2)), 0.5)
    samples = tl.floor(total * _share(down * across) + bias)
    halfway = tl.floor(product(samples, load_matrix(matrices, _FIRST + _TRANSPOSED)) + 0.5)
    low = tl.floor(product(load_matrix(matrices, _LOW), halfway))
    high = product(load_matrix(matrices, _HIGH), halfway)
    return tl.floor((high + low) * _DCT_UNIT + 0.5) * 0.125


@inline
def _share(count: tl.tensor) -> tl.tensor:
    return tl.div_rn(1.0, count.to(tl.float32))


@inline
def _quantized(coefficients: tl.tensor, step: tl.tensor) -> tl.tuple:
    # The default division is two units off in the last place, which would decide ties.
    scaled = tl.div_rn(coefficients, step)
    return scaled, with_sign(tl.floor(tl.abs(scaled) + 0.5), scaled)


@kernel
def _code(
    pixels: tl.tensor,
    tables: tl.tensor,
    matrices: tl.tensor,
    mixes: tl.tensor,
    decoded: tl.tensor,
    channels: int,
    height: int,
    width: int,
    down: int,
    across: int,
    scale: float,
) -> None:
    layout = (channels, height, width, down, across)
    own = _own_samples(layout)
    plane, y, x, rows, columns = own[0], own[1], own[2], own[5], own[6]
    if (tl.min(y) < rows) & (tl.min(x) < columns):
        step = tl.load(tables + plane * 64 + within_block())
        index = _quantized(_coefficients(pixels, matrices, mixes, layout, own, scale), step)[1]
        first = load_matrix(matrices, _FIRST + _TRANSPOSED)
        halfway = tl.floor(product(first, index * step) + 0.5)
        low = tl.floor(product(halfway, load_matrix(matrices, _LOW)))
        high = product(halfway, load_matrix(matrices, _HIGH))
        samples = tl.floor((high + low) * _IDCT_UNIT + 0.5) + 128
        tl.store(
            decoded + (plane * height + y) * width + x, samples, mask=(y < rows) & (x < columns)
        )


@kernel
def _code_backward(
    pixels: tl.tensor,
    tables: tl.tensor,
    matrices: tl.tensor,
    mixes: tl.tensor,
    grad_samples: tl.tensor,
    grad_pixels: tl.tensor,
    grad_tables: tl.tensor,
    soft: int,
    channels: int,
    height: int,
    width: int,
    down: int,
    across: int,
    scale: float,
) -> None:
    layout = (channels, height, width, down, across)
    own = _own_samples(layout)
    plane, y, x, rows, columns = own[0], own[1], own[2], own[5], own[6]
    if (tl.min(y) < rows) & (tl.min(x) < columns):
        step = tl.load(tables + plane * 64 + within_block())
        scaled, index = _quantized(_coefficients(pixels, matrices, mixes, layout, own, scale), step)
        place, exists = (plane * height + y) * width + x, (y < rows) & (x < columns)
        basis, inverse = (
            load_matrix(matrices, _LINEAR),
            load_matrix(matrices, _LINEAR + _TRANSPOSED),
        )
        by_samples = tl.load(grad_samples + place, mask=exists, other=0.0)
        by_result = between(basis, by_samples, inverse) * 0.125
        slope = tl.where(soft != 0, 12 * (scaled - index) * (scaled - index), 1.0)
        store_square(grad_tables, by_result * (index - scaled * slope))
        count, area = own[3] * own[4], tl.cast(height, tl.int64) * width
        by_mixed = between(inverse, by_result * slope, basis) * (0.125 * scale * _share(count))
        for part in range(count):
            source = _source(layout, own, part // own[4], part % own[4])
            for channel in range(channels):
                pixel, share = (
                    source + channel * area,
                    tl.load(mixes + plane % channels * 4 + channel),
                )
                add_to(
                    grad_pixels + pixel, by_mixed * share, _passes(tl.load(pixels + pixel) * scale)
                )


@inline
def _upsampling(y: tl.tensor, x: tl.tensor, layout: tl.tuple) -> tl.tuple:
    """Where a pixel's four nearest chroma samples lie, their weights, and what rounds their sum."""
    height, width, down, across = layout[1], layout[2], layout[3], layout[4]
    rows, columns = (height + down - 1) // down, (width + across - 1) // across
    wide = (across == 2) & (columns > 2)
    tall = (down == 2) & (wide | (across == 1))
    row, column = y // down, x // across
    next_row = tl.minimum(tl.maximum(row + 2 * (y % 2) - 1, 0), rows - 1)
    next_column = tl.minimum(tl.maximum(column + 2 * (x % 2) - 1, 0), columns - 1)
    v, h = tl.where(tall, 0.25, 0.0), tl.where(wide, 0.25, 0.0)
    bias = tl.where(wide & tall, 0.5 - 0.0625 * (x % 2), 0.25 + 0.25 * (tl.where(wide, x, y) % 2))
    here, there = row * width, next_row * width
    places = (here + column, here + next_column, there + column, there + next_column)
    return places, ((1 - v) * (1 - h), (1 - v) * h, v * (1 - h), v * h), bias


@inline
def _chroma(plane: tl.tensor, upsampling: tl.tuple) -> tl.tensor:
    places, weights, total = upsampling
    for near in tl.static_range(4):
        total += clipped(tl.load(plane + places[near]), 0.0, 255.0) * weights[near]
    return tl.floor(total) - 128


@inline
def _rgb(luma: tl.tensor, planes: tl.tensor, area: tl.tensor, upsampling: tl.tuple) -> tl.tuple:
    """Whole gray levels, before they are clipped."""
    gray = clipped(luma, 0.0, 255.0) + 0.5
    cb, cr = _chroma(planes + area, upsampling), _chroma(planes + 2 * area, upsampling)
    green = tl.floor(gray + cb * _CB_TO_GREEN + cr * _CR_TO_GREEN)
    return tl.floor(gray + cr * _CR_TO_RED), green, tl.floor(gray + cb * _CB_TO_BLUE)


@kernel
def _decode(
    decoded: tl.tensor,
    result: tl.tensor,
    channels: int,
    height: int,
    width: int,
    down: int,
    across: int,
    scale: float,
) -> None:
    n, y, x, exists = own_run(height, width)
    area = tl.cast(height, tl.int64) * width
    start, place = n * channels * area, y * width + x
    luma, target = tl.load(decoded + start + place), result + start + place
    if channels == 1:
        tl.store(target, tl.div_rn(clipped(luma, 0.0, 255.0), scale), mask=exists)
    else:
        upsampling = _upsampling(y, x, (channels, height, width, down, across))
        rgb = _rgb(luma, decoded + start, area, upsampling)
        for channel in tl.static_range(3):
            value = tl.div_rn(clipped(rgb[channel], 0.0, 255.0), scale)
            tl.store(target + channel * area, value, mask=exists)


@kernel
def _decode_backward(
    decoded: tl.tensor,
    grad: tl.tensor,
    grad_samples: tl.tensor,
    channels: int,
    height: int,
    width: int,
    down: int,
    across: int,
    scale: float,
) -> None:
    n, y, x, exists = own_run(height, width)
    area = tl.cast(height, tl.int64) * width
    start, place = n * channels * area, y * width + x
    luma, source = tl.load(decoded + start + place), grad + start + place
    by_luma = tl.load(source) / scale
    if channels == 3:
        upsampling = _upsampling(y, x, (channels, height, width, down, across))
        red, green, blue = _rgb(luma, decoded + start, area, upsampling)
        by_red = tl.where(_passes(red), by_luma, 0.0)
        by_green = tl.where(_passes(green), tl.load(source + area) / scale, 0.0)
        by_blue = tl.where(_passes(blue), tl.load(source + 2 * area) / scale, 0.0)
        by_luma = by_red + by_green + by_blue
        by_cb = by_green * _CB_TO_GREEN + by_blue * _CB_TO_BLUE
        by_chroma = (by_cb, by_red * _CR_TO_RED + by_green * _CR_TO_GREEN)
        for plane in tl.static_range(2):
            for near in tl.static_range(4):
                sample = start + (plane + 1) * area + upsampling[0][near]
                weight = upsampling[1][near]
                if weight > 0:
                    wanted = exists & _passes(tl.load(decoded + sample))
                    add_to(grad_samples + sample, by_chroma[plane] * weight, wanted)
    tl.store(grad_samples + start + place, by_luma, mask=exists & _passes(luma))
