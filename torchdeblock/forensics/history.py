"""What happened to a picture, or to each picture on a page, as far as its pixels tell."""

from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import luma_of
from torchdeblock.codec.dct import BLOCK, block_idct
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.tensors import as_uint8, to_levels
from torchdeblock.forensics.blocks import FITS, block_fits
from torchdeblock.forensics.estimate import complete_grid, estimate_grid, is_pixel_art, whole_blocks
from torchdeblock.forensics.known_tables import named_quality
from torchdeblock.forensics.regions import Box, find_boxes, is_framed
from torchdeblock.forensics.scaling import Scaling, find_scaling
from torchdeblock.forensics.small_blocks import has_small_blocks
from torchdeblock.forensics.traces import LOW, Trace, find_trace

# Of a large picture, the busiest square of this side is examined. Its corner is a multiple of the
# unit, so that all grids keep their offsets.
_EXAMINED, _UNIT = 1024, 96
# Under a Q_av up to this (a quality from 70 or so), any earlier table can be read step by step.
_FINE_STEP = 8.5
_FEW_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class History:
    """The compressions that a picture went through. It is false if none was found.

    Attributes:
        last: the grid that its pixels were decoded from.
        earlier: a grid whose lattice a later save or edit has blurred.
        noise: by how many gray levels.
        scaling: a JPEG that it was resized from.
        webp_quantizer: if its file is a lossy WebP.
        small_blocks: whether its pixels look like a lossy WebP's.
    """

    last: Grid | None = None
    earlier: Grid | None = None
    noise: float = 0.0
    scaling: Scaling | None = None
    webp_quantizer: float | None = None
    small_blocks: bool = False

    def __bool__(self) -> bool:
        return self.last is not None or self.is_long

    @property
    def is_long(self) -> bool:
        """Whether there is more to it than one JPEG."""
        return bool(self.earlier or self.scaling or self.is_webp or self.small_blocks)

    @property
    def is_webp(self) -> bool:
        return self.webp_quantizer is not None

    @property
    def shift(self) -> tuple[int, int]:
        """The rows and columns that were cut after the earlier save, but for whole blocks."""
        first, last = (grid.offset if grid else (0, 0) for grid in (self.earlier, self.last))
        return (first[0] - last[0]) % BLOCK, (first[1] - last[1]) % BLOCK

    def __str__(self) -> str:
        stages = []
        if self.scaling:
            stages += [_saved(self.scaling.steps), f"resized by {self.scaling.factor:.2f}"]
        if self.earlier and self.earlier.tables is not None:
            stages.append(_saved(_steps(self.earlier.tables)))
            if any(self.shift):
                stages.append("cropped by {} rows and {} columns".format(*self.shift))
            if not (self.last or self.is_webp):
                stages.append("edited or saved again")
        if self.last and self.last.tables is not None:
            stages.append(_saved(_steps(self.last.tables)))
        if self.small_blocks:
            stages.append("coded in 4x4 blocks, as by WebP or in a video")
        return ", then ".join([*stages, *["lossy WebP"] * self.is_webp])


@torch.no_grad()
def history_of_coded(coded: Coded) -> History:
    """Its own grid, and what came before."""
    tables = torch.stack([coded.tables[0], coded.tables[-1]]).float().cpu()
    plain = History(Grid(tables, coded.ratios[-1]))
    single = coded.indices[0].ndim == 4 and coded.precision == 8
    if not single or coded.colour not in ("gray", "ycbcr") or coded.ratios[0] != (1, 1):
        return plain
    rows, columns = _busiest(coded.indices[0][..., 0, 1].cpu() != 0)
    part = coded.crop(rows.start, columns.start, _EXAMINED, _EXAMINED).to("cpu")
    padded = block_idct(part.indices[0].float() * tables[0]).add_(part.middle)
    luma = padded[: part.size[0], : part.size[1]].numpy()
    if trace := find_trace(luma, _steps(tables)):
        return _with_trace(plain, trace, replace(part, dtype=torch.uint8).decode())
    scaling = find_scaling(luma, has_grid=True)
    return replace(plain, scaling=scaling and scaling.cut_by(-rows.start, -columns.start))


@torch.no_grad()
def histories_of_pixels(
    pixels: Tensor, webp_quantizer: float | None = None
) -> dict[Box | None, History]:
    """The history of gray or RGB ``(C, H, W)`` under None, or that of each picture on it."""
    grid = estimate_grid(pixels)
    boxes = []
    if webp_quantizer is None and pixels[:, ::BLOCK, ::BLOCK].isfinite().all():
        page = as_uint8(pixels).cpu().numpy()
        boxes = find_boxes(page)
        if grid and boxes and _covers_page(grid, pixels, page, boxes):
            boxes = []
    parts = ((box, pixels[:, *box.area]) for box in boxes)
    found: dict[Box | None, History] = {
        box: history for box, part in parts if (history := _history(part, estimate_grid(part)))
    }
    if not found and (history := _history(pixels, grid, webp_quantizer)):
        return {None: history}
    return found


def _history(pixels: Tensor, last: Grid | None, webp_quantizer: float | None = None) -> History:
    plain = History(last, webp_quantizer=webp_quantizer)
    thinned = to_levels(pixels[0, ::BLOCK, ::BLOCK]).cpu()
    rows, columns = _busiest(thinned.diff(append=thinned[:, -1:]).abs() > 2)
    part = pixels[:, rows, columns].cpu()
    luma = luma_of(to_levels(part).float()).contiguous().numpy()
    if not np.isfinite(luma).all():
        return plain
    if last is None or last.tables is None:
        if is_pixel_art(torch.from_numpy(luma)[None], (3, 3)):
            return plain
        trace = find_trace(luma)
    elif trace := find_trace(luma[whole_blocks(last.offset, luma.shape)], _steps(last.tables)):
        y, x = ((own + cut) % BLOCK for own, cut in zip(trace.offset, last.offset, strict=True))
        trace = replace(trace, offset=(y, x))
    if trace:
        return _with_trace(plain, trace, part)
    if scaling := find_scaling(luma, has_grid=last is not None):
        return replace(plain, scaling=scaling.cut_by(-rows.start, -columns.start))
    return plain or History(small_blocks=has_small_blocks(to_levels(part).float()))


def _with_trace(history: History, trace: Trace, pixels: Tensor) -> History:
    later = history.last.tables if history.last else None
    if later is not None and mean_step(later[0]) <= _FINE_STEP:
        grid = estimate_grid(pixels, later)
        if grid and tuple(cut % BLOCK for cut in grid.offset) == trace.offset:
            return replace(history, earlier=grid, noise=trace.noise)
    noise = trace.noise if later is None else later[1].flatten()[LOW].mean().item() / 12**0.5
    grid = complete_grid(pixels, trace.offset, trace.steps, noise)
    return replace(history, earlier=grid, noise=trace.noise)


def _covers_page(grid: Grid, pixels: Tensor, page: np.ndarray, boxes: list[Box]) -> bool:
    """Whether what lies around the boxes is of the same JPEG."""
    busy, _, misfit = block_fits(pixels, grid)
    top, left = (span.start for span in whole_blocks(grid.offset, pixels.shape))
    for box in boxes:
        first_row, first_column = max(box.top - top, 0) // BLOCK, max(box.left - left, 0) // BLOCK
        busy[
            first_row : -((top - box.bottom) // BLOCK),
            first_column : -((left - box.right) // BLOCK),
        ] = False
    if busy.sum() < _FEW_BLOCKS:
        return not all(is_framed(page, box) for box in boxes)
    measured = misfit[busy & ~misfit.isnan()]
    return len(measured) < _FEW_BLOCKS or bool((measured < FITS).float().mean() > 0.3)


def _busiest(busy: Tensor) -> tuple[slice, slice]:
    """The square with the most ``busy`` blocks."""
    size = [min(side, _EXAMINED // BLOCK) for side in busy.shape]
    fractions = F.avg_pool2d(busy[None].float(), size, _UNIT // BLOCK)[0]
    top, left = (_UNIT * place for place in divmod(int(fractions.argmax()), fractions.shape[1]))
    return slice(top, top + _EXAMINED), slice(left, left + _EXAMINED)


def _steps(tables: Tensor) -> np.ndarray:
    return tables[0].flatten().cpu().numpy()


def _saved(steps: np.ndarray) -> str:
    return f"JPEG at {named_quality(steps)}"
