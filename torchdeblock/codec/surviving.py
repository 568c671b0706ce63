"""The surviving gradient: a slope for any codec, read from its input and its output.

Straight-through tells a model that every frequency arrives. But where a codec's output holds
nothing of a frequency, the codec has thrown it away, and would throw away a small change to it too.
So each DCT coefficient of a change is weighted by c²/(c² + e), where c is the output's coefficient
there, and e the mean squared error of its plane. A lossless codec has slope 1.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import AC, BLOCK, block_dct, block_idct
from torchdeblock.core.surrogates import with_linear_gradient
from torchdeblock.core.tensors import pad_edges
from torchdeblock.kernels.jpeg_constants import TO_YCBCR

#: The codec's own blocks are not known, so the slope is the mean over grids at these offsets.
_SHIFTS = (0, 2, 4, 6)
# In squared gray levels. It keeps 0/0 away where a lossless codec's output is flat.
_TINY = 1e-12

_TO_PLANES, _TO_RGB = np.array(TO_YCBCR), np.linalg.inv(TO_YCBCR)
# The matrices before and after the weighting, for the slope and for its transpose.
_MIXES = {
    False: (_TO_PLANES.tolist(), _TO_RGB.tolist()),
    True: (_TO_RGB.T.tolist(), _TO_PLANES.T.tolist()),
}


class Survival(NamedTuple):
    """What a codec kept of some pixels. Three channels count as RGB, and others as planes.

    Attributes:
        planes: the codec's output ``(..., C, H, W)``, in gray levels.
        error: each plane's mean squared error ``(..., C, 1, 1)``.
    """

    planes: Tensor
    error: Tensor

    @classmethod
    def of(cls, before: Tensor, after: Tensor) -> "Survival":
        """From a codec's input and output, in gray levels."""
        to_planes = _MIXES[False][0]
        error = _mixed(after - before, to_planes).square().mean((-2, -1), keepdim=True)
        return cls(_mixed(after, to_planes), error)

    def slope(self, change: Tensor, transposed: bool = False) -> Tensor:
        """What arrives of a change to the input. The transpose takes a gradient back."""
        before, after = _MIXES[transposed]
        height, width = change.shape[-2:]
        planes = _mixed(change, before)
        total = torch.zeros_like(planes)
        for shift in _SHIFTS:
            margins = shift, -(width + shift) % BLOCK, shift, -(height + shift) % BLOCK
            kept = block_dct(pad_edges(self.planes, *margins))
            weights = surviving_fraction(kept, self.error[..., None, None])
            weighted = block_idct(block_dct(F.pad(planes, margins)) * weights)
            total = total + weighted[..., shift : shift + height, shift : shift + width]
        return _mixed(total / len(_SHIFTS), after)


def surviving_fraction(coefficients: Tensor, error: Tensor) -> Tensor:
    """c²/(c² + e) for blocks ``(..., 8, 8)``, and 1 for their means, which every codec keeps."""
    lost = error / torch.addcmul(error + _TINY, coefficients, coefficients)
    return 1 - lost * AC.like(lost)


def with_surviving_gradient(exact: Tensor, pixels: Tensor, survival: Survival) -> Tensor:
    """A codec's ``exact`` output, with the surviving gradient for its input."""
    return with_linear_gradient(
        exact, pixels, survival.slope, lambda grad: survival.slope(grad, transposed=True)
    )


def _mixed(channels: Tensor, matrix: list[list[float]]) -> Tensor:
    if channels.shape[-3] != len(matrix):
        return channels
    first, second, third = channels.unbind(-3)
    rows = [(first * a).add_(second, alpha=b).add_(third, alpha=c) for a, b, c in matrix]
    return torch.stack(rows, dim=-3)
