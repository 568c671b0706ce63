"""A sweep as CSV, TensorBoard runs and plots."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdeblock.experiments.folder import Folder
from torchdeblock.experiments.sweep import Point
from torchdeblock.experiments.sweep_findings import BEST, Findings
from torchdeblock.jobs.spreadsheets import write_csv
from torchdeblock.reports.board import MOST_RUNS, PICTURES, SCORES, Board
from torchdeblock.reports.charts import grouped
from torchdeblock.reports.plots import sheet
from torchdeblock.reports.scores import titled

# In inches. At this size a plot's type can still be read in a card of TensorBoard.
_CARD, _CARD_DPI = (4.7, 2.4), 200

logger = logging.getLogger(__name__)


def write_files(result: Findings, path: Path) -> None:
    folder = Folder(path)
    write_csv(path / "results.csv", result.rows())
    folder.board.charts(result.damages, result.charts())
    _log_points(result, folder.board)
    for metric in result.metrics:
        group = PICTURES if metric == result.metrics[0] else SCORES
        for name, panel in result.scans(metric).items():
            folder.plot(name, sheet([panel], size=_CARD), BEST, group, _CARD_DPI)
    folder.close(result.figure())


def _log_points(result: Findings, board: Board) -> None:
    """Each point is a run, because a row of HParams must be."""
    grid = grouped(result.points, lambda point: _name(point.values) or result.name)
    room = MOST_RUNS - len(result.runs())
    if len(grid) > room:
        logger.warning(
            "note: TensorBoard gets the best %d of the %d points; results.csv has all",
            *(room, len(grid)),
        )
    for name in _best_first(result, grid)[:room]:
        scores: dict[str, float] = {}
        for point in grid[name]:
            scores |= titled(point.damage, point.scores, result.gain(point))
        # The capital puts these before other commands' columns, of which there are many.
        columns = {f"Swept {axis.title}": grid[name][0].values[axis.name] for axis in result.axes}
        board.row(name, columns | {"run filter": result.name}, scores)


def _best_first(result: Findings, grid: Mapping[str, Sequence[Point]]) -> list[str]:
    """By a point's best rank under any damage."""
    ranks = dict.fromkeys(grid, len(grid))
    for same in zip(*grid.values(), strict=True):
        merits = dict(zip(grid, map(result.merit, same), strict=True))
        for rank, name in enumerate(sorted(grid, key=merits.__getitem__, reverse=True)):
            ranks[name] = min(ranks[name], rank)
    return sorted(grid, key=ranks.__getitem__)


def _name(values: Mapping[str, Any]) -> str:
    return ",".join(f"{name}={value}" for name, value in values.items())
