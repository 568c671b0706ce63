"""The folder that an experiment writes into."""

import re
from pathlib import Path

from matplotlib.figure import Figure

from torchdeblock.jobs.files import write_text
from torchdeblock.jobs.runs import set_aside
from torchdeblock.reports.board import PICTURES, Board
from torchdeblock.reports.paper import TABLE
from torchdeblock.reports.plots import SUMMARY
from torchdeblock.reports.printing import SUMMARIES, save_figure

TENSORBOARD = "tensorboard"

_PLOTS = "plots"
# A sweep's points stay: each is named for all that decides it, and a later sweep may use it.
_TABLES = ("results.csv", "results.json", "files.csv", "curves.csv", TABLE)
_RESULTS = (*_TABLES, *SUMMARIES, _PLOTS, TENSORBOARD)


class Folder:
    """Opening it sets the results of an earlier experiment aside."""

    def __init__(self, path: Path) -> None:
        set_aside(path, _RESULTS)
        self.path, self.board = path, Board(path / TENSORBOARD)

    def plot(
        self, name: str, figure: Figure, run: str = _PLOTS, group: str = PICTURES, dpi: int = 100
    ) -> None:
        """Save a figure as files, and as a picture in a TensorBoard run."""
        safe = re.sub(r"[^\w.,=+-]+", "_", name).lstrip(".")[:100]
        picture = save_figure(figure, self.path / _PLOTS / f"{safe}.png", dpi)
        self.board.picture(run, name, picture, group=group)

    def close(self, summary: Figure, latex: str) -> None:
        self.board.save()
        write_text(self.path / TABLE, latex)
        save_figure(summary, self.path / SUMMARY)
