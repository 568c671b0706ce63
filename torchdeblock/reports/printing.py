"""Figures as files: a PNG for the screen, and a PDF for one column of a paper."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from torch import Tensor

from torchdeblock.jobs.files import atomic_path
from torchdeblock.reports.plots import SUMMARY, Sheet, render, save_png

SUMMARIES = (SUMMARY, "summary.pdf")

# In inches. The columns of IEEE, ACM and CVPR are 3.25 to 3.5 wide.
COLUMN = 3.25
_HEIGHT, _LETTER, _HANDLE, _LINE = 2.2, 0.06, 0.55, 0.16
# In points.
_TYPE_SIZE, _THICKEST_LINE = 8, 1.1
# In letters. It has room for a whole pattern of dashes.
_HANDLE_LENGTH = 2.8
_TRUETYPE = 42

_font_type_lock = threading.Lock()


def save_figure(figure: Figure, path: Path, dpi: int = 100) -> Tensor:
    """Write the PNG ``path`` and a PDF beside it. Returns the picture."""
    save_png(picture := render(figure, dpi), path)
    save_pdf(figure, path.with_suffix(".pdf"))
    return picture


def save_pdf(figure: Figure, path: Path) -> None:
    from matplotlib.backends.backend_pdf import PdfPages  # Slow to import.

    with (
        _truetype_fonts(),
        atomic_path(path, or_beside=True) as partial,
        PdfPages(partial, metadata={"CreationDate": None}) as pdf,
    ):
        for page in _pages(figure):
            pdf.savefig(page)


@contextmanager
def _truetype_fonts() -> Iterator[None]:
    """Publishers refuse matplotlib's default, Type 3, and it has only a global setting for that.

    Only PDF files read this one. ``rc_context`` would put back all settings, and so undo what
    other threads have changed meanwhile.
    """
    with _font_type_lock:
        before = matplotlib.rcParams["pdf.fonttype"]
        matplotlib.rcParams["pdf.fonttype"] = _TRUETYPE
        try:
            yield
        finally:
            matplotlib.rcParams["pdf.fonttype"] = before


def _fit_to_column(page: Figure) -> None:
    """Smaller type and finer lines. Ticks that are made later copy those that exist."""
    usual = matplotlib.rcParams["font.size"]
    for text in set(page.findobj(Text)):
        text.set_fontsize(_TYPE_SIZE * min(float(text.get_fontsize()) / usual, 1))
    for line in page.findobj(Line2D):
        line.set_linewidth(min(line.get_linewidth(), _THICKEST_LINE))


def _pages(figure: Figure) -> Iterator[Figure]:
    """Each panel of a sheet is drawn anew at a column's width, so that its type stays large."""
    if not (isinstance(figure, Sheet) and figure.panels):
        yield figure
        return
    for draw in figure.panels:
        page = Figure(layout="constrained")
        draw(axes := page.add_subplot())
        _fit_to_column(page)
        handles, labels = axes.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        height = max(_HEIGHT, 0.7 * figure.panel_height)
        if entries:
            across = max(1, int(COLUMN / (_HANDLE + _LETTER * max(map(len, entries)))))
            page.legend(
                entries.values(),
                entries,
                loc="outside lower center",
                ncols=across,
                frameon=False,
                fontsize=_TYPE_SIZE,
                handlelength=_HANDLE_LENGTH,
            )
            height += _LINE * math.ceil(len(entries) / across)
        page.set_size_inches(COLUMN, height)
        yield page
