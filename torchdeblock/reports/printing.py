"""Figures as files: a PNG for the screen, and a PDF for one column of a paper."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from torch import Tensor

from torchdeblock.jobs.files import atomic_path
from torchdeblock.reports.plots import SUMMARY, Sheet, render, save_png

SUMMARIES = (SUMMARY, "summary.pdf")

# In inches. The columns of IEEE, ACM and CVPR are 3.25 to 3.5 wide.
COLUMN = 3.25
_HEIGHT, _LETTER, _HANDLE, _LINE = 2.2, 0.06, 0.55, 0.16
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "lines.linewidth": 1.1,
    "legend.handlelength": 2.8,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}


def save_figure(figure: Figure, path: Path, dpi: int = 100) -> Tensor:
    """Write the PNG ``path`` and a PDF beside it. Returns the picture."""
    save_png(picture := render(figure, dpi), path)
    save_pdf(figure, path.with_suffix(".pdf"))
    return picture


def save_pdf(figure: Figure, path: Path) -> None:
    from matplotlib.backends.backend_pdf import PdfPages  # Slow to import.

    with (
        matplotlib.rc_context(_STYLE),
        atomic_path(path) as partial,
        PdfPages(partial, metadata={"CreationDate": None}) as pdf,
    ):
        for page in _pages(figure):
            pdf.savefig(page)


def _pages(figure: Figure) -> Iterator[Figure]:
    """Each panel of a sheet is drawn anew at a column's width, so that its type stays large."""
    if not (isinstance(figure, Sheet) and figure.panels):
        yield figure
        return
    for draw in figure.panels:
        page = Figure(layout="constrained")
        draw(axes := page.add_subplot())
        handles, labels = axes.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        height = max(_HEIGHT, 0.7 * figure.panel_height)
        if entries:
            across = max(1, int(COLUMN / (_HANDLE + _LETTER * max(map(len, entries)))))
            page.legend(
                entries.values(), entries, loc="outside lower center", ncols=across, frameon=False
            )
            height += _LINE * math.ceil(len(entries) / across)
        page.set_size_inches(COLUMN, height)
        yield page
