"""Restoring each part of a picture by its own history, and leaving every other pixel as it is."""

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.tensors import as_uint8, from_levels, to_levels
from torchdeblock.filters.learned import LearnedDeblock
from torchdeblock.forensics.blocks import foreign_pixels
from torchdeblock.forensics.history import History, histories_of_pixels
from torchdeblock.forensics.regions import page_inside
from torchdeblock.io.picture import Picture
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import ANY_SIDE, run
from torchdeblock.layer.tiles import decode_in_tiles
from torchdeblock.restoring.histories import is_worth_undoing, undo_history

# A filter that takes one grid gets the earlier one if that is this much coarser than the last.
_MUCH_COARSER = 2.0
_NAMED_PARTS = 6
_NO_SIGN = "shows no sign of JPEG compression, so it is unchanged; --quality overrides that"


def restore_parts(
    picture: Picture, model: Filter, dtype: torch.dtype
) -> tuple[Tensor | None, list[str]]:
    """The restored pixels, or None if nothing was restored; and notes."""
    pixels = picture.channels
    histories = histories_of_pixels(pixels, picture.webp_quantizer)
    if not histories:
        return None, [_NO_SIGN]
    if whole := histories.get(None):
        restored, note = _restore_part(pixels, whole, model, dtype)
        if restored is None:
            return None, [f"{note}, so it is unchanged"]
        return restored, [note] if whole.is_long else []
    page, result, notes = as_uint8(pixels).cpu().numpy(), None, []
    for box, history in histories.items():
        assert box is not None
        restored, note = _restore_part(pixels[:, *box.area], history, model, dtype)
        notes.append(f"its part of {box} {note}")
        if restored is not None:
            result = _as(pixels, dtype).clone() if result is None else result
            outside = torch.from_numpy(page_inside(page, box))
            result[:, *box.area] = result[:, *box.area].where(outside, restored)
    if len(notes) > _NAMED_PARTS:
        notes = [f"holds {len(notes)} compressed pictures, which info lists"]
    if result is None:
        return None, [f"{'; '.join(notes)}, so it is unchanged"]
    return result, [*notes, "the rest is unchanged"]


def restore_by_history(
    source: Coded | Tensor, history: History, model: Filter, dtype: torch.dtype
) -> tuple[Tensor | None, str]:
    """The restored pixels and a note; no pixels if the filter can make no use of the history."""
    note = f"was {history}"
    if history.is_long and isinstance(model, LearnedDeblock):
        if isinstance(source, Tensor) and not is_worth_undoing(source, history, model):
            return None, f"{note}, but too finely to improve"
        return undo_history(source, history, model, dtype), note
    grid = _one_grid(history)
    if history.is_long and (grid is None or grid is history.last):
        note += ", which only the default filter can undo"
    if isinstance(source, Coded):
        if grid is history.last:
            return None, note
        source = decode_in_tiles(source)
    return run(model, source, grid, dtype=dtype, tile=ANY_SIDE) if grid else None, note


def _restore_part(
    pixels: Tensor, history: History, model: Filter, dtype: torch.dtype
) -> tuple[Tensor | None, str]:
    restored, note = restore_by_history(pixels, history, model, dtype)
    if restored is not None and history.last:
        foreign = foreign_pixels(pixels, history.last)
        restored[:, foreign] = _as(pixels[:, foreign.to(pixels.device)], dtype)
    return restored, note


def _one_grid(history: History) -> Grid | None:
    last, earlier = history.last, history.earlier
    if not (last and earlier):
        return last or earlier
    assert last.tables is not None and earlier.tables is not None
    is_hidden = mean_step(earlier.tables[0]) >= _MUCH_COARSER * mean_step(last.tables[0])
    return earlier if is_hidden else last


def _as(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    return (pixels if pixels.dtype == dtype else from_levels(to_levels(pixels), dtype)).cpu()
