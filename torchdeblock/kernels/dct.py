"""The ops of the block DCT and its inverse. Each is the other's backward pass."""

import torch
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.core.recording import needs_gradient
from torchdeblock.kernels.jpeg_constants import BLOCK
from torchdeblock.kernels.registration import cpu_op

# Under this many samples, a product of matrices is as fast, and needs no compiling.
_FEWEST = 2**17


def can_transform(values: Tensor, *, exact: bool = False) -> bool:
    """Whether the ops should take these planes or blocks. ``exact`` is libjpeg's arithmetic."""
    return (
        not torch.compiler.is_compiling()
        and kernels.usable(values)
        and values.numel() >= _FEWEST
        and not (exact and needs_gradient(values))
    )


@cpu_op("dct_blocks")
def dct_blocks(planes: Tensor, exact: bool) -> Tensor:
    """``(..., 8·rows, 8·columns)`` to ``(..., rows, columns, 8, 8)``."""
    from torchdeblock.kernels.cpu import dct, runtime

    result, flat = _as_blocks(planes, exact), planes.reshape(-1, *planes.shape[-2:]).contiguous()
    runtime.run(dct.forward, *flat.shape[:2], flat, exact, result.view(-1, BLOCK, BLOCK))
    return result


@cpu_op("idct_blocks")
def idct_blocks(blocks: Tensor, exact: bool) -> Tensor:
    """The inverse of :func:`dct_blocks`."""
    from torchdeblock.kernels.cpu import dct, runtime

    result = _as_planes(blocks, exact)
    flat, listed = result.view(-1, *result.shape[-2:]), blocks.reshape(-1, BLOCK, BLOCK)
    runtime.run(dct.inverse, *flat.shape[:2], listed.contiguous(), exact, flat)
    return result


@dct_blocks.register_fake
def _as_blocks(planes: Tensor, exact: bool) -> Tensor:
    *leading, height, width = planes.shape
    if height % BLOCK or width % BLOCK:
        raise ValueError(f"expected planes of whole blocks, got {tuple(planes.shape)}")
    return planes.new_empty(*leading, height // BLOCK, width // BLOCK, BLOCK, BLOCK)


@idct_blocks.register_fake
def _as_planes(blocks: Tensor, exact: bool) -> Tensor:
    *leading, rows, columns, height, width = blocks.shape
    if (height, width) != (BLOCK, BLOCK):
        raise ValueError(f"expected blocks of 8×8, got {tuple(blocks.shape)}")
    return blocks.new_empty(*leading, rows * BLOCK, columns * BLOCK)


dct_blocks.register_autograd(lambda _, grad: (idct_blocks(grad, False), None))
idct_blocks.register_autograd(lambda _, grad: (dct_blocks(grad, False), None))
