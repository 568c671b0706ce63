"""Loops over the blocks of shifted grids, for both stages of the block Wiener filter."""

from typing import Any

from numpy import ndarray

from torchdeblock.kernels.constants import TIE_BREAK, WIENER_FLOOR
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.dct import dct, idct
from torchdeblock.kernels.cpu.runtime import BAND, add_block
from torchdeblock.kernels.cpu.simd import (
    absolute,
    block_of,
    copysign,
    floor,
    load_block,
    total,
)


@inline
def _nearest(coefficients: Any, reciprocal: Any) -> Any:
    return copysign(floor((absolute(coefficients) + TIE_BREAK) * reciprocal + 0.5), coefficients)


@compiled
def requantize(
    bands: ndarray, padded: ndarray, steps: ndarray, offsets: ndarray, result: ndarray
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        step = load_block(steps, n, 0, 0)
        reciprocal = 1.0 / step
        for top in range(bands[band, 1], bands[band, 2], 8):
            for grid in range(len(offsets)):
                y = top + offsets[grid, 0]
                for x in range(offsets[grid, 1], padded.shape[2] - 8, 8):
                    coefficients = dct(load_block(padded, n, y, x))
                    add_block(result, n, y, x, idct(_nearest(coefficients, reciprocal) * step))


@compiled
def requantize_backward(
    bands: ndarray,
    grad: ndarray,
    padded: ndarray,
    steps: ndarray,
    offsets: ndarray,
    grad_padded: ndarray,
    grad_steps: ndarray,
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        reciprocal = 1.0 / load_block(steps, n, 0, 0)
        by_step = block_of(0.0)
        for top in range(bands[band, 1], bands[band, 2], 8):
            for grid in range(len(offsets)):
                y = top + offsets[grid, 0]
                for x in range(offsets[grid, 1], padded.shape[2] - 8, 8):
                    coefficients = dct(load_block(padded, n, y, x))
                    by_result = dct(load_block(grad, n, y, x))
                    scaled, index = coefficients * reciprocal, _nearest(coefficients, reciprocal)
                    slope = (scaled - index) * (scaled - index) * 12.0
                    by_step += by_result * (index - scaled * slope)
                    add_block(grad_padded, n, y, x, idct(by_result * slope))
        add_block(grad_steps, n, bands[band, 1] // BAND * 8, 0, by_step)


@compiled
def shrink(
    bands: ndarray,
    source: ndarray,
    pilot: ndarray,
    error: ndarray,
    slopes: ndarray,
    floors: ndarray,
    offsets: ndarray,
    weighted: ndarray,
    weights: ndarray,
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        slope, least = load_block(slopes, n, 0, 0), load_block(floors, n, 0, 0)
        for top in range(bands[band, 1], bands[band, 2], 8):
            for grid in range(len(offsets)):
                y = top + offsets[grid, 0]
                for x in range(offsets[grid, 1], source.shape[2] - 8, 8):
                    sigma = slope * total(load_block(error, n, y, x)) + least
                    guide = dct(load_block(pilot, n, y, x))
                    signal = guide * guide + WIENER_FLOOR
                    gain = signal / (signal + sigma * sigma)
                    weight = 1.0 / block_of(total(gain * gain))
                    shrunk = gain * dct(load_block(source, n, y, x))
                    add_block(weighted, n, y, x, idct(shrunk) * weight)
                    add_block(weights, n, y, x, weight)


@compiled
def shrink_backward(
    bands: ndarray,
    grad_weighted: ndarray,
    grad_weights: ndarray,
    source: ndarray,
    pilot: ndarray,
    error: ndarray,
    slopes: ndarray,
    floors: ndarray,
    offsets: ndarray,
    grad_source: ndarray,
    grad_pilot: ndarray,
    grad_error: ndarray,
    grad_slopes: ndarray,
    grad_floors: ndarray,
) -> None:
    for band in range(len(bands)):
        n = bands[band, 0]
        slope, least = load_block(slopes, n, 0, 0), load_block(floors, n, 0, 0)
        by_slope, by_least = block_of(0.0), block_of(0.0)
        for top in range(bands[band, 1], bands[band, 2], 8):
            for grid in range(len(offsets)):
                y = top + offsets[grid, 0]
                for x in range(offsets[grid, 1], source.shape[2] - 8, 8):
                    error_sum = total(load_block(error, n, y, x))
                    sigma = slope * error_sum + least
                    guide = dct(load_block(pilot, n, y, x))
                    signal = guide * guide + WIENER_FLOOR
                    reciprocal = 1.0 / (signal + sigma * sigma)
                    gain = signal * reciprocal
                    weight = 1.0 / block_of(total(gain * gain))
                    by_block = dct(load_block(grad_weighted, n, y, x))
                    pull = by_block * dct(load_block(source, n, y, x))
                    by_weight = total(pull * gain + load_block(grad_weights, n, y, x))
                    by_gain = weight * (pull - weight * gain * (2.0 * by_weight))
                    common = by_gain * reciprocal * sigma * 2.0
                    by_sigma = common * gain * -1.0
                    by_slope += by_sigma * error_sum
                    by_least += by_sigma
                    add_block(grad_error, n, y, x, block_of(total(by_sigma * slope)))
                    add_block(grad_pilot, n, y, x, idct(common * reciprocal * sigma * guide))
                    add_block(grad_source, n, y, x, idct(by_block * gain * weight))
        add_block(grad_slopes, n, bands[band, 1] // BAND * 8, 0, by_slope)
        add_block(grad_floors, n, bands[band, 1] // BAND * 8, 0, by_least)
