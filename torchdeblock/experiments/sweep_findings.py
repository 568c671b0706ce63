"""A sweep's points as rows, charts and a table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from torchdeblock.experiments.scoring import has_nan
from torchdeblock.experiments.sweep import Point, Sweep
from torchdeblock.experiments.sweep_plots import Axis, Scan, draw_curves, draw_heat_map, is_number
from torchdeblock.reports.bjontegaard import FEWEST_RATES, rate_curve, saving_along, saving_remark
from torchdeblock.reports.charts import Chart, gain_chart, grouped, panels
from torchdeblock.reports.intervals import Gain, interval_remark
from torchdeblock.reports.paper import Entry, paper_table
from torchdeblock.reports.plots import Panel, literal, sheet
from torchdeblock.reports.scores import Score
from torchdeblock.reports.shown import Table

BEST = "best of the grid"


class Findings:
    def __init__(
        self, sweep: Sweep, points: Sequence[Point], marks: Mapping[str, Sequence[Point]]
    ) -> None:
        self.points, self.name = points, sweep.swept.name
        self.damages, self.scores = sweep.cases.damages, sweep.scorer.scores
        self.baseline, self._presets = sweep.baseline, sweep.presets
        enough = len(self.damages) >= FEWEST_RATES
        self._curve = rate_curve(self.damages, sweep.rates()) if enough else {}
        self.axes = [Axis(name, sweep.swept.unit(name), own) for name, own in sweep.axes.items()]
        self._names = [*sweep.swept.settings, *sweep.swept.parameters]
        self._marks = {name: {p.damage: p for p in own} for name, own in marks.items()}
        self._by_damage = grouped(points, lambda point: point.damage)
        self._best = {label: max(own, key=self.merit) for label, own in self._by_damage.items()}
        #: Whether there was a choice between points.
        self.has_grid = len(points) > len(self.damages)
        #: How many images gave a NaN.
        self.failures = len({n for point in self._failed() for n in _with_nan(point)})

    def rows(self) -> list[dict[str, Any]]:
        grid = zip(*self._by_damage.values(), strict=True)
        return [row for same in grid for row in self._records(same)]

    def best_rows(self) -> list[dict[str, Any]]:
        return self._records([*self._best.values()])

    def figure(self) -> Figure:
        """The gain over the grid, and with several damages the best values against them."""
        scans = [*self.scans(self.scores[0]).values()]
        several = len(self.damages) > 1 or not scans
        overview = panels(self.damages, self.charts()) if several else []
        columns = len(overview) if len(overview) > 2 else None
        return sheet([*overview, *scans], self.name, columns)

    def gain(self, point: Point, score: Score | None = None) -> Gain:
        """Over the baseline. Without a score, in the first."""
        score, base = score or self.scores[0], self._marks[self.baseline][point.damage]
        own, others = point.images.get(score.name, []), base.images[score.name]
        if len(own) != len(others):
            return Gain(score.gain(point.scores[score.name], base.scores[score.name]))
        return score.paired(own, others)

    def merit(self, point: Point) -> float:
        return self.gain(point).merit

    def worst(self, run: str) -> tuple[Point, int, Gain] | None:
        """The point of a run, and the place among its images, with the lowest gain."""
        first, base = self.scores[0], self._marks[self.baseline]
        found = [
            (point, place, Gain(first.gain(value, other)))
            for label, point in self.runs()[run].items()
            for place, (value, other) in enumerate(
                zip(point.images.get(first.name, []), base[label].images[first.name], strict=False)
            )
        ]
        return min(found, key=lambda image: image[2].merit, default=None)

    def runs(self) -> dict[str, dict[str, Point]]:
        """The references and the best points, by damage."""
        if not self.axes:
            return self._marks
        return self._marks | {BEST if self.has_grid else "the one point": self._best}

    def charts(self) -> list[Chart]:
        """The gain and each swept number against the damage."""
        first, runs = self.scores[0], self.runs()
        gains = {run: {c: self.gain(p) for c, p in own.items()} for run, own in runs.items()}
        charts = [gain_chart(first.gain_name(self.baseline), first.unit, gains)]
        for axis in (axis for axis in self.axes if axis.numeric):
            lines = {
                run: {label: point.values[axis.name] for label, point in own.items()}
                for run, own in runs.items()
                if all(is_number(point.values.get(axis.name)) for point in own.values())
            }
            charts.append(Chart(axis.name, axis.unit, lines))
        return charts

    def scans(self, score: Score) -> dict[str, Panel]:
        """By a file's name: heat maps for two parameters, and else a curve for each one."""
        scans = [
            Scan(
                label,
                [(point.values, self.gain(point, score)) for point in own],
                {
                    run: (marks[label].values, self.gain(marks[label], score))
                    for run, marks in self._marks.items()
                    if run in self._presets
                },
                self.baseline,
            )
            for label, own in self._by_damage.items()
        ]
        varied = [axis for axis in self.axes if len(axis.values) > 1]
        name, title = score.name, literal(score.with_unit(score.gain_name(self.baseline)))
        if len(varied) == 2:
            heat = partial(draw_heat_map, rows=varied[0], columns=varied[1], title=title)
            return {f"heat-{name}-{scan.label}": partial(heat, scan=scan) for scan in scans}
        curves = partial(draw_curves, scans=scans, title=title, alone=len(varied) == 1)
        return {f"curve-{name}-{axis.name}": partial(curves, axis=axis) for axis in varied}

    def _rate_saving(self, points: Iterable[Point]) -> float:
        """For one point under each damage."""
        own, base = (
            {point.damage: point.scores[self.scores[0].name] for point in line}
            for line in (points, self._marks[self.baseline].values())
        )
        return saving_along(self._curve, own, base)

    def _rate_savings(self) -> dict[str, float]:
        runs = self.runs() if self._curve else {}
        return {r: self._rate_saving(own.values()) for r, own in runs.items() if r != self.baseline}

    def _failed(self) -> list[Point]:
        marks = (point for own in self._marks.values() for point in own.values())
        return [point for point in (*self.points, *marks) if has_nan(point.scores)]

    def _records(self, points: Sequence[Point]) -> list[dict[str, Any]]:
        """For one point under each damage."""
        saving = {"rate_saving": self._rate_saving(points)} if self._curve else {}
        return [self._record(point) | saving for point in points]

    def _record(self, point: Point) -> dict[str, Any]:
        damage = next(damage for damage in self.damages if damage.label == point.damage)
        # A filter's parameter may share its name with an axis, as Wiener's step does.
        where: dict[str, Any] = {"damage": damage.label, "coded_by": damage.axis, "coded_at": None}
        if damage.axis:
            where |= {"coded_at": damage.value, damage.axis: damage.value}
        own = {**where, **point.scores, **self.gain(point).columns()}
        return point.values | {
            f"{key} (score)" if key in point.values else key: value
            for key, value in own.items()
            if key != damage.axis or key not in point.values
        }

    def table(self) -> Table:
        first, names = self.scores[0], [score.name for score in self.scores]
        lines = [
            [label, *map(str, point.values.values())]
            + [score.text(point.scores[score.name]) for score in self.scores]
            + first.cells(self.gain(point))
            for label, point in self._best.items()
        ]
        corner = f"best {first.name} at" if self.has_grid else "damage"
        header = [corner, *(axis.title for axis in self.axes), *names, *first.gain_header]
        return Table(header, lines, [*self._on_gains(), *self._on_the_grid()])

    def latex(self) -> str:
        """The references, and the best point under its values."""
        blocks = {}
        for label, best in self._best.items():
            points = {run: own[label] for run, own in self._marks.items()}
            if values := ", ".join(f"{name}={value}" for name, value in best.values.items()):
                points[values] = best
            blocks[label] = [
                Entry(run, point.scores, None if run == self.baseline else self.gain(point))
                for run, point in points.items()
            ]
        return paper_table(self.scores, blocks, {"rate saving": self._rate_savings()})

    def _on_gains(self) -> list[str]:
        base = next(iter(self._marks[self.baseline].values()))
        remarks = [interval_remark(self.baseline, self.gain(base).images)]
        if savings := self._rate_savings():
            remarks.append(saving_remark(self.scores[0].name, savings))
        if older := sum(self.gain(point).wins is None for point in self.points):
            remarks.append(
                f"{older} stored points hold only means, and so have no intervals; to score them "
                "anew, remove the folder points."
            )
        if failed := self._failed():
            remarks.append(f"There is a NaN at {len(failed)} points, which rank last.")
        return remarks

    def _on_the_grid(self) -> list[str]:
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
        if labels := [label for label, point in self._best.items() if self.merit(point) <= 0]:
            remarks.append(f"No point is better than {self.baseline} at {', '.join(labels)}.")
        return remarks


def _with_nan(point: Point) -> set[int]:
    """The places of the images that gave a NaN."""
    return {n for own in point.images.values() for n, value in enumerate(own) if math.isnan(value)}
