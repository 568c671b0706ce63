"""Smoothing the bands of slow gradients, which are wider than the networks see."""

from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import interpolate_up
from torchdeblock.filters.learned.layers import CELL_EDGE
from torchdeblock.layer.plane import Plane, resample_map
from torchdeblock.layer.projection import project

_EACH_BLOCK = (BLOCK, BLOCK)
# How many times the blocks' means are averaged, in full planes and in subsampled ones.
_ROUNDS, _FEWER_ROUNDS = 10, 5
# Rises over three blocks, in steps. The networks know the level of a flat page better, and see
# enough of a steep gradient's narrow bands.
_LEVEL, _STEEP = 0.04, 0.8
# Raising the share of flat blocks to this power keeps the ramps away from edges.
_POWER = 8


def band_margin(ratio: int) -> int:
    """How many pixels :func:`without_bands` sees to each side."""
    return max(_ROUNDS + 4, (_FEWER_ROUNDS + 3) * ratio) * BLOCK


def without_bands(planes: Sequence[Plane]) -> list[Plane]:
    """Replace restored planes by smooth ramps where the file holds only a staircase of flat blocks.

    The ramps come from the file's indices and not from the networks, so their reaches do not add.
    """
    flat = [_flat_blocks(plane) for plane in planes]
    results = []
    for plane, own in zip(planes, flat, strict=True):
        if plane.chroma:
            size = own.shape[-2], own.shape[-1]
            own = own * resample_map(_mean(flat[0]), planes[0].ratio, plane.ratio, size)
        results.append(_smoothed(plane, own))
    return results


def _flat_blocks(plane: Plane) -> Tensor:
    """1 for each block with no detail and a mean within a step of its neighbours', else 0."""
    indices = plane.indices().detach().flatten(-2)
    means, plain = indices[..., 0], indices[..., 1:].abs().amax(-1) < 0.5
    highest, lowest = _highest(means), _highest(-means)
    return (plain & (torch.maximum(highest - means, means + lowest) < 1.5)).to(indices.dtype)


def _smoothed(plane: Plane, flat: Tensor) -> Plane:
    indices, steps = plane.indices(), plane.steps
    stairs = indices[..., 0, 0]
    ramp, around = stairs, _mean(flat)
    weight = around.clamp(min=1e-3)
    for _ in range(_ROUNDS if max(plane.ratio) == 1 else _FEWER_ROUNDS):
        averaged = ramp.lerp(_mean(ramp * flat) / weight, flat)
        ramp = stairs + (averaged - stairs).clamp(-CELL_EDGE, CELL_EDGE)
    rise = _highest(ramp) + _highest(-ramp)
    share = _mean(around) ** _POWER * torch.minimum(rise / _LEVEL, 2 - rise * (2 / _STEEP)).clamp(
        0, 1
    )
    levels = interpolate_up(ramp * steps[..., 0, 0] / BLOCK, _EACH_BLOCK)
    mixed = (plane.pixels - plane.middle).lerp(levels, interpolate_up(share, _EACH_BLOCK))
    return replace(plane, pixels=project(mixed, indices * steps, CELL_EDGE * steps) + plane.middle)


def _highest(blocks: Tensor) -> Tensor:
    """The highest of each block and its eight neighbours. Max pooling is slower on a CPU."""
    padded = F.pad(blocks, (1, 1, 1, 1), value=-torch.inf)
    rows = padded[..., :-2, :].maximum(padded[..., 1:-1, :]).maximum(padded[..., 2:, :])
    return rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])


def _mean(blocks: Tensor) -> Tensor:
    """The mean of each block and its eight neighbours."""
    return F.avg_pool2d(blocks, 3, 1, 1, count_include_pad=False)
