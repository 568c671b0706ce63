"""Blind estimation: the grid, tables and subsampling of a JPEG that is known only by its pixels."""

import itertools

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.colour import luma_of, rgb_to_ycbcr
from torchdeblock.codec.dct import BLOCK, LEVEL_SHIFT, block_dct, from_blocks, to_blocks
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.recovery import nearest_indices
from torchdeblock.codec.sampling import (
    FULL,
    SUBSAMPLINGS,
    Ratio,
    average_down,
    interpolate_up,
    repeat_up,
    undo_libjpeg_up,
)
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.compat import uncompiled
from torchdeblock.core.tensors import PEAK, pad_to_multiple, to_levels
from torchdeblock.forensics.known_tables import distances_to_known, known_steps, libjpeg_steps
from torchdeblock.forensics.lattice import Evidence
from torchdeblock.forensics.traces import LOW

_TILE, _TILES = 256, 9
_OFFSET_PATCHES = 600
_LUMA_NOISE, _CHROMA_NOISE = 0.4, 0.6
# The log-likelihood above which an image counts as block-coded.
_CONVINCING = 60.0
# Any table fits a little better than a known one, which is kept unless it is clearly wrong.
_CLOSE_ENOUGH = 0.75
# A file's own table hides an earlier one only if that was at least this much coarser.
_HIDDEN = 2.0
_CLIPPED_BLOCKS, _HIGHEST_CLIPPED_QUALITY = 96, 85
_FINE_STEP, _ERRATIC = 6.0, 0.5
_EDGE, _FEW_LEVELS = 8, 5
_MISFIT_WEIGHT = 1500.0
_USUAL_LAYOUT = SUBSAMPLINGS["420"]

Offset = tuple[int, int]


def estimate_grid(pixels: Tensor, resaved_with: Tensor | None = None) -> Grid | None:
    """How the image ``(C, H, W)`` was block-coded, or None if it shows no sign of it.

    Args:
        resaved_with: the luma and chroma tables ``(2, 8, 8)`` of a later, finer compression, to
            look beneath.
    """
    return uncompiled(_estimate)(pixels, resaved_with)


@torch.no_grad()
def _estimate(pixels: Tensor, resaved_with: Tensor | None) -> Grid | None:
    if min(pixels.shape[-2:]) < 2 * BLOCK or not (tiles := _busy_tiles(pixels)).isfinite().all():
        return None
    plane = luma_of(tiles)
    offset = _sparsest_offset(plane)
    if is_pixel_art(plane, offset):
        return None
    later = np.zeros((2, 64)) if resaved_with is None else resaved_with.flatten(1).cpu().numpy()
    noise = np.hypot([[_LUMA_NOISE], [_CHROMA_NOISE]], later / 12**0.5)
    blocks = _blocks(plane, offset)
    is_clipped = _blocks(_clipped(tiles), offset).flatten(1).any(1)
    luma = _luma_steps(blocks[~is_clipped], noise[0])
    if luma is None:
        luma = _steps_of_clipped(blocks[is_clipped])
    if luma is None:
        return None
    if resaved_with is not None and mean_step(_table(luma)) < _HIDDEN * mean_step(resaved_with[0]):
        return None
    return _with_chroma(tiles, offset, luma, noise[1])


@torch.no_grad()
def complete_grid(pixels: Tensor, offset: Offset, luma: np.ndarray, noise: float) -> Grid:
    """The grid whose luma offset and steps are known, under ``noise`` gray levels in chroma."""
    spread = np.full(BLOCK**2, np.hypot(noise, _CHROMA_NOISE))
    return _with_chroma(_busy_tiles(pixels), offset, luma, spread)


def whole_blocks(offset: Offset, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and columns that whole blocks cover, in planes that were cut by ``offset``."""
    starts = [-cut % BLOCK for cut in offset]
    rows, columns = (
        slice(start, start + max(side - start, 0) // BLOCK * BLOCK)
        for start, side in zip(starts, shape[-2:], strict=True)
    )
    return rows, columns


def is_pixel_art(luma: Tensor, offset: Offset) -> bool:
    """Whether the edges inside the blocks of ``(N, H, W)`` are harder than any JPEG leaves them.

    Such a picture has so few different coefficients that they fit some table by chance.
    """
    blocks = _spread(_blocks(luma, offset), _OFFSET_PATCHES).flatten(1).sort().values
    levels = 1 + (blocks.diff() > 0.5).sum(1)[blocks[:, -1] - blocks[:, 0] > _EDGE]
    return len(levels) > 0 and bool((levels <= _FEW_LEVELS).float().mean() > 0.9)


def _clipped(tiles: Tensor) -> Tensor:
    return ((tiles < 0.5) | (tiles > PEAK - 0.5)).any(1)


def _with_chroma(tiles: Tensor, offset: Offset, luma: np.ndarray, noise: np.ndarray) -> Grid:
    # The first guess is the chroma table that goes with the nearest known luma table.
    ratio, chroma = FULL, known_steps(1)[distances_to_known(luma).argmin()]
    if tiles.shape[1] == 3:
        planes = torch.cat(rgb_to_ycbcr(tiles)[1:])
        ratio, offset, chroma = _chroma_coding(planes, _clipped(tiles), offset, chroma, luma, noise)
    return Grid(torch.stack([_table(luma), _table(chroma)]), ratio, offset)


@torch.no_grad()
def estimate_offset(pixels: Tensor) -> Offset:
    """The likeliest offset of the luma blocks of ``(C, H, W)``, whether or not it has any."""
    if min(pixels.shape[-2:]) < 2 * BLOCK:
        return (0, 0)
    return _sparsest_offset(_busy_tiles(pixels).mean(1))


def nearest_quality(table: Tensor) -> int:
    """The libjpeg quality whose luma table is closest to ``table``.

    >>> from torchdeblock.codec import quality_tables
    >>> nearest_quality(quality_tables(37)[0])
    37
    """
    return int(distances_to_known(table.detach().cpu().numpy())[:100].argmin()) + 1


def _table(steps: np.ndarray) -> Tensor:
    return torch.tensor(steps, dtype=torch.float32).reshape(BLOCK, BLOCK)


def _busy_tiles(pixels: Tensor) -> Tensor:
    """The whole image as ``(1, C, H, W)`` levels, or the busiest tiles of a large one."""
    height, width = pixels.shape[-2:]
    if height * width <= _TILES * _TILE**2:
        return to_levels(pixels).float().cpu()[None]
    # Corners are multiples of 32, so that every tile has the image's own offset.
    tops, lefts = (
        np.unique(np.linspace(0, max(side - _TILE, 0), 8).astype(int) // 32 * 32).tolist()
        for side in (height, width)
    )
    corners = itertools.product(tops, lefts)
    tiles = torch.stack([pixels[:, y : y + _TILE, x : x + _TILE] for y, x in corners])
    tiles = to_levels(tiles).float().cpu()
    activity = tiles.diff(dim=-1).abs().clamp(max=8).mean((1, 2, 3))
    return tiles[activity.argsort(descending=True, stable=True)[:_TILES]]


def _blocks(planes: Tensor, offset: Offset) -> Tensor:
    """The whole blocks ``(n, 8, 8)`` of planes that were cut by ``offset``."""
    return to_blocks(planes[:, *whole_blocks(offset, planes.shape)]).flatten(0, 2)


def _coefficients(blocks: Tensor) -> np.ndarray:
    return block_dct(blocks - LEVEL_SHIFT).reshape(-1, BLOCK * BLOCK).numpy()


def _spread(items: Tensor, count: int) -> Tensor:
    """At most ``count`` of the items that are not flat, evenly spaced."""
    busy = items[items.flatten(1).std(1) > 1] if len(items) else items
    return busy[torch.linspace(0, len(busy) - 1, min(count, len(busy))).long()]


def _sparsest_offset(luma: Tensor) -> Offset:
    """On the codec's own grid, most coefficients are zero."""
    patches = F.unfold(luma[:, None], 2 * BLOCK, stride=2 * BLOCK).mT.reshape(-1, 16, 16)
    patches = _spread(patches, _OFFSET_PATCHES)
    costs = {
        (-y % BLOCK, -x % BLOCK): block_dct(patches[:, y : y + BLOCK, x : x + BLOCK])
        .square()
        .add(0.25)
        .log()
        .sum()
        .item()
        for y, x in itertools.product(range(BLOCK), repeat=2)
    }
    return min(costs, key=costs.__getitem__)


def _luma_steps(blocks: Tensor, noise: np.ndarray) -> np.ndarray | None:
    evidence = Evidence(_coefficients(blocks), noise)
    standard = evidence.best_of(known_steps(0))
    own = evidence.best_steps(like=libjpeg_steps(0)[49])
    close = evidence.of(standard) >= _CLOSE_ENOUGH * evidence.of(own) - _CONVINCING / 2
    steps = standard if close else own
    busy = _spread(blocks, 2000)
    if not close or evidence.of(steps) < _CONVINCING:
        # A few blocks of something else, such as round corners, refute all the larger steps.
        known = evidence.best_of(known_steps(0), LOW)
        fits = _fit(busy, known, noise)
        if (
            fits.float().mean() > 0.7
            and Evidence(_coefficients(busy[fits]), noise).of(known) > 2 * _CONVINCING
        ):
            return known
    if evidence.of(steps) < _CONVINCING or (not close and _is_erratic(own)):
        return None
    # In a JPEG, whole blocks lie on the lattice, and not just some of their frequencies.
    return steps if _fit(busy, steps, noise).float().mean() > 0.3 else None


def _is_erratic(steps: np.ndarray) -> bool:
    """Fine steps that jump up and down were fitted to chance: an encoder's follow a pattern."""
    logs = np.log(steps).reshape(BLOCK, BLOCK)
    return bool(logs.mean() < np.log(_FINE_STEP) and np.abs(np.diff(logs)).mean() > _ERRATIC)


def _fit(blocks: Tensor, steps: np.ndarray, noise: np.ndarray) -> Tensor:
    return nearest_indices(blocks, _table(steps))[1].flatten() < 0.2 + 2 * np.mean(noise**2)


def _steps_of_clipped(blocks: Tensor) -> np.ndarray | None:
    """On white or black, clipping hides the lattice: try whether a quality explains the blocks."""
    blocks = _spread(blocks.unique(dim=0) if len(blocks) else blocks, _CLIPPED_BLOCKS)
    if len(blocks) < 12:
        return None
    candidates = libjpeg_steps(0)[:_HIGHEST_CLIPPED_QUALITY]
    tables = torch.tensor(candidates, dtype=torch.float32).reshape(-1, BLOCK, BLOCK)
    row = from_blocks(blocks[None]).expand(len(tables), -1, -1)
    explained = (nearest_indices(row, tables, rounds=8)[1].flatten(1) < 0.15).float().mean(1)
    best = int(explained.argmax())
    # Plain edges fit many tables by chance; the true one stands out.
    return candidates[best] if explained[best] > 0.2 + 2 * explained.quantile(0.8) else None


class _Layout:
    """Chroma planes as one subsampling and offset would have coded them."""

    def __init__(
        self, chroma: Tensor, clipped: Tensor, ratio: Ratio, offset: Offset, noise: np.ndarray
    ) -> None:
        self.ratio, self.offset, self.variance = ratio, offset, np.mean(noise**2)
        top, left = (-cut % (BLOCK * n) for cut, n in zip(offset, ratio, strict=True))
        samples = undo_libjpeg_up(chroma[:, top:, left:], ratio)
        self.coefficients = _coefficients(_blocks(samples, (0, 0)))
        unexplained = _unexplained(chroma[:, top:, left:], samples, ratio)
        self.excess = (unexplained.numpy() - self.variance).clip(min=0)
        touched = average_down(pad_to_multiple(clipped[:, top:, left:].float(), *ratio), ratio)
        self.clean = (_blocks(touched, (0, 0)).sum((1, 2)) == 0).repeat(2).numpy()
        self.evidence = Evidence(self.coefficients[self.clean], noise)

    def misfit(self, steps: np.ndarray) -> np.ndarray:
        """Each block's squared distance from any decoding, over that of the noise alone."""
        errors = self.coefficients - np.rint(self.coefficients / steps) * steps
        return (np.square(errors).mean(1) + self.excess) / self.variance

    def score(self, steps: np.ndarray) -> float:
        # Coarse chroma has little but DC, and so no evidence. Then the closest fit decides.
        fit = -_MISFIT_WEIGHT * np.log1p(self.misfit(steps)).mean()
        return self.evidence.of(steps) + fit + _CONVINCING * (self.ratio == _USUAL_LAYOUT)


def _unexplained(chroma: Tensor, samples: Tensor, ratio: Ratio) -> Tensor:
    """For each block, the power of the detail that no decoder's upsampling could have made."""
    padded = pad_to_multiple(chroma, *ratio)
    guesses = interpolate_up(samples, ratio), repeat_up(average_down(padded, ratio), ratio)
    errors = (average_down((guess - padded).square(), ratio) for guess in guesses)
    return torch.minimum(*(_blocks(error, (0, 0)).mean((1, 2)) for error in errors))


def _chroma_coding(
    chroma: Tensor,
    clipped: Tensor,
    luma_offset: Offset,
    standard: np.ndarray,
    luma: np.ndarray,
    noise: np.ndarray,
) -> tuple[Ratio, Offset, np.ndarray]:
    """The subsampling, the offset of the larger blocks, and the table."""
    layouts = [
        _Layout(chroma, clipped, ratio, (y, x), noise)
        for ratio in SUBSAMPLINGS.values()
        if all(side >= 2 * BLOCK * n for side, n in zip(chroma.shape[1:], ratio, strict=True))
        for y in range(luma_offset[0], BLOCK * ratio[0], BLOCK)
        for x in range(luma_offset[1], BLOCK * ratio[1], BLOCK)
    ]
    # Many encoders have one table for all planes.
    pairs = itertools.product(layouts, [standard] if (standard == luma).all() else [standard, luma])
    best, steps = max(
        pairs, key=lambda pair: pair[0].score(pair[1]) + _CONVINCING * (pair[1] is standard)
    )
    # Flat blocks seen off their grid fake a lattice, so another table is tried only at need.
    if np.count_nonzero(best.misfit(steps)[best.clean] > 2) > 0.1 * np.count_nonzero(best.clean):
        others = [(layout, layout.evidence.best_steps(standard)) for layout in layouts]
        others = [(layout, own) for layout, own in others if layout.evidence.of(own) > _CONVINCING]
        best, steps = max([(best, steps), *others], key=lambda pair: pair[0].score(pair[1]))
    return best.ratio, best.offset, steps
