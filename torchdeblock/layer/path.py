"""The one way through a filter: a source is split into planes, restored, and joined again.

What belongs to a call comes as an argument, so nobody changes a filter in order to call it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.grid import Grid
from torchdeblock.core.memory import large_empty
from torchdeblock.core.recording import needs_gradient
from torchdeblock.core.tensors import pad_edges, restore_dtype
from torchdeblock.core.value_range import ValueRange, range_for
from torchdeblock.layer.plane import Plane, Statistics
from torchdeblock.layer.sources import CodedSource, PixelSource, Result, Source, clipping_bounds
from torchdeblock.layer.tiles import Tile, tile_side, tiles_of
from torchdeblock.layer.volumes import VolumeSource, as_slices, no_table_error, widest_of_slices

if TYPE_CHECKING:
    from torchdeblock.layer.filter import Filter

#: As ``tile``: the side that suits the filter.
ANY_SIDE = 0
# Tensors for more pixels than this come fresh from the system each time, which is slow.
_LARGE = 2_000_000

Surveys = Sequence[Statistics] | None


def grid_for(model: "Filter", tables: Tensor | None) -> Grid | None:
    """The grid of pixels that come with these tables, or None if it has to be estimated."""
    if tables is None:
        return None if model.needs_table else Grid()
    return Grid(tables, model.ratio)


def run(
    model: "Filter",
    given: Coded | Tensor,
    grid: Grid | None = None,
    *,
    dtype: torch.dtype | None = None,
    value_range: ValueRange | None = None,
    keeps_ink: bool = False,
    strength: float | None = None,
    tile: int | None = None,
    surveys: Surveys = None,
) -> Tensor:
    """A picture's pixels after the filter.

    Args:
        model: the filter.
        given: a coded picture, or pixels.
        grid: where the blocks of those pixels lie, and their tables.
        dtype: of the result, if not that of the input.
        value_range: black and white, if not 0 and 1 in floats or the ends of a 16-bit type.
        keeps_ink: give CMYK channels as they are, and not as RGB.
        strength: in place of the filter's own.
        tile: go in tiles of this side, without a gradient, and gather them on the CPU. The result
            is that of going whole. By default only a large picture on the CPU does so, and only
            if no gradient is wanted.
        surveys: of a larger picture that this is a part of.
    """
    dtype, grid = dtype or given.dtype, grid or Grid()
    if isinstance(given, Tensor) and dtype in (torch.uint16, torch.int16):
        # torch has few operations for 16 bits, and float32 holds every such value.
        value_range = range_for(dtype, value_range)
        floats = run(
            model,
            given.float(),
            grid,
            value_range=value_range,
            strength=strength,
            tile=tile,
            surveys=surveys,
        )
        return restore_dtype(floats, dtype)
    top, left = grid.offset
    source: CodedSource | PixelSource
    if model.dims == 3 and (isinstance(given, Coded) or grid.tables is not None):
        raise no_table_error()
    if isinstance(given, Coded):
        source = CodedSource(given, dtype, value_range, keeps_ink)
    else:
        given = as_slices(given) if model.dims == 3 else given
        # With explicit values a filter takes any image, HDR too.
        open_ended = given.is_floating_point() and not model.needs_table
        bounds = None
        if dtype.is_floating_point:
            bounds = clipping_bounds(given.detach(), value_range, open_ended)
        kind, aligned = PixelSource, pad_edges(given, left, 0, top, 0)
        if model.dims == 3:
            kind, bounds = VolumeSource, bounds and widest_of_slices(*bounds)
        source = kind(aligned, grid, dtype, model.needs_blocks, value_range, bounds)
    if tile is None and not _worth_tiling(model, source):
        result = run_whole(model, source, strength, surveys)
    else:
        result = _run_in_tiles(model, source, strength, surveys, tile or tile_side(model.margin(2)))
    result = as_slices(result) if model.dims == 3 else result
    return result[..., top:, left:] if top or left else result


def run_whole(
    model: "Filter", source: Source[Result], strength: float | None = None, surveys: Surveys = None
) -> Result:
    """The way itself, for a picture, one tile of it, or some frames."""
    planes = model.restore(source.split(), surveys)
    return source.join(planes, model.strength if strength is None else strength)


def _worth_tiling(model: "Filter", source: CodedSource | PixelSource) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or math.prod(source.size) <= _LARGE:
        return False
    tensors = (*source.tensors, *model.parameters())
    return all(tensor.is_cpu for tensor in tensors) and not needs_gradient(*tensors)


@torch.no_grad()
def _run_in_tiles(
    model: "Filter",
    source: CodedSource | PixelSource,
    strength: float | None,
    surveys: Surveys,
    side: int,
) -> Tensor:
    device = next(model.parameters(), source.tensors[0]).device
    tiles = list(tiles_of(model.margin, source.size, source.ratios, side))
    if surveys is None and model.surveys and len(tiles) > 1:
        surveys = [model.survey(plane) for plane in _whole_planes(source, tiles, device)]
    result = large_empty(source.shape, source.dtype, "cpu")
    for area in tiles:
        area.paste(run_whole(model, source.part(area, device), strength, surveys), result)
    return result


def _whole_planes(
    source: CodedSource | PixelSource, tiles: Sequence[Tile], device: torch.device
) -> list[Plane]:
    """The decoded planes, put together tile by tile."""
    wholes = []
    # The last tile ends where the planes do, with whatever padding they have.
    for plane in source.part(tiles[-1], device).split():
        parts = zip(tiles[-1].outer, plane.ratio, plane.decoded.shape[-2:], strict=True)
        size = [span.start // factor + length for span, factor, length in parts]
        samples = large_empty((len(plane.decoded), 1, *size), plane.decoded.dtype, device)
        wholes.append(replace(plane, pixels=samples, decoded=samples, stored_indices=None))
    for area in tiles:
        for plane, whole in zip(source.part(area, device).split(), wholes, strict=True):
            area.paste(plane.decoded, whole.decoded, plane.ratio)
    return wholes
