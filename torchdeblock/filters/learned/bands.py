"""Smoothing the bands of slow gradients, which are wider than the networks see."""

from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import interpolate_up
from torchdeblock.filters.learned.layers import HALF_INTERVAL, within_intervals
from torchdeblock.layer.plane import Plane, resample_map

_EACH_BLOCK = (BLOCK, BLOCK)
# How many times the blocks' means are averaged, in full planes and in subsampled ones.
_ROUNDS, _FEWER_ROUNDS = 10, 5
# A ramp is used where its rise over three blocks, in quantization steps, is between these. Below
# that the area is level, and above it the bands are narrow; the networks do better at both.
_LEVEL, _STEEP = 0.04, 0.8
# Raising the fraction of flat blocks to this power keeps the ramps away from edges.
_POWER = 8


def band_margin(ratio: int) -> int:
    """How many pixels :func:`without_bands` sees to each side."""
    return max(_ROUNDS + 4, (_FEWER_ROUNDS + 3) * ratio) * BLOCK


def without_bands(planes: Sequence[Plane]) -> list[Plane]:
    """Replace restored planes by smooth ramps where the file holds only a staircase of flat blocks.

    The ramps come from the file's indices, not from the networks' result, so a tile needs only the
    larger of their two margins.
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
    stairs = plane.indices()[..., 0, 0]
    ramp, flat_nearby = stairs, _mean(flat)
    divisor = flat_nearby.clamp(min=1e-3)
    for _ in range(_ROUNDS if max(plane.ratio) == 1 else _FEWER_ROUNDS):
        averaged = ramp.lerp(_mean(ramp * flat) / divisor, flat)
        ramp = stairs + (averaged - stairs).clamp(-HALF_INTERVAL, HALF_INTERVAL)
    rise = _highest(ramp) + _highest(-ramp)
    is_slow = torch.minimum(rise / _LEVEL, 2 - rise * (2 / _STEEP)).clamp(0, 1)
    weight = _mean(flat_nearby) ** _POWER * is_slow
    levels = interpolate_up(ramp * plane.steps[..., 0, 0] / BLOCK, _EACH_BLOCK)
    mixed = (plane.pixels - plane.middle).lerp(levels, interpolate_up(weight, _EACH_BLOCK))
    return replace(plane, pixels=within_intervals(mixed, plane) + plane.middle)


def _highest(blocks: Tensor) -> Tensor:
    """The highest of each block and its eight neighbours. Max pooling is slower on a CPU."""
    padded = F.pad(blocks, (1, 1, 1, 1), value=-torch.inf)
    rows = padded[..., :-2, :].maximum(padded[..., 1:-1, :]).maximum(padded[..., 2:, :])
    return rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])


def _mean(blocks: Tensor) -> Tensor:
    """The mean of each block and its eight neighbours."""
    return F.avg_pool2d(blocks, 3, 1, 1, count_include_pad=False)
