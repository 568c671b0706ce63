"""Cutting an image into tiles that overlap."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.sampling import FULL, Ratio
from torchdeblock.codec.video import MACROBLOCK

TILE = 896
# A tile grows to this side with its margins, so that a network's wide ones cost less.
_LARGEST = 1536


class Tile(NamedTuple):
    """The rows and columns that a tile reads, and those that it is responsible for."""

    outer: tuple[slice, slice]
    core: tuple[slice, slice]

    def crop(self, coded: Coded) -> Coded:
        rows, columns = self.outer
        return coded.crop(
            rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start
        )

    def paste(self, part: Tensor, whole: Tensor, ratio: Ratio = FULL) -> None:
        """Copy the core of ``part``, a result for the outer area, to its place in ``whole``."""
        (top, bottom), (left, right) = (
            (core.start // factor, core.stop // factor)
            for core, factor in zip(self.core, ratio, strict=True)
        )
        target = whole[..., top:bottom, left:right]
        top, left = top - self.outer[0].start // ratio[0], left - self.outer[1].start // ratio[1]
        target.copy_(part[..., top : top + target.shape[-2], left : left + target.shape[-1]])


def tile_side(margin: int) -> int:
    """The side of the tiles for a filter with this margin."""
    return max(TILE, min(12 * margin, _LARGEST - 2 * margin))


def tiles_of(
    margin_for: Callable[[int], int], size: tuple[int, int], ratios: Sequence[Ratio], tile: int
) -> Iterator[Tile]:
    """Tiles of about ``tile`` pixels a side, on the block grids of all planes."""
    spans = []
    for length, factors in zip(size, zip(*ratios, strict=True), strict=True):
        unit = MACROBLOCK * math.lcm(*factors)
        margin = math.ceil(margin_for(max(factors)) / unit) * unit
        # Equal tiles, so that none is mostly margin.
        count = math.ceil(max(length - 2 * margin, 1) / tile)
        side = math.ceil(length / count / unit) * unit
        spans.append(
            [
                (slice(max(start - margin, 0), start + side + margin), slice(start, start + side))
                for start in range(0, length, side)
            ]
        )
    for (outer_rows, rows), (outer_columns, columns) in itertools.product(*spans):
        yield Tile((outer_rows, outer_columns), (rows, columns))


def decode_in_tiles(coded: Coded) -> Tensor:
    """``coded.decode()`` as uint8, in little more memory than the result takes."""
    coded = replace(coded, dtype=torch.uint8)
    channels = 1 if coded.colour == "gray" else 3
    result = torch.empty(*coded.indices[0].shape[:-4], channels, *coded.size, dtype=torch.uint8)
    for area in tiles_of(lambda ratio: ratio, coded.size, coded.ratios, TILE):
        area.paste(area.crop(coded).decode(), result)
    return result
