"""The surviving gradient: a slope for any codec, read from its input and its output.

Straight-through tells a model that every frequency arrives. But where a codec's output holds
nothing of a frequency, the codec has thrown it away, and would throw away a small change to it too.
So each DCT coefficient of a change is weighted by c²/(c² + e), where c is the output's coefficient
there, and e the mean squared error of its plane. A lossless codec has slope 1.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.dct import AC, BLOCK, block_dct, block_idct
from torchdeblock.core.tensors import PEAK, pad_edges
from torchdeblock.kernels.surviving import MIXES, SHIFTS, TINY, slope_op


def surviving_slope(
    change: Tensor, before: Tensor, after: Tensor, rounds: bool = True, transposed: bool = False
) -> Tensor:
    """What arrives of a small change to a codec's input. The transpose takes a gradient back.

    Three channels count as RGB, and are weighted as YCbCr. Others are weighted as they are.

    Args:
        change: ``(..., C, H, W)``.
        before: the codec's input, in [0, 1].
        after: its output.
        rounds: the codec got its input in 8 bits, so that rounding is no error of its own.
        transposed: apply the transpose.
    """
    if kernels.usable(change, before, after) and change.numel():
        channels = 3 if change.shape[-3] == 3 else 1
        images = (x.reshape(-1, channels, *x.shape[-2:]) for x in (change, before, after))
        return slope_op(*images, rounds, transposed).reshape(change.shape)
    to_planes, first, last = MIXES[transposed]
    given = (before.clamp(0, 1) * PEAK).round() / PEAK if rounds else before.clamp(0, 1)
    error = _mixed(after - given, to_planes).square().mean((-2, -1))[..., None, None, None, None]
    kept, planes = _mixed(after, to_planes), _mixed(change, first)
    height, width = change.shape[-2:]
    total = torch.zeros_like(planes)
    for shift in SHIFTS:
        margins = shift, -(width + shift) % BLOCK, shift, -(height + shift) % BLOCK
        weights = surviving_fraction(block_dct(pad_edges(kept, *margins)), error)
        weighted = block_idct(block_dct(F.pad(planes, margins)) * weights)
        total = total + weighted[..., shift : shift + height, shift : shift + width]
    return _mixed(total / len(SHIFTS), last)


def surviving_fraction(coefficients: Tensor, error: Tensor) -> Tensor:
    """c²/(c² + e) for blocks ``(..., 8, 8)``, and 1 for their means, which every codec keeps."""
    lost = error / torch.addcmul(error + TINY, coefficients, coefficients)
    return 1 - lost * AC.like(lost)


def _mixed(channels: Tensor, matrix: list[list[float]]) -> Tensor:
    if channels.shape[-3] != len(matrix):
        return channels
    first, second, third = channels.unbind(-3)
    rows = [(first * a).add_(second, alpha=b).add_(third, alpha=c) for a, b, c in matrix]
    return torch.stack(rows, dim=-3)
