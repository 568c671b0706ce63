"""A sweep's points as rows, charts and a table."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from torchdeblock.experiments.sweep import Point, Sweep
from torchdeblock.experiments.sweep_plots import Axis, Scan, draw_curves, draw_heat_map, is_number
from torchdeblock.reports.charts import NO_FILTER, Chart, grouped, panels
from torchdeblock.reports.plots import Panel, sheet
from torchdeblock.reports.scores import UNITS, formatted, gain, gain_name, with_unit
from torchdeblock.reports.shown import Table

BEST = "best of the grid"


class Findings:
    def __init__(
        self, sweep: Sweep, points: Sequence[Point], marks: Mapping[str, Sequence[Point]]
    ) -> None:
        self.points, self.name = points, sweep.swept.name
        self.damages, self.metrics = sweep.cases.damages, sweep.scorer.names
        self.axes = [Axis(name, sweep.swept.unit(name), own) for name, own in sweep.axes.items()]
        self._names = [*sweep.swept.settings, *sweep.swept.parameters]
        self._marks = {name: {p.damage: p for p in own} for name, own in marks.items()}
        self._by_damage = grouped(points, lambda point: point.damage)
        self._best = {label: max(own, key=self.merit) for label, own in self._by_damage.items()}
        #: Whether there was a choice between points.
        self.has_grid = len(points) > len(self.damages)

    def rows(self) -> list[dict[str, Any]]:
        grid = zip(*self._by_damage.values(), strict=True)
        return [self._record(point) for same in grid for point in same]

    def best_rows(self) -> list[dict[str, Any]]:
        return [self._record(point) for point in self._best.values()]

    def figure(self) -> Figure:
        """The gain over the grid, and with several damages the best values against them."""
        scans = [*self.scans(self.metrics[0]).values()]
        several = len(self.damages) > 1 or not scans
        overview = panels(self.damages, self.charts()) if several else []
        columns = len(overview) if len(overview) > 2 else None
        return sheet([*overview, *scans], self.name, columns)

    def gain(self, point: Point, name: str | None = None) -> float:
        name = name or self.metrics[0]
        return gain(name, point.scores[name], self._marks[NO_FILTER][point.damage].scores[name])

    def merit(self, point: Point) -> float:
        return -math.inf if math.isnan(found := self.gain(point)) else found

    def runs(self) -> dict[str, dict[str, Point]]:
        """The references and the best points, by damage."""
        if not self.axes:
            return self._marks
        return self._marks | {BEST if self.has_grid else "the one point": self._best}

    def charts(self) -> list[Chart]:
        """The gain and each swept number against the damage."""
        first, runs = self.metrics[0], self.runs()
        lines = {run: {c: self.gain(p) for c, p in own.items()} for run, own in runs.items()}
        charts = [Chart(gain_name(first), UNITS.get(first, ""), lines)]
        for axis in (axis for axis in self.axes if axis.numeric):
            lines = {
                run: {label: point.values[axis.name] for label, point in own.items()}
                for run, own in runs.items()
                if all(is_number(point.values.get(axis.name)) for point in own.values())
            }
            charts.append(Chart(axis.name, axis.unit, lines))
        return charts

    def scans(self, name: str) -> dict[str, Panel]:
        """By a file's name: heat maps for two parameters, and else a curve for each one."""
        scans = [
            Scan(
                label,
                [(point.values, self.gain(point, name)) for point in own],
                {
                    run: (marks[label].values, self.gain(marks[label], name))
                    for run, marks in self._marks.items()
                    if run != NO_FILTER
                },
            )
            for label, own in self._by_damage.items()
        ]
        varied = [axis for axis in self.axes if len(axis.values) > 1]
        title = with_unit(gain_name(name), name)
        if len(varied) == 2:
            heat = partial(draw_heat_map, rows=varied[0], columns=varied[1], title=title)
            return {f"heat-{name}-{scan.label}": partial(heat, scan=scan) for scan in scans}
        curves = partial(draw_curves, scans=scans, title=title, alone=len(varied) == 1)
        return {f"curve-{name}-{axis.name}": partial(curves, axis=axis) for axis in varied}

    def _record(self, point: Point) -> dict[str, Any]:
        damage = next(damage for damage in self.damages if damage.label == point.damage)
        # A filter's parameter may share its name with an axis, as Wiener's step does.
        where: dict[str, Any] = {"damage": damage.label, "coded_by": damage.axis, "coded_at": None}
        if damage.axis:
            where |= {"coded_at": damage.value, damage.axis: damage.value}
        own = {**where, **point.scores, "gain": self.gain(point)}
        return point.values | {
            f"{key} (score)" if key in point.values else key: value
            for key, value in own.items()
            if key != damage.axis or key not in point.values
        }

    def table(self) -> Table:
        first = self.metrics[0]
        lines = [
            [label, *map(str, point.values.values())]
            + [formatted(name, value) for name, value in point.scores.items()]
            + [formatted(first, self.gain(point), "+")]
            for label, point in self._best.items()
        ]
        header = [f"best {first} at" if self.has_grid else "damage", *(a.title for a in self.axes)]
        gained = with_unit(f"{first} gain", first)
        return Table([*header, *self.metrics, gained], lines, self._remarks())

    def _remarks(self) -> list[str]:
        if not self.has_grid:
            what = "The grid has one point" if self.axes else "No grid was given"
            example = f"{self._names[0] if self._names else 'NAME'}=A,B,C"
            return [f"{what}, so nothing was compared. Give values as in --grid {example}."]
        if all(len({self.merit(p) for p in own}) == 1 for own in self._by_damage.values()):
            return ["Every point scores the same: these parameters do nothing to this data."]
        remarks = []
        for axis in (axis for axis in self.axes if axis.numeric and len(axis.values) > 2):
            ends = min(axis.values) or None, max(axis.values)
            if labels := [c for c, point in self._best.items() if point.values[axis.name] in ends]:
                remarks.append(
                    f"The best {axis.name} is at an end of the grid at {', '.join(labels)}; "
                    "a better one may lie beyond."
                )
        if labels := [label for label, point in self._best.items() if self.gain(point) <= 0]:
            remarks.append(f"No point is better than no filter at {', '.join(labels)}.")
        return remarks
