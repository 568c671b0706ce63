"""The 8×8 block DCT: orthonormal, and in libjpeg's fixed-point arithmetic."""

import numpy as np
from torch import Tensor, nn

from torchdeblock.core.precision import exact_product
from torchdeblock.core.surrogates import with_linear_gradient
from torchdeblock.core.tensors import Constant, pad_to_multiple, working_dtype
from torchdeblock.kernels.dct import can_transform, dct_blocks, idct_blocks
from torchdeblock.kernels.jpeg_constants import BASIS as BASIS
from torchdeblock.kernels.jpeg_constants import BLOCK as BLOCK
from torchdeblock.kernels.jpeg_constants import DCT_BITS, FIRST_BITS, FIXED_BASIS, IDCT_BITS
from torchdeblock.kernels.jpeg_constants import LEVEL_SHIFT as LEVEL_SHIFT

#: 1 for every frequency but DC.
AC = Constant(np.arange(BLOCK * BLOCK).reshape(BLOCK, BLOCK) > 0)
_BASIS_2D = Constant(np.kron(BASIS, BASIS))
_ALONG_ROWS = np.kron(np.eye(BLOCK), FIXED_BASIS)
_ALONG_COLUMNS = np.kron(FIXED_BASIS, np.eye(BLOCK))


class _FixedPoint:
    """Two passes of whole-number matrices, each rounded after a shift by so many bits."""

    def __init__(self, first: np.ndarray, first_bits: int, second: np.ndarray, bits: int) -> None:
        self.first = Constant(first / 2**first_bits)
        # The second pass's sums outgrow float32's 24 bits, so its low 7 bits are summed apart.
        self.unit = 2.0 ** (7 - bits)
        self.high, self.low = Constant(second // 128 * self.unit), Constant(second % 128 / 128)
        self.unrounded = Constant(first @ second / 2 ** (first_bits + bits))

    def __call__(self, blocks: Tensor) -> Tensor:
        blocks = blocks.contiguous()
        halfway = _multiply(blocks.detach(), self.first.like(blocks)).add_(0.5).floor_()
        low = _multiply(halfway, self.low.like(blocks)).floor_()
        high = _multiply(halfway, self.high.like(blocks))
        exact = high.add_(low, alpha=self.unit).add_(0.5).floor_()
        matrix = self.unrounded.like(blocks)
        return with_linear_gradient(
            exact, blocks, lambda x: _multiply(x, matrix), lambda grad: _multiply(grad, matrix.T)
        )


_FORWARD = _FixedPoint(_ALONG_ROWS.T, FIRST_BITS, _ALONG_COLUMNS.T, DCT_BITS)
_INVERSE = _FixedPoint(_ALONG_COLUMNS, FIRST_BITS, _ALONG_ROWS, IDCT_BITS)


def to_blocks(planes: Tensor) -> Tensor:
    """View ``(..., 8·rows, 8·columns)`` as ``(..., rows, columns, 8, 8)``."""
    *leading, height, width = planes.shape
    return planes.reshape(*leading, height // BLOCK, BLOCK, width // BLOCK, BLOCK).transpose(-3, -2)


def from_blocks(blocks: Tensor) -> Tensor:
    """The inverse of :func:`to_blocks`."""
    *leading, rows, columns, _, _ = blocks.shape
    return blocks.transpose(-3, -2).reshape(*leading, rows * BLOCK, columns * BLOCK)


def block_dct(planes: Tensor) -> Tensor:
    """The orthonormal DCT of each block: ``(..., 8·rows, 8·columns)`` to blocks."""
    if can_transform(planes):
        return dct_blocks(planes, False)
    return _multiply(to_blocks(planes), _BASIS_2D.like(planes).T)


def block_idct(coefficients: Tensor) -> Tensor:
    """The inverse of :func:`block_dct`."""
    if can_transform(coefficients):
        return idct_blocks(coefficients, False)
    return from_blocks(_multiply(coefficients, _BASIS_2D.like(coefficients)))


def libjpeg_dct(planes: Tensor) -> Tensor:
    """:func:`block_dct` of whole gray levels as libjpeg computes it, in eighths."""
    if can_transform(planes, exact=True):
        return dct_blocks(planes, True)
    return _FORWARD(to_blocks(planes)) / 8


def libjpeg_idct(coefficients: Tensor) -> Tensor:
    """:func:`block_idct` as libjpeg computes it, in whole gray levels."""
    if can_transform(coefficients, exact=True):
        return idct_blocks(coefficients, True)
    return from_blocks(_INVERSE(coefficients))


def _multiply(blocks: Tensor, matrix: Tensor) -> Tensor:
    return exact_product(blocks.reshape(-1, BLOCK * BLOCK), matrix).reshape(blocks.shape)


class BlockDCT(nn.Module):
    """The orthonormal 8×8 DCT of ``(..., H, W)``, as ``(..., rows, columns, 8, 8)``.

    The last two dimensions are the vertical and the horizontal frequency. The input keeps its
    units and is not level-shifted. Its edges are repeated to fill the last blocks.

    >>> import torch
    >>> dct, x = BlockDCT(), torch.rand(3, 20, 30)
    >>> dct(x).shape
    torch.Size([3, 3, 4, 8, 8])
    >>> torch.allclose(dct.inverse(dct(x), size=(20, 30)), x, atol=1e-5)
    True
    """

    def forward(self, planes: Tensor) -> Tensor:
        if planes.ndim < 2:
            raise ValueError(f"expected shape (..., H, W), got {tuple(planes.shape)}")
        padded = pad_to_multiple(planes.to(working_dtype(planes.dtype)), BLOCK, BLOCK)
        coefficients = block_dct(padded)
        return coefficients.to(planes.dtype) if planes.is_floating_point() else coefficients

    def inverse(self, coefficients: Tensor, size: tuple[int, int] | None = None) -> Tensor:
        """The planes that have these coefficients, cropped to ``size`` if it is given."""
        if coefficients.ndim < 4 or coefficients.shape[-2:] != (BLOCK, BLOCK):
            shape = tuple(coefficients.shape)
            raise ValueError(f"expected shape (..., rows, columns, 8, 8), got {shape}")
        planes = block_idct(coefficients.to(working_dtype(coefficients.dtype)))
        if size is not None:
            planes = planes[..., : size[0], : size[1]]
        return planes.to(coefficients.dtype) if coefficients.is_floating_point() else planes
