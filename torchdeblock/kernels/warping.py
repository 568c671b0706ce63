"""The ops that move each cell of a plane by its own vector. They have no backward pass."""

import torch
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.core.recording import needs_gradient
from torchdeblock.kernels.registration import cpu_op


def can_warp(planes: Tensor, motion: Tensor) -> bool:
    """Whether :func:`warp_cells` should take these."""
    usable = kernels.usable(planes, motion) and not torch.compiler.is_compiling()
    return (
        usable and not needs_gradient(planes, motion) and planes.shape[-1] <= 4 * motion.shape[-1]
    )


@cpu_op("warp_cells")
def warp_cells(planes: Tensor, motion: Tensor, cubic: bool) -> Tensor:
    """As :func:`torchdeblock.filters.temporal.motion.warped_cells`, for cells of up to 4×4."""
    from torchdeblock.kernels.cpu import runtime, warping

    result = _shaped(planes, motion, cubic)
    samples, cells = planes.contiguous().flatten(0, 1), result.flatten(0, 1)
    runtime.run(warping.warp, *cells.shape[:2], samples, motion.contiguous(), cubic, cells)
    return result


@warp_cells.register_fake
def _shaped(planes: Tensor, motion: Tensor, cubic: bool) -> Tensor:
    side = planes.shape[-1] // motion.shape[-1]
    return planes.new_empty(*planes.shape[:2], *motion.shape[-2:], side * side)


@cpu_op("cell_mismatch")
def cell_mismatch(
    others: Tensor, motion: Tensor, own: Tensor, across: Tensor, down: Tensor
) -> Tensor:
    """As :func:`torchdeblock.filters.temporal.motion.mismatch`."""
    from torchdeblock.kernels.cpu import runtime, warping

    result = _shaped_mismatch(others, motion)
    inputs = others.flatten(0, 1), motion.flatten(0, 1), own, across, down
    means = result.flatten(1, 2)
    runtime.run(warping.mismatch, *means.shape[1:3], *(x.contiguous() for x in inputs), means)
    return result


@cell_mismatch.register_fake
def _shaped_mismatch(others: Tensor, motion: Tensor, *_: Tensor) -> Tensor:
    return others.new_empty(3, *others.shape[:2], *motion.shape[-2:])
