"""Laying out matplotlib figures, and turning them into pictures and files."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torchdeblock.io.picture import Picture, to_pillow
from torchdeblock.jobs.files import atomic_path

#: Draws one chart of a sheet.
Panel = Callable[[Axes], None]

SUMMARY = "summary.png"

# In inches.
_PANEL = (3.9, 3.0)
#: At this size and resolution a plot's type can still be read in a card of TensorBoard.
CARD, CARD_DPI = (4.7, 2.4), 200
_LETTER, _LINE = 0.075, 0.22


class Sheet(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    #: What :func:`sheet` drew, and the height of each in inches.
    panels: Sequence[Panel] = ()
    panel_height = _PANEL[1]

    def _repr_png_(self) -> bytes:
        return as_png(render(self))


def sheet(
    panels: Sequence[Panel],
    title: str = "",
    columns: int | None = None,
    size: tuple[float, float] = _PANEL,
) -> Figure:
    """Panels of ``size`` inches in a grid, with one legend for all of them below."""
    columns = min(columns or (3 if len(panels) in (3, 5, 6, 9) else 4), len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Sheet(layout="constrained")
    figure.panels, figure.panel_height = panels, size[1]
    entries: dict[tuple[str, str], Artist] = {}
    for number, draw in enumerate(panels, start=1):
        draw(axes := figure.add_subplot(rows, columns, number))
        handles, labels = axes.get_legend_handles_labels()
        for label, handle in zip(labels, handles, strict=True):
            # A run may be a line in one panel and a mark in another.
            entries.setdefault((label, getattr(handle, "get_marker", str)()), handle)
    width, height = size[0] * columns, size[1] * rows
    if title:
        figure.suptitle(literal(title))
        width, height = max(width, 1.2 * _LETTER * len(title) + 0.3), height + 0.3
    if entries:
        labels = [label for label, _ in entries]
        entry = 0.75 + _LETTER * max(map(len, labels))
        width = max(width, entry, 2 * _PANEL[0] * (len(entries) > 8))
        across = min(int(width / entry), len(entries))
        figure.legend(
            [*entries.values()], labels, loc="outside lower center", ncols=across, frameon=False
        )
        height += 0.1 + _LINE * math.ceil(len(entries) / across)
    figure.set_size_inches(width, height)
    return figure


def picture_sheet(
    titles: Sequence[str], size: tuple[float, float], margin: tuple[float, float]
) -> Figure:
    """Empty axes of ``size`` inches for pictures, four in a row, and room around them all."""
    columns = min(len(titles), 4)
    rows = math.ceil(len(titles) / columns)
    inches = size[0] * columns + margin[0], size[1] * rows + margin[1]
    figure = Figure(figsize=inches, layout="constrained")
    for number, title in enumerate(titles, start=1):
        figure.add_subplot(rows, columns, number, title=literal(title), xticks=[], yticks=[])
    return figure


def literal(text: str) -> str:
    """Text that matplotlib shows as it is, not as a formula."""
    return text.replace("$", r"\$")


def render(figure: Figure, dpi: int = 100) -> Tensor:
    """A matplotlib figure as uint8 ``(3, H, W)``."""
    before = figure.dpi
    figure.set_dpi(dpi)
    (canvas := FigureCanvasAgg(figure)).draw()
    pixels = np.array(canvas.buffer_rgba())
    figure.set_dpi(before)
    return torch.from_numpy(pixels[..., :3]).permute(2, 0, 1)


def as_png(picture: Tensor) -> bytes:
    """uint8 ``(3, H, W)`` as a file's content."""
    file = io.BytesIO()
    to_pillow(Picture(picture)).save(file, format="PNG")
    return file.getvalue()


def save_png(picture: Tensor, path: Path) -> None:
    """Write uint8 ``(3, H, W)``."""
    with atomic_path(path, or_beside=True) as partial:
        partial.write_bytes(as_png(picture))
