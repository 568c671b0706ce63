"""A sweep as CSV, TensorBoard runs and plots."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchdeblock.experiments.folder import Folder
from torchdeblock.experiments.sweep import Point, Sweep
from torchdeblock.experiments.sweep_findings import BEST, Findings
from torchdeblock.jobs.spreadsheets import write_csv
from torchdeblock.reports.board import MOST_RUNS, RESULT, SCORES, WORST, Board
from torchdeblock.reports.charts import grouped
from torchdeblock.reports.pictures import worst_case
from torchdeblock.reports.plots import CARD, CARD_DPI, sheet
from torchdeblock.reports.scores import titled

logger = logging.getLogger(__name__)


def write_files(result: Findings, sweep: Sweep, path: Path) -> None:
    folder, charts = Folder(path), result.charts()
    write_csv(path / "results.csv", result.rows())
    folder.board.charts(result.damages, charts)
    folder.board.intervals(result.baseline, result.damages, charts[0])
    _log_points(result, folder.board)
    _log_worst(result, sweep, folder.board)
    for score in result.scores:
        group = RESULT if score == result.scores[0] else SCORES
        for name, panel in result.scans(score).items():
            folder.plot(name, sheet([panel], size=CARD), BEST, group, CARD_DPI)
    folder.close(result.figure(), result.latex())


def _log_worst(result: Findings, sweep: Sweep, board: Board) -> None:
    """For the references and the best of the grid. Those images are filtered again."""
    damages = {damage.label: damage for damage in result.damages}
    for run in result.runs():
        if run == result.baseline or not (found := result.worst(run)):
            continue
        point, place, gain = found
        damage = damages[point.damage]
        number, case = next(itertools.islice(sweep.numbered(damage), place, None))
        jobs = result.baseline, run if run in sweep.references else point.values
        base, output = (sweep.output(sweep.runner(job, damage), number, case) for job in jobs)
        name = Path(sweep.cases.images.name(number)).name
        title = result.scores[0].caption(name, damage.label, gain.mean)
        shown = map(case.shown, (case.reference, base, output))
        board.picture(run, WORST, worst_case(title, [*shown], result.baseline))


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
            scores |= titled(point.damage, result.scores, point.scores, result.gain(point))
        # The capital puts these before other commands' columns, of which there are many.
        values = grid[name][0].values
        columns = {f"Swept {result.name}: {axis.title}": values[axis.name] for axis in result.axes}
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
