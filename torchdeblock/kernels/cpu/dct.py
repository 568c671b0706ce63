"""The DCT of a block in registers, and the loops over a plane's blocks."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.simd import floor, load_block, matmul, store_block
from torchdeblock.kernels.jpeg_constants import BASIS, DCT_BITS, FIRST_BITS, FIXED_BASIS, IDCT_BITS

_BASES = np.ascontiguousarray([BASIS, BASIS.T], dtype=np.float32)
# The second pass's sums outgrow float32's 24 bits, so its low 7 bits are summed apart.
_PASSES = np.array([FIXED_BASIS / 2**FIRST_BITS, FIXED_BASIS // 128, FIXED_BASIS % 128 / 128])
_DCT = np.ascontiguousarray([_PASSES[0].T, *_PASSES[1:]], dtype=np.float32)
_DCT_UNIT, _IDCT_UNIT = 2.0 ** (7 - DCT_BITS), 2.0 ** (7 - IDCT_BITS)


@inline
def dct(block: Any) -> Any:
    return matmul(matmul(load_block(_BASES, 0, 0, 0), block), load_block(_BASES, 1, 0, 0))


@inline
def idct(block: Any) -> Any:
    return matmul(matmul(load_block(_BASES, 1, 0, 0), block), load_block(_BASES, 0, 0, 0))


@inline
def libjpeg_dct(samples: Any) -> Any:
    halfway = floor(matmul(samples, load_block(_DCT, 0, 0, 0)) + 0.5)
    low = floor(matmul(load_block(_DCT, 2, 0, 0), halfway))
    high = matmul(load_block(_DCT, 1, 0, 0), halfway)
    return floor((high + low) * _DCT_UNIT + 0.5) * 0.125


@inline
def libjpeg_idct(coefficients: Any) -> Any:
    halfway = floor(matmul(load_block(_DCT, 0, 0, 0), coefficients) + 0.5)
    low = floor(matmul(halfway, load_block(_DCT, 2, 0, 0)))
    high = matmul(halfway, load_block(_DCT, 1, 0, 0))
    return floor((high + low) * _IDCT_UNIT + 0.5)


@compiled
def forward(bands: ndarray, planes: ndarray, exact: bool, blocks: ndarray) -> None:
    """``planes`` are ``(N, H, W)``, and ``blocks`` all of theirs in a row."""
    rows, columns = planes.shape[1] // 8, planes.shape[2] // 8
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2], 8):
            for column in range(columns):
                samples = load_block(planes, n, y, 8 * column)
                result = libjpeg_dct(samples) if exact else dct(samples)
                store_block(blocks, (n * rows + y // 8) * columns + column, 0, 0, result)


@compiled
def inverse(bands: ndarray, blocks: ndarray, exact: bool, planes: ndarray) -> None:
    rows, columns = planes.shape[1] // 8, planes.shape[2] // 8
    for band in range(len(bands)):
        n = bands[band, 0]
        for y in range(bands[band, 1], bands[band, 2], 8):
            for column in range(columns):
                block = load_block(blocks, (n * rows + y // 8) * columns + column, 0, 0)
                store_block(planes, n, y, 8 * column, libjpeg_idct(block) if exact else idct(block))
