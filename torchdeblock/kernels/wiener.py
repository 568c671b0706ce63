"""The ops of the block Wiener filter. Planes have a margin of 8; offsets are y, x, y, x, ..."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdeblock.kernels.registration import cpu_op, register_backward


def _on_grids(loop: str, *inputs: Any, planes: int, tables: int = 0) -> Any:
    """Run a loop that adds up so many ``planes``, and then the gradients of so many ``tables``."""
    from torchdeblock.kernels.cpu import runtime, wiener

    *tensors, offsets = inputs
    first, grids = tensors[0], np.reshape(offsets, (-1, 2)) % 8
    images, rows = first.shape[:2]
    results = [first.new_zeros(first.shape) for _ in range(planes)]
    # Each band of rows has an 8×8 sum of its own, so that no two threads share one.
    sums = [first.new_zeros(images, runtime.band_count(rows) * 8, 8) for _ in range(tables)]
    arguments = (*(tensor.contiguous() for tensor in tensors), grids, *results, *sums)
    runtime.run(getattr(wiener, loop), images, rows - 8, *arguments, overlap=True)
    return *results, *(by_band.unflatten(1, (-1, 8)).sum(1) for by_band in sums)


@cpu_op("requantize_grids")
def requantize_grids(padded: Tensor, steps: Tensor, offsets: list[int]) -> Tensor:
    """The sum over the grids of the plane, quantized again on each."""
    return _on_grids("requantize", padded, steps, offsets, planes=1)[0]


@cpu_op("requantize_grids_backward")
def _requantize_grids_backward(
    grad: Tensor, padded: Tensor, steps: Tensor, offsets: list[int]
) -> tuple[Tensor, Tensor]:
    return _on_grids("requantize_backward", grad, padded, steps, offsets, planes=1, tables=1)


@cpu_op("shrink_grids")
def shrink_grids(
    source: Tensor, pilot: Tensor, error: Tensor, slope: Tensor, floor: Tensor, offsets: list[int]
) -> tuple[Tensor, Tensor]:
    """The sums over the grids of the weighted, shrunken blocks, and of their weights."""
    return _on_grids("shrink", source, pilot, error, slope, floor, offsets, planes=2)


@cpu_op("shrink_grids_backward")
def _shrink_grids_backward(
    grad_weighted: Tensor,
    grad_weights: Tensor,
    source: Tensor,
    pilot: Tensor,
    error: Tensor,
    slope: Tensor,
    floor: Tensor,
    offsets: list[int],
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    inputs = (grad_weighted, grad_weights, source, pilot, error, slope, floor, offsets)
    return _on_grids("shrink_backward", *inputs, planes=3, tables=2)


register_backward(requantize_grids, _requantize_grids_backward)
register_backward(shrink_grids, _shrink_grids_backward, results=2)
