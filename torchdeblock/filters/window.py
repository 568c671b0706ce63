"""The mean of a window weighted by nearness in value, shared by the bilateral and fuzzy filters."""

import math

import torch
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.kernels import window as kernel
from torchdeblock.tensors import needs_gradient, pad_mirrored, recomputed

MAX_RADIUS = kernel.MAX_RADIUS


def window_mean(
    planes: Tensor, space: Tensor, range_: Tensor, radii: tuple[int, int], *, fuzzy: bool = False
) -> Tensor:
    """Replace each pixel of ``(N, 1, H, W)`` by the weighted mean of its window.

    A neighbour at squared distance s that differs by d weighs ``exp(−space·s − range_·d²)``, or
    with ``fuzzy``, ``(2 − range_·|d|)/√e`` clipped to [0, 1]. ``space`` and ``range_`` are
    ``(N, 1, 1, 1)`` or one value for each pixel. The border is mirrored.
    """
    rows, columns = radii
    padded = pad_mirrored(planes, rows, columns)
    if kernels.usable(planes, space, range_):
        keep = needs_gradient(planes, space, range_)
        inputs = (padded.squeeze(1), space.squeeze(1), range_.squeeze(1))
        return kernel.window_mean(*inputs, rows, columns, fuzzy, keep)[0][:, None]

    height, width = planes.shape[-2:]

    def tap(padded: Tensor, space: Tensor, range_: Tensor, y: int, x: int) -> tuple[Tensor, Tensor]:
        centre = padded[..., rows : rows + height, columns : columns + width]
        step = padded[..., y : y + height, x : x + width] - centre
        if fuzzy:
            weight = ((2 - range_ * step.abs()) * math.exp(-0.5)).clamp(0, 1)
        else:
            distance = (y - rows) ** 2 + (x - columns) ** 2
            weight = torch.exp(-space * distance - range_ * step * step)
        return weight * step, weight

    moved, weights = torch.zeros_like(planes), torch.zeros_like(planes)
    for y in range(2 * rows + 1):
        for x in range(2 * columns + 1):
            pull, weight = recomputed(tap, padded, space, range_, y, x)
            moved, weights = moved + pull, weights + weight
    return planes + moved / weights
