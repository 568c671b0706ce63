"""Pictures for TensorBoard and the docs."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchdeblock.codec.sampling import repeat_up
from torchdeblock.core.tensors import as_uint8
from torchdeblock.data.damage import Condition
from torchdeblock.data.edits import from_pillow
from torchdeblock.io.picture import Picture, to_pillow
from torchdeblock.metrics.inputs import unit_range
from torchdeblock.reports.plots import render

_CROP, _MOST_ROWS = 48, 2
# TensorBoard shrinks a picture to about 350×210 pixels, and the captions must survive that.
_ZOOM, _LARGE_TYPE = 4, 32
_GAP = 4
# Deep data that spans less than this of its range is shown with its contrast stretched.
_FAINT = 0.5


def side_by_side(
    condition: Condition,
    originals: Sequence[Tensor],
    damaged: Sequence[Tensor],
    filtered: Mapping[str, Sequence[Tensor]],
    reference: str | None = "original",
) -> Tensor:
    """Zoomed crops of a few images ``(C, H, W)``, where the damage is blockiest.

    The keys of ``filtered`` are the captions of the columns that follow the first two.
    ``reference`` is the first one's. Without it there is no such column, and the crops are where
    the last filter changed the most.
    """
    columns = {reference or "": originals, _caption(condition): damaged, **filtered}
    rows, found = [], zip(*columns.values(), strict=True)
    for images in sorted(found, key=lambda images: -len(images[0]))[:_MOST_ROWS]:
        original, decoded, *_ = stack = _stacked(images)
        added = (decoded.diff(dim=-1).abs() - original.diff(dim=-1).abs()).clamp(min=0)
        amount = F.pad(added, (0, 1)) if reference else (stack[-1] - decoded).abs()
        rows.append(_crops_at_most(amount, stack if reference else stack[1:]))
    return captioned(rows, [caption for caption in columns if caption], _ZOOM, _LARGE_TYPE)


def worst_case(title: str, images: Sequence[Tensor], over: str) -> Tensor:
    """A whole image, and zoomed crops where a filter adds the most error to the baseline's.

    ``images`` are the original, the baseline's and the filter's. ``over`` is the baseline's name.
    """
    stack = _stacked(images)
    _, before, after = (stack - stack[0]).square()
    crops = [repeat_up(crop, (_ZOOM, _ZOOM)) for crop in _crops_at_most(after - before, stack)]
    side = _CROP * _ZOOM
    size = [max(1, length * side // max(stack.shape[-2:])) for length in stack.shape[-2:]]
    small = F.interpolate(stack[:1], size, mode="bilinear", antialias=True)[0]
    whole = F.pad(small, (0, side - size[1], 0, side - size[0]), value=1)
    below = captioned([[whole, *crops]], ["whole", "original", over, "this run"], 1, _LARGE_TYPE)
    heading = captioned([[torch.ones(1, 1, below.shape[-1])]], [title], 1, _LARGE_TYPE)
    return torch.cat([heading, below], dim=1)


def _stacked(images: Sequence[Tensor]) -> Tensor:
    """As gray or RGB floats, filled up to a crop with white. The first is the original."""
    stack = torch.stack([unit_range(image).cpu() for image in images]).nan_to_num()
    stack = stack if stack.shape[1] == 3 else stack[:, :1]
    low, high = stack[0].aminmax()
    if images[0].is_floating_point() and 0 < high - low < _FAINT:
        # With room at both ends for the damage.
        stack = 0.1 + 0.8 * (stack - low) / (high - low)
    height, width = stack.shape[-2:]
    return F.pad(stack, (0, max(0, _CROP - width), 0, max(0, _CROP - height)), value=1)


def _crops_at_most(amount: Tensor, stack: Tensor) -> list[Tensor]:
    """Each image's crop at the place where ``amount`` has its highest mean."""
    means = F.avg_pool2d(amount.mean(0)[None], _CROP, stride=16)[0]
    top, left = (16 * n for n in divmod(int(means.argmax()), means.shape[1]))
    return list(stack[..., top : top + _CROP, left : left + _CROP])


def _caption(condition: Condition) -> str:
    """What to call a picture with this damage and no filter."""
    is_jpeg = condition.axis in ("quality", "step", "multiplier", "bpp")
    return "JPEG" if is_jpeg or condition.label.split()[-1].startswith("jpeg:") else "damaged"


def captioned(
    rows: Sequence[Sequence[Tensor]], captions: Sequence[str], zoom: int, type_size: int = 15
) -> Tensor:
    """A sheet ``(3, H, W)`` of equal float images, with a caption over each column."""
    height, width = (side * zoom + _GAP for side in rows[0][0].shape[-2:])
    top = type_size * 3 // 2
    sheet = Image.new("RGB", (width * len(captions) - _GAP, top + height * len(rows)), "white")
    for column, caption in enumerate(captions):
        needed = ImageFont.load_default(type_size).getlength(caption)
        font = ImageFont.load_default(max(1, type_size * min(1, (width - 12) / max(needed, 1))))
        ImageDraw.Draw(sheet).text(
            (column * width + 2, 2), caption, "black", font, stroke_width=type_size // 30 / 2
        )
        for row, images in enumerate(rows):
            large = repeat_up(as_uint8(images[column]), (zoom, zoom))
            sheet.paste(to_pillow(Picture(large)), (column * width, top + row * height))
    return from_pillow(sheet)


def table_heat_maps(tables: Tensor) -> Tensor:
    """Luma and chroma tables ``(2, 8, 8)``, with their quantization steps written in."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    steps = tables.detach().cpu().numpy()
    scale = LogNorm(steps.min(), steps.max() * 1.001)
    for axes, name, table in zip(figure.subplots(1, 2), ("luma", "chroma"), steps, strict=True):
        axes.imshow(table, norm=scale, cmap="viridis")
        axes.set(title=name, xlabel="horizontal frequency", ylabel="vertical frequency")
        for (row, column), step in np.ndenumerate(table):
            ink = "black" if scale(step) > 0.6 else "white"
            axes.text(column, row, f"{step:.0f}", ha="center", va="center", color=ink, size=8)
    return render(figure)
