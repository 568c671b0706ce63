"""The ops of the block Wiener filter. Planes have a margin of 8; offsets are y, x, y, x, ..."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdeblock.kernels.registration import cpu_op, fake_like, register_backward


def _on_grids(loop: str, planes: Tensor, *arguments: Any) -> None:
    from torchdeblock.kernels.cpu import runtime, wiener

    values = [
        np.reshape(value, (-1, 2)) % 8 if isinstance(value, list) else value.contiguous()
        for value in (planes, *arguments)
    ]
    runtime.run(getattr(wiener, loop), len(planes), planes.shape[1] - 8, *values, overlap=True)


def _zeros(like: Tensor) -> Tensor:
    return like.new_zeros(like.shape)


def _band_sums(planes: Tensor) -> Tensor:
    """Room for one 8×8 sum for each band of rows, so that no two threads share one."""
    from torchdeblock.kernels.cpu.runtime import band_count

    return planes.new_zeros(len(planes), band_count(planes.shape[1]) * 8, 8)


def _summed(sums: Tensor) -> Tensor:
    return sums.unflatten(1, (-1, 8)).sum(1)


@cpu_op("requantize_grids")
def requantize_grids(padded: Tensor, steps: Tensor, offsets: list[int]) -> Tensor:
    """The sum over the grids of the plane, quantized again on each."""
    result = _zeros(padded)
    _on_grids("requantize", padded, steps, offsets, result)
    return result


@cpu_op("requantize_grids_backward")
def _requantize_grids_backward(
    grad: Tensor, padded: Tensor, steps: Tensor, offsets: list[int]
) -> tuple[Tensor, Tensor]:
    grad_padded, grad_steps = _zeros(padded), _band_sums(padded)
    _on_grids("requantize_backward", grad, padded, steps, offsets, grad_padded, grad_steps)
    return grad_padded, _summed(grad_steps)


requantize_grids.register_fake(lambda padded, *_: fake_like(padded)[0])
_requantize_grids_backward.register_fake(lambda grad, *inputs: fake_like(*inputs[:2]))
register_backward(requantize_grids, _requantize_grids_backward)


@cpu_op("shrink_grids")
def shrink_grids(
    source: Tensor, pilot: Tensor, error: Tensor, slope: Tensor, floor: Tensor, offsets: list[int]
) -> tuple[Tensor, Tensor]:
    """The sums over the grids of the weighted, shrunken blocks, and of their weights."""
    sums = _zeros(source), _zeros(source)
    _on_grids("shrink", source, pilot, error, slope, floor, offsets, *sums)
    return sums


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
    planes = _zeros(source), _zeros(source), _zeros(source)
    tables = _band_sums(source), _band_sums(source)
    inputs = (grad_weighted, grad_weights, source, pilot, error, slope, floor, offsets)
    _on_grids("shrink_backward", *inputs, *planes, *tables)
    return *planes, _summed(tables[0]), _summed(tables[1])


shrink_grids.register_fake(lambda source, *_: fake_like(source, source))
_shrink_grids_backward.register_fake(lambda *inputs: fake_like(*inputs[2:7]))
register_backward(shrink_grids, _shrink_grids_backward)
