"""Finding out how a picture was damaged, and filtering it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.sampling import FULL, SUBSAMPLINGS
from torchdeblock.codec.tables import quality_tables
from torchdeblock.core.tensors import from_levels, to_levels
from torchdeblock.forensics.estimate import estimate_grid, estimate_offset
from torchdeblock.forensics.history import history_of_coded
from torchdeblock.io.picture import Picture
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import ANY_SIDE, grid_for, run
from torchdeblock.layer.tiles import decode_in_tiles
from torchdeblock.restoring.parts import restore_by_history, restore_parts


@dataclass(frozen=True)
class Restored:
    picture: Picture
    notes: tuple[str, ...] = ()
    changed: bool = True
    #: Whether the source had more than 8 bits a sample.
    deep_source: bool = False


def restore_coded(
    coded: Coded, model: Filter, quality: float | None, dtype: torch.dtype
) -> tuple[Tensor, tuple[str, ...]]:
    """Filter by the file's own tables, and by whatever history they hide."""
    notes: tuple[str, ...] = ()
    single = coded.indices[0].ndim == 4 and len(coded.indices) != 4 and coded.precision == 8
    if quality is not None and single:
        pixels, own = decode_in_tiles(coded), torch.stack([coded.tables[0], coded.tables[-1]])
        return run(model, pixels, _grid_at(quality, pixels, own), dtype=dtype, tile=ANY_SIDE), ()
    if quality is not None:
        notes = (
            "--quality is for single gray or RGB pictures of 8 bits, so its own tables are used",
        )
    if model.needs_table and (history := history_of_coded(coded)).is_long:
        restored, note = restore_by_history(coded, history, model, dtype)
        if restored is not None:
            return restored, (note,)
        notes = (note,)
    if single and all((table == 1).all() for table in coded.tables) and set(coded.ratios) == {FULL}:
        # Rounding is the only loss, and libjpeg's undoes most.
        return from_levels(to_levels(decode_in_tiles(coded)), dtype), notes
    return run(model, coded, dtype=dtype, keeps_ink=True, tile=ANY_SIDE), notes


def restore_picture(picture: Picture, model: Filter, quality: float | None, deep: bool) -> Restored:
    """Restore decoded pixels, by their file's coefficients if it has any."""
    pixels = picture.channels
    dtype = torch.float32 if deep else pixels.dtype
    channels, notes = None, list[str]()
    if picture.coded:
        channels, said = restore_coded(picture.coded, model, quality, dtype)
        notes = list(said)
    elif len(pixels) == 4:
        notes = ["CMYK is restored only from a JPEG file, so it is unchanged"]
    elif grid := grid_for(model, model.tables) if quality is None else _grid_at(quality, pixels):
        channels = run(model, pixels, grid, dtype=dtype, tile=ANY_SIDE)
    else:
        channels, notes = restore_parts(picture, model, dtype)
    result = picture if channels is None else replace(picture, channels=channels, coded=None)
    notes = [*picture.notes, *notes]
    return Restored(result, tuple(notes), channels is not None, pixels.is_floating_point())


def _grid_at(quality: float, pixels: Tensor, resaved_with: Tensor | None = None) -> Grid:
    grid = estimate_grid(pixels, resaved_with)
    grid = grid or Grid(ratio=SUBSAMPLINGS["420"], offset=estimate_offset(pixels))
    return replace(grid, tables=quality_tables(quality))
