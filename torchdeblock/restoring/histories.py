"""Undoing a history of more than one JPEG save: the last grid first, and then what lies beneath.

An earlier grid, resized or not, goes to the learned filter again, and other damage to the blind
filter. The results are blended, and the pass that undoes more damage gets the larger weight.
"""

from dataclasses import replace
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import luma_of
from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.sampling import FULL
from torchdeblock.core.tensors import PEAK, from_levels, to_levels
from torchdeblock.forensics.blocks import lattice_support, toward_lattice
from torchdeblock.forensics.history import History
from torchdeblock.forensics.scaling import NativeGrid, Scaling
from torchdeblock.forensics.traces import LOW
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run
from torchdeblock.layer.tiles import TILE, Tile, tiles_of
from torchdeblock.presets.store import create

_AT_ONCE = 1 << 20
# The pixels that finding the lattice needs around a tile.
_POOLING = 32
# WebP's quantizer at a quality of about 92. A finer one leaves nothing to gain.
_FINEST_WEBP = 7.5
# In gray levels, over a window of this side. A larger correction is more than WebP can have done.
_RMS_PER_QUANTIZER, _RMS_WINDOW = 0.09, 17
# Where the quantizer is unknown, a smaller correction, in gray levels, may as well do harm.
_SURE_CORRECTION, _PROBED_SIDE = 1.0, 384
# Damage from a smaller step is about what the blind filter does to a clean picture.
_FAINT_STEP = 4.0
# A lattice blurred by this fraction of its step is too faint to weigh place by place.
_HARDLY_COARSER = 0.75


def is_worth_undoing(pixels: Tensor, history: History, learned: Filter) -> bool:
    """False for WebP that is too fine to improve."""
    if history.earlier or history.scaling:
        return True
    if history.webp_quantizer is not None:
        return history.webp_quantizer >= _FINEST_WEBP
    spans = (
        slice(max(side - _PROBED_SIDE, 0) // 2, (side + _PROBED_SIDE) // 2)
        for side in pixels.shape[1:]
    )
    luma = luma_of(to_levels(pixels[:, *spans]).float().cpu())[None] / PEAK
    correction = _filtered(_blind_for(history, learned), luma) - luma
    return PEAK * correction.square().mean().sqrt().item() >= _SURE_CORRECTION


@torch.no_grad()
def undo_history(
    source: Coded | Tensor, history: History, learned: Filter, dtype: torch.dtype, tile: int = TILE
) -> Tensor:
    """The restored gray or RGB pixels, made in tiles."""
    if isinstance(source, Coded):
        source = replace(source, dtype=torch.float32, value_range=None)
        channels, size, ratios = len(source.indices), source.size, source.ratios
    else:
        channels, size, ratios = len(source), (source.shape[1], source.shape[2]), (FULL,)
    ratios += tuple(grid.ratio for grid in (history.last, history.earlier) if grid)
    second = learned if history.earlier else _blind_for(history, learned)

    def margin(ratio: int) -> int:
        # Influence fades long before a network's reach, so two passes need not add theirs.
        return max(learned.margin(ratio), second.margin(ratio)) + _POOLING

    result = torch.empty(channels, *size, dtype=dtype)
    for area in tiles_of(margin, size, ratios, tile):
        plain, restored = _by_last_grid(source, area, history.last, learned)
        if history.earlier:
            restored = _by_earlier_grid(plain, restored, history, learned)
        else:
            by_last = restored
            change = _filtered(second, by_last) - by_last
            if history.webp_quantizer is not None and not history.scaling:
                change = _within_rms(change, _RMS_PER_QUANTIZER * history.webp_quantizer / PEAK)
            restored = by_last.add(change, alpha=_blind_weight(history))
            if history.scaling:
                scaling = history.scaling.cut_by(area.outer[0].start, area.outer[1].start)
                restored = _by_native_grid(by_last, restored, scaling, history, learned)
        blend = plain.lerp(restored.clamp(0, 1), learned.strength)
        area.paste(from_levels(PEAK * blend, dtype), result)
    return result


def _by_last_grid(
    source: Coded | Tensor, area: Tile, last: Grid | None, learned: Filter
) -> tuple[Tensor, Tensor]:
    """A tile's plain and restored pixels."""
    if isinstance(source, Coded):
        coded = area.crop(source).to("cpu")
        return coded.decode(), _filtered(learned, coded)
    plain = to_levels(source[:, *area.outer]).float().cpu() / PEAK
    return plain, _filtered(learned, plain, last) if last else plain


def _by_earlier_grid(plain: Tensor, restored: Tensor, history: History, learned: Filter) -> Tensor:
    grid, luma, noise = history.earlier, luma_of(plain * PEAK), max(history.noise, 1)
    assert grid is not None
    later_step = _low_step(history.last) if history.last else 4 * noise
    blur, start, spread = later_step / _low_step(grid), luma, later_step / 5
    if history.last is None:
        # The alternative is the plain picture, which deserves less.
        weight = 1.3 - 0.68 * blur
    elif any(history.shift):
        # Undoing the last save takes noise off the earlier lattice, and some of the lattice too.
        start = luma.lerp(luma_of(restored * PEAK), 0.7)
        spread, weight = min(spread, 0.08 * _low_step(grid)), 1.15 - 0.67 * blur
    else:
        # On one grid the last save's indices tell the earlier ones exactly.
        weight = 0.95
    change = start - luma + toward_lattice(start, grid, max(spread, 0.5))
    by_earlier, weight = _filtered(learned, plain + change / PEAK, grid), min(max(weight, 0.4), 1)
    if history.last and blur > _HARDLY_COARSER:
        return restored.lerp(by_earlier, weight)
    # Where the earlier JPEG is only a part of the picture, the rest has inflated the noise.
    support = lattice_support(plain * PEAK, grid, min(noise, later_step / 2.2 + 0.5))
    return restored.lerp(by_earlier, weight * support)


def _by_native_grid(
    by_last: Tensor, by_blind: Tensor, scaling: Scaling, history: History, learned: Filter
) -> Tensor:
    """Correct luma at the JPEG's own size, where its lattice is, and resize the correction."""
    luma = luma_of(by_last * PEAK)
    native = NativeGrid(scaling.axes, luma.shape)
    if min(native.shape) < 2 * BLOCK:
        return by_blind
    grid = Grid(torch.tensor(scaling.steps).float().reshape(1, BLOCK, BLOCK))
    back, step = torch.from_numpy(native.to_native(luma.numpy())), _low_step(grid)
    decoded = back + toward_lattice(back, grid, step / 8)
    # After enlarging, most of what parts the two is the blur of resampling, which has to stay.
    start = decoded.lerp(back, min(max(1.9 - 1.1 * scaling.factor, 0.1), 1))
    change = PEAK * _filtered(learned, decoded[None] / PEAK, grid)[0] - start
    support = lattice_support(back[None], grid, step / 4)
    change, support = (torch.from_numpy(native.from_native(x.numpy())) for x in (change, support))
    # Shrinking has lost frequencies that the lattice needs.
    weight = min(max(2 * scaling.factor - 0.8, 0), 0.75) * _blind_weight(history)
    gap = luma + change - luma_of(by_blind * PEAK)
    return by_blind + weight * support.clamp(0, 1) * gap / PEAK


def _within_rms(change: Tensor, most: float) -> Tensor:
    """A change ``(C, H, W)``, scaled down where its local RMS is above ``most``."""
    power = change.square().mean(0, keepdim=True)
    for window in ((1, _RMS_WINDOW), (_RMS_WINDOW, 1)):
        padding = window[0] // 2, window[1] // 2
        power = F.avg_pool2d(power, window, 1, padding, count_include_pad=False)
    return change * (most / power.sqrt().clamp(min=1e-9)).clamp(max=1)


def _blind_weight(history: History) -> float:
    weights = [0.8 if history.small_blocks else 0.35]
    if history.scaling:
        # Shrinking averages the artifacts away, and enlarging sets them off.
        step = history.scaling.steps[LOW].mean() * history.scaling.factor**1.5
        later_step = _low_step(history.last) if history.last else 0
        weights.append(float(step**2 / (step**2 + later_step**2 + _FAINT_STEP**2)))
    if history.webp_quantizer is not None:
        weights.append(min(0.5 + history.webp_quantizer / 80, 1))
    return max(weights)


def _low_step(grid: Grid) -> float:
    assert grid.tables is not None
    return grid.tables[0].flatten()[LOW].mean().item()


def _filtered(model: Filter, source: Coded | Tensor, grid: Grid | None = None) -> Tensor:
    """One pass. Strength applies once, to the result of all passes."""
    return run(model, source, grid, dtype=torch.float32, strength=1, tile=_AT_ONCE)


def _blind_for(history: History, learned: Filter) -> Filter:
    # The preset for WebP counts on that format's blocks, which an edit may have moved.
    preset = "webp" if history.is_webp and not history.scaling else "tuned"
    return _blind_on(next(learned.parameters()).device, preset)


@cache
def _blind_on(device: torch.device, preset: str) -> Filter:
    return create("blind", preset).to(device)
