"""Single blocks against a grid: which are a JPEG's, and what they held when it was decoded."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.colour import luma_of, rgb_to_ycbcr
from torchdeblock.codec.dct import BLOCK, LEVEL_SHIFT, block_dct, block_idct, to_blocks
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.recovery import nearest_indices
from torchdeblock.codec.sampling import repeat_up
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.tensors import PEAK, pad_edges, to_levels
from torchdeblock.forensics.estimate import whole_blocks
from torchdeblock.forensics.traces import LOW

#: The misfit that rounding to whole gray levels can leave.
FITS = 0.7

_BLOCK_SHAPE = (BLOCK, BLOCK)
_STRIP = 512
_ROUNDS, _NEARBY = 7, 9
# Evidence is pooled over this many blocks a side, and starts from so much in the grid's favour.
_POOLED, _BENEFIT = 5, 1.5


class BlockFits(NamedTuple):
    """For each whole block of a grid.

    Attributes:
        busy: whether it has detail.
        clipped: whether it reaches black or white, which can hide its indices.
        misfit: its distance from any decoding in gray levels, or NaN where a colour is clipped.
    """

    busy: Tensor
    clipped: Tensor
    misfit: Tensor


def block_fits(pixels: Tensor, grid: Grid) -> BlockFits:
    assert grid.tables is not None
    strips = pixels[:, *whole_blocks(grid.offset, pixels.shape)].split(_STRIP, dim=1)
    parts = (_strip_fits(to_levels(strip).float().cpu(), grid.tables[0]) for strip in strips)
    return BlockFits(*map(torch.cat, zip(*parts, strict=True)))


def foreign_pixels(pixels: Tensor, grid: Grid) -> Tensor:
    """``(H, W)``: the blocks that were plainly drawn over the JPEG, such as a caption's."""
    assert grid.tables is not None
    busy, clipped, misfit = block_fits(pixels, grid)
    foreign = misfit > 1 + mean_step(grid.tables[0]).sqrt().item() / 4
    # Of a JPEG's own clipped blocks, some nearby always fit or have clipped colours.
    own = busy & clipped & ~(misfit > FITS)
    nearby = F.avg_pool2d(torch.stack([own, busy & clipped]).float(), _NEARBY, 1, _NEARBY // 2)
    mask = torch.zeros(pixels.shape[-2:], dtype=torch.bool)
    foreign &= ~clipped | (nearby[0] <= nearby[1] / 8)
    mask[whole_blocks(grid.offset, pixels.shape)] = repeat_up(foreign, _BLOCK_SHAPE)
    return mask


def toward_lattice(luma: Tensor, grid: Grid, noise: float) -> Tensor:
    """The change that brings ``luma`` to its expected value before the noise, in gray levels."""
    assert grid.tables is not None
    area, steps = whole_blocks(grid.offset, luma.shape), grid.tables[0].to(luma)
    found = block_dct(luma[area] - LEVEL_SHIFT)
    sizes = found.abs() / steps
    below = sizes.floor()
    # Smaller indices are likelier, and zero most of all.
    odds = (sizes - below - 0.5) * (steps / noise) ** 2 - 1 - (below == 0).to(luma)
    moves = found.sign() * (below + odds.sigmoid()) * steps - found
    change = torch.zeros_like(luma)
    change[area] = block_idct(moves.clamp(-4 * noise, 4 * noise))
    return change


def lattice_support(levels: Tensor, grid: Grid, noise: float) -> Tensor:
    """``(H, W)`` of gray or RGB: 1 where the noisy lattice may be, and 0 where it is not."""
    assert grid.tables is not None
    area, steps = whole_blocks(grid.offset, levels.shape), grid.tables[0].to(levels)
    if not (inside := levels[:, *area]).numel():
        return torch.zeros_like(levels[0])
    sizes = (block_dct(luma_of(inside) - LEVEL_SHIFT) / steps).abs().flatten(-2)
    low, steps = sizes[..., LOW[1:]], steps.flatten()
    expected = torch.exp(-2 * (torch.pi * noise / steps[LOW[1:]]) ** 2) * (low > 0.5)
    sums = torch.stack([expected * torch.cos(2 * torch.pi * low), expected**2]).sum(-1)
    misfit = ((sizes - sizes.round()) * steps).square().mean(-1).sqrt()
    stray = (misfit > 2 + 3 * noise) | _is_flat_off_lattice(inside, grid.tables, 0.8 + noise / 4)
    pooled = F.avg_pool2d(
        torch.cat([sums, stray[None]]), _POOLED, 1, _POOLED // 2, divisor_override=1
    )
    agreement = 4 * (pooled[0] + _BENEFIT) / (pooled[1] + _BENEFIT) - 1.4
    support = repeat_up(agreement.minimum(1.5 - pooled[2] / _POOLED).clamp(0, 1), _BLOCK_SHAPE)
    (rows, columns), (height, width) = area, levels.shape[1:]
    return pad_edges(support, columns.start, width - columns.stop, rows.start, height - rows.stop)


def _is_flat_off_lattice(levels: Tensor, tables: Tensor, tolerance: float) -> Tensor:
    """The blocks of one colour that the tables cannot make, as a page around a photo has."""
    blocks = to_blocks(levels).flatten(-2)
    means, (darkest, lightest) = blocks.mean(-1), blocks.aminmax(dim=-1)
    is_flat = ((lightest - darkest < 1.5) & (darkest > 0.5) & (lightest < PEAK - 0.5)).all(0)
    planes = (means if len(means) == 1 else torch.stack(rgb_to_ycbcr(means))) - LEVEL_SHIFT
    spacing = tables[[0, -1, -1][: len(planes)], :1, :1].to(planes) / BLOCK
    return is_flat & ((planes - (planes / spacing).round() * spacing).abs() > tolerance).any(0)


def _strip_fits(levels: Tensor, steps: Tensor) -> BlockFits:
    plane = luma_of(levels)
    luma, darkest, lightest = map(to_blocks, (plane, levels.amin(0), levels.amax(0)))
    black, white = darkest < 0.5, lightest > PEAK - 0.5
    clipped = (black | white).flatten(-2).any(-1)
    coloured = ((black | white) & (lightest > darkest)).flatten(-2).any(-1)
    misfit = nearest_indices(plane, steps, rounds=0)[1][..., 0, 0].sqrt()
    if (again := clipped & ~coloured & (misfit > FITS)).any():
        misfit[again] = nearest_indices(luma[again], steps, _ROUNDS)[1].flatten().sqrt()
    busy = (luma - LEVEL_SHIFT).flatten(-2).diff().abs().amax(-1) > 2
    return BlockFits(busy, clipped, misfit.masked_fill(coloured, torch.nan))
