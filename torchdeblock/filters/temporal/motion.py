"""Dense motion between frames, by Lucas and Kanade's method from coarse to fine.

A motion field ``(N, 2, rows, columns)`` has a vector for each cell of pixels. It holds x and y as
``grid_sample`` counts them, with 2 for the whole frame, so it serves planes of any resolution.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.filters.learned.layers import fold
from torchdeblock.filters.temporal.lookup import look_up
from torchdeblock.kernels.warping import can_warp, cell_mismatch, warp_cells

#: This many pixels a side share one vector.
CELL = 4
_COARSEST = 12
# In squared gray levels. A weaker gradient leaves a cell with its neighbours' motion, and a
# larger error makes it count for less.
_STIFFNESS, _TOLERATED = 6.0, 10.0
# Across a cut, this fraction of the two frames' detail differs even after warping.
_CUT = 0.45


def cells_of(planes: Tensor, side: int = CELL) -> Tensor:
    """``(N, 1, H, W)`` as ``(N, rows, columns, side²)``."""
    return fold(planes[:, 0, ..., None], side)


def warped_cells(planes: Tensor, motion: Tensor, mode: str = "bilinear") -> Tensor:
    """For each cell, the samples that lie its vector away: ``(N, C, rows, columns, samples)``."""
    if can_warp(planes, motion):
        return warp_cells(planes, motion, mode == "bicubic")
    rows, columns = motion.shape[-2:]
    side = planes.shape[-1] // columns
    within = _places(side, side, motion) / _pair(columns, rows, motion)
    centres = (motion + _places(rows, columns, motion)).flatten(2)
    grid = centres[..., None] + within.flatten(2)[:, :, None]
    found = look_up(planes, grid.permute(0, 2, 3, 1), mode)
    return found.unflatten(2, (rows, columns))


def in_view(motion: Tensor) -> Tensor:
    """Whether each cell's vector ends inside the frame, ``(N, rows, columns)``."""
    return (motion + _places(motion.shape[-2], motion.shape[-1], motion)).abs().amax(1) < 1


def followed_by(first: Tensor, second: Tensor) -> Tensor:
    """The motion over two steps."""
    return first + _looked_up(second, first)


def reversed_motion(motion: Tensor) -> Tensor:
    """The motion from the other frame back to this one."""
    return -_looked_up(motion, -_looked_up(motion, -motion))


@torch.no_grad()
def estimate_motion(frames: Tensor, others: Tensor) -> Tensor:
    """The motion that warps ``others`` onto ``frames``, both ``(N, 1, H, W)`` in whole cells."""
    levels = [torch.cat([frames, others], dim=1)]
    while min(size := levels[-1].shape[-2:]) >= 2 * _COARSEST:
        half = [-(-side // (2 * CELL)) * CELL for side in size]
        levels.append(F.interpolate(levels[-1], half, mode="bilinear", antialias=len(levels) > 1))
    motion = frames.new_zeros(len(frames), 2, 1, 1)
    for level, pair in reversed(list(enumerate(levels))):
        motion = F.interpolate(motion, [side // CELL for side in pair.shape[-2:]], mode="bilinear")
        rounds = min(max(level, 1), 3)
        motion = refined(pair[:, :1], pair[:, 1:], motion[:, None], rounds)[:, 0]
    return motion


@torch.no_grad()
def unlikeness(frames: Tensor, others: Tensor, motion: Tensor) -> Tensor:
    """For each pair, the fraction of coarse detail that motion does not explain: about 0 to 1."""
    means = torch.cat([cells_of(frames)[:, None], warped_cells(others, motion)], dim=1).mean(-1)
    detail = means - smoothed(means)
    # What enters the picture says nothing about a cut.
    detail = detail * in_view(motion)[:, None]
    differing = (detail[:, 0] - detail[:, 1]).abs().mean((1, 2))
    return differing / (detail.abs().sum(1).mean((1, 2)) + 0.1)


def is_cut(frames: Tensor, others: Tensor, motion: Tensor) -> list[bool]:
    """For each pair, whether the two show different scenes."""
    return (unlikeness(frames, others, motion) > _CUT).tolist()


def smoothed(maps: Tensor) -> Tensor:
    """A weighted mean over each place of ``(N, C, H, W)`` and its eight neighbours."""
    padded = F.pad(maps, (1, 1, 1, 1), mode="replicate")
    rows = (padded[..., :-2, :] + padded[..., 2:, :]).add(padded[..., 1:-1, :], alpha=1.5)
    return (rows[..., :-2] + rows[..., 2:]).add(rows[..., 1:-1], alpha=1.5) / 3.5**2


def refined(frame: Tensor, others: Tensor, motion: Tensor, rounds: int, spread: int = 1) -> Tensor:
    """Improve the motion ``(N, K, 2, rows, columns)`` from a frame to K others ``(N, K, H, W)``.

    Each round solves for the vector that fits the cells up to ``spread`` away, each linearized at
    its own.
    """
    unit = _pair(frame.shape[-1] / 2, frame.shape[-2] / 2, motion)
    padded, own = F.pad(frame / 2, (1, 1, 1, 1), mode="replicate"), cells_of(frame)[:, None]
    across = cells_of(padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2])[:, None]
    down = cells_of(padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1])[:, None]
    xx, xy, yy = (
        _dot(across, across) + _STIFFNESS,
        _dot(across, down),
        _dot(down, down) + _STIFFNESS,
    )
    doubt = _TOLERATED + 0.05 * (xx + yy)
    for _ in range(rounds):
        by_x, by_y, error = mismatch(others, motion, own, across, down)
        x, y = (motion * unit).unbind(2)
        right = (xx * x + xy * y - by_x, xy * x + yy * y - by_y)
        trust = (error + doubt).reciprocal()
        sums = torch.cat([trust * term for term in (xx, xy, yy, *right)], dim=1)
        for _ in range(spread):
            sums = smoothed(sums)
        a, b, c, p, q = sums.chunk(5, dim=1)
        solved = torch.stack([c * p - b * q, a * q - b * p], dim=2)
        motion = solved / ((a * c - b * b)[:, :, None] * unit)
    return motion


def mismatch(others: Tensor, motion: Tensor, own: Tensor, across: Tensor, down: Tensor) -> Tensor:
    """For each cell, the means of its error after warping times ``across``, ``down`` and itself."""
    if can_warp(others, motion):
        return cell_mismatch(others, motion, own, across, down)
    warped = warped_cells(others.flatten(0, 1)[:, None], motion.flatten(0, 1))
    error = warped.view(*others.shape[:2], *own.shape[2:]) - own
    return torch.stack([_dot(error, factor) for factor in (across, down, error)])


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return cell_mean(first * second)


def cell_mean(cells: Tensor) -> Tensor:
    """The mean of the last dimension, on a CPU as a product, which is several times faster."""
    if not cells.is_cpu:
        return cells.mean(-1)
    return cells @ cells.new_full(cells.shape[-1:], 1 / cells.shape[-1])


def _looked_up(maps: Tensor, motion: Tensor) -> Tensor:
    grid = (motion + _places(motion.shape[-2], motion.shape[-1], motion)).permute(0, 2, 3, 1)
    return look_up(maps, grid)


def _pair(x: float, y: float, like: Tensor) -> Tensor:
    return torch.cat([like.new_full((1, 1, 1, 1), value) for value in (x, y)], dim=1)


def _places(rows: int, columns: int, like: Tensor) -> Tensor:
    """The centres of a grid's cells, ``(1, 2, rows, columns)``."""
    y, x = (
        torch.linspace(1 / side - 1, 1 - 1 / side, side, device=like.device, dtype=like.dtype)
        for side in (rows, columns)
    )
    return torch.stack(torch.broadcast_tensors(x, y[:, None]))[None]
