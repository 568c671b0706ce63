"""An evaluation's measurements as rows, charts and a table."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdeblock.experiments.evaluate import Evaluation, Measurement, means
from torchdeblock.experiments.variants import GIVEN, PLAIN, Variant
from torchdeblock.layer.values import named_units
from torchdeblock.reports.charts import NO_FILTER, Chart, by_axis, grouped, panels
from torchdeblock.reports.plots import literal, sheet
from torchdeblock.reports.scores import UNITS, formatted, gain, gain_name, with_unit
from torchdeblock.reports.shown import Table

_MOST_PANELS = 12


class Comparison:
    def __init__(self, evaluation: Evaluation, measurements: Sequence[Measurement]) -> None:
        self.measurements, self.means = measurements, means(measurements)
        self.damages, self.metrics = evaluation.cases.damages, evaluation.scorer.names
        self._values = evaluation.values
        self._units = {key: named_units(model) for key, model in evaluation.models.items()}
        self._plain = {
            (row.dataset, row.file, row.damage): row.scores
            for row in (*measurements, *self.means)
            if row.variant == PLAIN
        }
        #: Whether there is only one filter, so that its presets' names tell the runs apart.
        self.single = len({variant.filter for variant in evaluation.models}) == 1

    def rows(self, by_file: bool) -> list[dict[str, Any]]:
        return [self._record(row) for row in (self.measurements if by_file else self.means)]

    def figure(self) -> Figure:
        """Each gain over no filter against quality, and the parameters of a single filter."""
        charts = [chart for name in self.metrics for chart in self.gain_charts(name)]
        parameters = self.parameter_charts() if self.single else []
        title = self.means[1].variant.filter if self.single else ""
        if len(charts) + len(parameters) <= _MOST_PANELS:
            charts += parameters
        runs = charts[0].lines
        if len(by_axis(self.damages)[0]) == len(self.damages) > 1 or len(runs) <= 5:
            return sheet(panels(self.damages, charts), title)
        return self.bars([chart for chart in charts if NO_FILTER in chart.lines])

    def bars(self, charts: Sequence[Chart]) -> Figure:
        """Gains as bars, which tell many filters apart better than colours do."""
        count = len(charts[0].lines) - 1
        size = 5.5, 1.2 + count * (0.12 + 0.09 * len(self.damages))
        return sheet([partial(_draw_bars, chart=chart) for chart in charts], columns=3, size=size)

    def run_of(self, variant: Variant) -> str:
        """A variant's name in TensorBoard and in legends."""
        by_preset = self.single and variant != PLAIN and variant.preset != GIVEN
        return variant.preset if by_preset else variant.label

    def gain(self, row: Measurement, name: str) -> float:
        return gain(name, row.scores[name], self._plain[row.dataset, row.file, row.damage][name])

    def gain_charts(self, name: str) -> list[Chart]:
        """One for each set. Only those of the first score have a capital, and so come first."""
        title = gain_name(name) if name == self.metrics[0] else f"gain in {name}"
        return self._charts(title, name, partial(self.gain, name=name))

    def score_charts(self, name: str) -> list[Chart]:
        return self._charts(name, name, lambda row: row.scores[name])

    def parameter_charts(self) -> list[Chart]:
        """Filters share a chart where a parameter has the same name and unit."""
        lines: dict[tuple[str, str], dict[str, dict[str, float]]] = defaultdict(dict)
        for variant, table in self._values.items():
            for label, values in table.items():
                for name, value in values.items():
                    own = lines[name, self._units[variant].get(name, "")]
                    own.setdefault(self.run_of(variant), {})[label] = value
        return [Chart(*key, own) for key, own in lines.items()]

    def _charts(self, title: str, name: str, value: Callable[[Measurement], float]) -> list[Chart]:
        sets, charts = grouped(self.means, lambda row: row.dataset), []
        for dataset, rows in sets.items():
            lines = {
                self.run_of(variant): {row.damage: value(row) for row in own}
                for variant, own in grouped(rows, lambda row: row.variant).items()
            }
            where = f"{title.removesuffix(' over no filter')} on {dataset}"
            charts.append(Chart(where if len(sets) > 1 else title, UNITS.get(name, ""), lines))
        return charts

    def _record(self, row: Measurement) -> dict[str, Any]:
        damage = next(damage for damage in self.damages if damage.label == row.damage)
        return {
            "set": row.dataset,
            **({"file": row.file} if row.file else {"files": row.count}),
            **row.variant._asdict(),
            **damage.columns(),
            "bpp": row.bpp,
            **row.scores,
            "gain": self.gain(row, self.metrics[0]),
            "ms_per_megapixel": round(row.ms_per_megapixel, 1),
        }

    def table(self) -> Table:
        first, lines = self.metrics[0], []
        for row in self.means:
            rate = "" if row.bpp is None else f"{row.bpp:.3f}"
            scores = (formatted(name, value) for name, value in row.scores.items())
            own = [formatted(first, self.gain(row, first), "+"), f"{row.ms_per_megapixel:.0f}"]
            lines.append([row.dataset, *row.variant, row.damage, rate, *scores])
            lines[-1] += ["", ""] if row.variant == PLAIN else own
        gained = with_unit(f"{first} gain", first)
        return Table(
            ["set", "filter", "preset", "damage", "bpp", *self.metrics, gained, "ms/MP"],
            lines,
            self._remarks(),
        )

    def _remarks(self) -> list[str]:
        """Name the filters that left a damage as it was, and so scored exactly as no filter."""
        idle = [
            rows[0]
            for rows in grouped(self.means, lambda row: (row.variant.filter, row.damage)).values()
            if rows[0].variant != PLAIN
            if all(row.scores == self._plain[row.dataset, "", row.damage] for row in rows)
        ]
        return [
            f"Under {label}, these changed nothing: {', '.join(r.variant.filter for r in rows)}."
            for label, rows in grouped(idle, lambda row: row.damage).items()
        ]


def _draw_bars(axes: Axes, chart: Chart) -> None:
    runs, labels = [run for run in chart.lines if run != NO_FILTER], chart.lines[NO_FILTER]
    thickness = 0.8 / len(labels)
    for number, label in enumerate(labels):
        places = np.arange(len(runs)) - 0.4 + thickness * (number + 0.5)
        axes.barh(
            places, [chart.lines[run][label] for run in runs], thickness, label=literal(label)
        )
    axes.set_yticks(range(len(runs)), [*map(literal, runs)])
    axes.set(title=literal(chart.name), xlabel=chart.unit, ylim=(len(runs) - 0.5, -0.5))
    axes.axvline(0, color="black", linewidth=0.8)
