"""Both stages of the block Wiener filter in Triton. A program takes its square on every grid."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from torchdeblock.kernels.constants import TIE_BREAK, WIENER_FLOOR
from torchdeblock.kernels.gpu.runtime import (
    SIDE,
    add_to,
    between,
    for_four_blocks,
    inline,
    kernel,
    launch,
    load_matrix,
    on_device,
    own_square,
    squares,
    store_square,
    table_sums,
    with_sign,
    within_block,
)
from torchdeblock.kernels.jpeg_constants import BASIS, BLOCK

_TIE_BREAK, _FLOOR = tl.constexpr(TIE_BREAK), tl.constexpr(WIENER_FLOOR)
# Between two matrices of ones, each sample becomes its block's sum.
_matrices = on_device(for_four_blocks(np.array([BASIS, BASIS.T, np.ones_like(BASIS)])))


def requantize_grids(*inputs: Any) -> Tensor:
    return _on_grids(_requantize, inputs, tables=1, results=1)[0]


def requantize_grids_backward(*inputs: Any) -> tuple[Tensor, ...]:
    return _on_grids(_requantize_backward, inputs, tables=1, results=1, backward=True)


def shrink_grids(*inputs: Any) -> tuple[Tensor, ...]:
    return _on_grids(_shrink, inputs, tables=2, results=2)


def shrink_grids_backward(*inputs: Any) -> tuple[Tensor, ...]:
    return _on_grids(_shrink_backward, inputs, tables=2, results=3, backward=True)


def _on_grids(
    kernel: object, inputs: tuple[Any, ...], *, tables: int, results: int, backward: bool = False
) -> tuple[Tensor, ...]:
    """Launch a kernel on an op's inputs: planes, then so many ``tables``, then the offsets.

    It adds up ``results`` planes, and if ``backward`` also a gradient for each table.
    """
    *tensors, offsets = inputs
    first = tensors[0]
    images, height, width = len(first), first.shape[1] - BLOCK, first.shape[2] - BLOCK
    shapes = [first.shape] * (len(tensors) - tables) + [(images, BLOCK, BLOCK)] * tables
    if height % BLOCK or width % BLOCK or [tensor.shape for tensor in tensors] != shapes:
        raise ValueError("expected planes of one size, in whole blocks, and a table for each")
    programs = squares(height, width)
    planes = [first.new_zeros(first.shape) for _ in range(results)]
    room = (images, programs, SIDE.value, SIDE.value)
    sums = [first.new_empty(room) for _ in range(tables if backward else 0)]
    grids = (_offsets(tuple(offsets))(first.device), len(offsets) // 2, _matrices(first.device))
    arrays = (tensor.contiguous() for tensor in tensors)
    launch(kernel, images * programs, *arrays, *grids, height, width, *planes, *sums)
    return *planes, *map(table_sums, sums)


@cache
def _offsets(offsets: tuple[int, ...]) -> Callable[[torch.device], Tensor]:
    return on_device(np.array(offsets, dtype=np.int32) % BLOCK)


@inline
def _square(height: int, width: int) -> tl.tuple:
    """Where this program's table and its unshifted square lie, and which of its samples exist."""
    n, y, x = own_square(height, width)
    place = (n * (height + 8) + y) * (width + 8) + x
    return n * 64 + within_block(), place, (y < height) & (x < width)


@inline
def _shift(offsets: tl.tensor, grid: int, width: int) -> tl.tensor:
    return tl.load(offsets + 2 * grid) * (width + 8) + tl.load(offsets + 2 * grid + 1)


@inline
def _dct(place: tl.tensor, exists: tl.tensor, matrices: tl.tensor) -> tl.tensor:
    samples = tl.load(place, mask=exists, other=0.0)
    return between(load_matrix(matrices, 0), samples, load_matrix(matrices, 1))


@inline
def _idct(coefficients: tl.tensor, matrices: tl.tensor) -> tl.tensor:
    return between(load_matrix(matrices, 1), coefficients, load_matrix(matrices, 0))


@inline
def _total(values: tl.tensor, matrices: tl.tensor) -> tl.tensor:
    ones = load_matrix(matrices, 2)
    return between(ones, values, ones)


@inline
def _nearest(coefficients: tl.tensor, step: tl.tensor) -> tl.tensor:
    return with_sign(tl.floor((tl.abs(coefficients) + _TIE_BREAK) / step + 0.5), coefficients)


@kernel
def _requantize(
    padded: tl.tensor,
    steps: tl.tensor,
    offsets: tl.tensor,
    grids: int,
    matrices: tl.tensor,
    height: int,
    width: int,
    result: tl.tensor,
) -> None:
    table, square, exists = _square(height, width)
    step = tl.load(steps + table)
    for grid in range(grids):
        place = square + _shift(offsets, grid, width)
        index = _nearest(_dct(padded + place, exists, matrices), step)
        add_to(result + place, _idct(index * step, matrices), exists)


@kernel
def _requantize_backward(
    grad: tl.tensor,
    padded: tl.tensor,
    steps: tl.tensor,
    offsets: tl.tensor,
    grids: int,
    matrices: tl.tensor,
    height: int,
    width: int,
    grad_padded: tl.tensor,
    grad_steps: tl.tensor,
) -> None:
    table, square, exists = _square(height, width)
    step, by_step = tl.load(steps + table), tl.full(table.shape, 0, tl.float32)
    for grid in range(grids):
        place = square + _shift(offsets, grid, width)
        coefficients = _dct(padded + place, exists, matrices)
        by_result = _dct(grad + place, exists, matrices)
        scaled, index = coefficients / step, _nearest(coefficients, step)
        slope = 12 * (scaled - index) * (scaled - index)
        by_step += by_result * (index - scaled * slope)
        add_to(grad_padded + place, _idct(by_result * slope, matrices), exists)
    store_square(grad_steps, by_step)


@inline
def _gains(
    pilot: tl.tensor,
    error: tl.tensor,
    exists: tl.tensor,
    slope: tl.tensor,
    least: tl.tensor,
    matrices: tl.tensor,
) -> tl.tuple:
    error_sum = _total(tl.load(error, mask=exists, other=0.0), matrices)
    sigma, guide = slope * error_sum + least, _dct(pilot, exists, matrices)
    signal = guide * guide + _FLOOR
    power = signal + sigma * sigma
    gain = signal / power
    weight = tl.where(exists, 1 / _total(gain * gain, matrices), 0.0)
    return gain, weight, error_sum, sigma, guide, power


@kernel
def _shrink(
    source: tl.tensor,
    pilot: tl.tensor,
    error: tl.tensor,
    slopes: tl.tensor,
    floors: tl.tensor,
    offsets: tl.tensor,
    grids: int,
    matrices: tl.tensor,
    height: int,
    width: int,
    weighted: tl.tensor,
    weights: tl.tensor,
) -> None:
    table, square, exists = _square(height, width)
    slope, least = tl.load(slopes + table), tl.load(floors + table)
    for grid in range(grids):
        place = square + _shift(offsets, grid, width)
        found = _gains(pilot + place, error + place, exists, slope, least, matrices)
        gain, weight = found[0], found[1]
        shrunk = gain * _dct(source + place, exists, matrices)
        add_to(weighted + place, _idct(shrunk, matrices) * weight, exists)
        add_to(weights + place, weight, exists)


@kernel
def _shrink_backward(
    grad_weighted: tl.tensor,
    grad_weights: tl.tensor,
    source: tl.tensor,
    pilot: tl.tensor,
    error: tl.tensor,
    slopes: tl.tensor,
    floors: tl.tensor,
    offsets: tl.tensor,
    grids: int,
    matrices: tl.tensor,
    height: int,
    width: int,
    grad_source: tl.tensor,
    grad_pilot: tl.tensor,
    grad_error: tl.tensor,
    grad_slopes: tl.tensor,
    grad_floors: tl.tensor,
) -> None:
    table, square, exists = _square(height, width)
    slope, least = tl.load(slopes + table), tl.load(floors + table)
    by_slope = tl.full(table.shape, 0, tl.float32)
    by_least = by_slope
    for grid in range(grids):
        place = square + _shift(offsets, grid, width)
        gain, weight, error_sum, sigma, guide, power = _gains(
            pilot + place, error + place, exists, slope, least, matrices
        )
        by_block = _dct(grad_weighted + place, exists, matrices)
        pull = by_block * _dct(source + place, exists, matrices)
        by_sum = tl.load(grad_weights + place, mask=exists, other=0.0)
        by_weight = _total(pull * gain + by_sum, matrices)
        common = weight * (pull - 2 * weight * gain * by_weight) * 2 * sigma / power
        by_sigma = -common * gain
        by_slope += by_sigma * error_sum
        by_least += by_sigma
        add_to(grad_error + place, _total(by_sigma * slope, matrices), exists)
        add_to(grad_pilot + place, _idct(common * sigma * guide / power, matrices), exists)
        add_to(grad_source + place, _idct(by_block * gain * weight, matrices), exists)
    store_square(grad_slopes, by_slope)
    store_square(grad_floors, by_least)
