"""Chroma subsampling. A ratio is how many pixels share a sample, as (rows, columns)."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.errors import unknown
from torchdeblock.core.gathering import take
from torchdeblock.core.surrogates import floor_through, round_through
from torchdeblock.core.tensors import is_fixed, pad_edges, pad_to_multiple
from torchdeblock.core.unfused import unfused

Ratio = tuple[int, int]

FULL: Ratio = (1, 1)
SUBSAMPLINGS: dict[str, Ratio] = {
    "444": FULL,
    "422": (1, 2),
    "420": (2, 2),
    "440": (2, 1),
    "411": (1, 4),
}


def chroma_ratio(subsampling: str) -> Ratio:
    """The ratio of a layout named like ``"420"`` or ``"4:2:0"``."""
    name = str(subsampling).replace(":", "")
    if name not in SUBSAMPLINGS:
        raise unknown("subsampling", subsampling, SUBSAMPLINGS)
    return SUBSAMPLINGS[name]


def plane_size(size: tuple[int, int], ratio: Ratio) -> tuple[int, int]:
    """How many samples a plane needs to cover an image of ``size``."""
    return (size[0] + ratio[0] - 1) // ratio[0], (size[1] + ratio[1] - 1) // ratio[1]


def average_down(plane: Tensor, ratio: Ratio) -> Tensor:
    """The mean of each group of pixels of ``(..., H, W)``."""
    if ratio == FULL:
        return plane
    # Sums of slices, because avg_pool2d is several times slower on one channel.
    rows = reduce(torch.add, plane.unflatten(-2, (-1, ratio[0])).unbind(-2))
    groups = reduce(torch.add, rows.unflatten(-1, (-1, ratio[1])).unbind(-1))
    return groups / (ratio[0] * ratio[1])


def repeat_up(plane: Tensor, ratio: Ratio) -> Tensor:
    """Repeat each sample; :func:`average_down` undoes it."""
    if ratio == FULL:
        return plane
    *leading, height, width = plane.shape
    repeated = plane[..., :, None, :, None].expand(*leading, height, ratio[0], width, ratio[1])
    return repeated.reshape(*leading, height * ratio[0], width * ratio[1])


def interpolate_up(plane: Tensor, ratio: Ratio) -> Tensor:
    """Interpolate linearly between the samples' centres: the triangle filter."""
    return plane if ratio == FULL else _interpolated(plane, *ratio)


@unfused
def _interpolated(plane: Tensor, rows: int, columns: int) -> Tensor:
    height, width = plane.shape[-2:]
    size = (height * rows, width * columns)
    large = F.interpolate(plane.reshape(-1, 1, height, width), size=size, mode="bilinear")
    return large.reshape(*plane.shape[:-2], *size)


def libjpeg_down(plane: Tensor, ratio: Ratio) -> Tensor:
    """Subsample whole gray levels and pad them to whole blocks, as libjpeg's encoder does."""
    small = average_down(pad_to_multiple(plane, ratio[0], ratio[1] * BLOCK), ratio)
    if ratio in ((1, 2), (2, 2)):
        # Halves round down and up in alternate columns, so that the mean does not drift.
        odd = _parity(small.shape[-1], small)
        small = floor_through(small + (odd / 2 if ratio[0] == 1 else (1 + odd) / 4))
    elif ratio != FULL:
        small = round_through(small)
    return pad_to_multiple(small, BLOCK, BLOCK)


def libjpeg_up(plane: Tensor, ratio: Ratio) -> Tensor:
    """Upsample whole gray levels as libjpeg's decoder does."""
    too_narrow = ratio[1] == 2 and plane.shape[-1] <= 2
    if not _is_interpolated(ratio) or too_narrow:
        return repeat_up(plane, ratio)
    wide = _triangle(plane, -1) if ratio[1] == 2 else plane
    large = _triangle(wide, -2) if ratio[0] == 2 else wide
    if ratio == (2, 2):
        bias = (8 - _parity(large.shape[-1], large)) / 16
    elif ratio == (1, 2):
        bias = (1 + _parity(large.shape[-1], large)) / 4
    else:
        bias = (1 + _parity(large.shape[-2], large)[:, None]) / 4
    return floor_through(large + bias)


def undo_libjpeg_up(plane: Tensor, ratio: Ratio) -> Tensor:
    """The samples that :func:`libjpeg_up` made ``plane`` from, but for its rounding."""
    if not _is_interpolated(ratio):
        return average_down(pad_to_multiple(plane, *ratio), ratio)
    return _undo_triangles(plane, *ratio)


@unfused
def _undo_triangles(plane: Tensor, rows: int, columns: int) -> Tensor:
    if rows == 2:
        plane = _undo_triangle(plane.mT).mT
    return _undo_triangle(plane) if columns == 2 else plane


def _triangle(plane: Tensor, dim: int) -> Tensor:
    """:func:`interpolate_up` by 2 along one dimension, with a much faster backward pass."""
    length = plane.shape[dim]
    padded = torch.cat([plane.narrow(dim, 0, 1), plane, plane.narrow(dim, length - 1, 1)], dim)
    halves = [plane.lerp(padded.narrow(dim, start, length), 0.25) for start in (0, 2)]
    return torch.stack(halves, dim).flatten(dim - 1, dim)


def _undo_triangle(plane: Tensor) -> Tensor:
    """Halve the width with the taps (−1, 3, 3, −1)/4, a left inverse of the triangle filter."""
    width = plane.shape[-1]
    pairs = (width + 1) // 2
    if is_fixed(width) and width % 2 == 0:
        padded = pad_edges(plane, 1, 1, 0, 0)
    else:
        # Mirrored, so that a last pair with one pixel leans on its left side alone.
        place = torch.arange(2 * pairs + 2, device=plane.device) - 1
        padded = take(plane, -1, place.minimum(2 * width - 1 - place).clamp(min=0))
    left, right = padded.unflatten(-1, (pairs + 1, 2)).unbind(-1)
    from_left, from_right = right.lerp(left, -0.5), left.lerp(right, -0.5)
    return (from_left.narrow(-1, 0, pairs) + from_right.narrow(-1, 1, pairs)) / 2


def _is_interpolated(ratio: Ratio) -> bool:
    return max(ratio) == 2


def _parity(length: int, like: Tensor) -> Tensor:
    return (torch.arange(length, device=like.device) % 2).to(like.dtype)
