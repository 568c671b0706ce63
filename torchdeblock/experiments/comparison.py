"""An evaluation's measurements as rows, charts and a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdeblock.experiments.evaluate import Evaluation, Measurement, means
from torchdeblock.experiments.scoring import has_nan
from torchdeblock.experiments.variants import GIVEN, PLAIN, Variant
from torchdeblock.layer.values import named_units
from torchdeblock.reports.bjontegaard import rate_curve, saving_along, saving_remark
from torchdeblock.reports.charts import (
    Chart,
    by_axis,
    draw_intervals,
    gain_chart,
    grouped,
    panels,
)
from torchdeblock.reports.intervals import Gain, interval_remark
from torchdeblock.reports.paper import Entry, paper_table
from torchdeblock.reports.plots import literal, sheet
from torchdeblock.reports.scores import Score
from torchdeblock.reports.shown import Table

_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++++")
_MOST_PANELS = 12


class Comparison:
    def __init__(self, evaluation: Evaluation, measurements: Sequence[Measurement]) -> None:
        self.measurements, self.means = measurements, means(measurements)
        self.damages, self.scores = evaluation.cases.damages, evaluation.scorer.scores
        self.baseline = evaluation.baseline
        self.sets = grouped(self.means, lambda row: row.dataset)
        self._values = evaluation.values
        self._units = {
            key: named_units(model, evaluation.cases.level)
            for key, model in evaluation.models.items()
        }
        self._files = grouped(measurements, lambda row: (row.dataset, row.variant, row.damage))
        self._scores = {
            (row.dataset, row.number, row.variant, row.damage): row.scores
            for row in (*measurements, *self.means)
        }
        #: Whether there is only one filter, so that its presets' names tell the runs apart.
        self.single = len({variant.filter for variant in evaluation.variants[1:]}) == 1
        #: The baseline's run.
        self.over = self.run_of(self.baseline)
        self._savings = {name: self._rate_savings(rows) for name, rows in self.sets.items()}

    def rows(self, by_file: bool) -> list[dict[str, Any]]:
        return [self._record(row) for row in (self.measurements if by_file else self.means)]

    def figure(self) -> Figure:
        """Each gain against quality, and the parameters of a single filter."""
        gains = [chart for score in self.scores for chart in self.gain_charts(score)]
        name = self.means[1].variant.filter if self.single else ""
        parameters = self.parameter_charts(name)
        charts = gains + parameters if len(gains) + len(parameters) <= _MOST_PANELS else gains
        if len(by_axis(self.damages)[0]) == len(self.damages) > 1 or len(gains[0].lines) <= 5:
            return sheet(panels(self.damages, charts), name)
        return self.bars(gains)

    def bars(self, charts: Sequence[Chart]) -> Figure:
        """Gains as bars, which tell many filters apart better than colours do."""
        count = len(charts[0].lines) - 1
        size = 5.5, 1.2 + count * (0.12 + 0.09 * len(self.damages))
        bars = [partial(_draw_bars, chart=chart, baseline=self.over) for chart in charts]
        return sheet(bars, columns=3, size=size)

    def run_of(self, variant: Variant) -> str:
        """A variant's name in TensorBoard and in legends."""
        by_preset = self.single and variant != PLAIN and variant.preset != GIVEN
        return variant.preset if by_preset else variant.label

    def gain(self, row: Measurement, score: Score | None = None) -> Gain:
        """Over the baseline, on one file or a set. Without a score, in the first."""
        score = score or self.scores[0]
        files = [row] if row.file else self._files[row.dataset, row.variant, row.damage]
        base = [self._beside(file, self.baseline)[score.name] for file in files]
        return score.paired([file.scores[score.name] for file in files], base)

    def worst(self) -> dict[Variant, Measurement]:
        """For each variant but the baseline, the file and damage with its lowest gain."""
        rows = grouped(self.measurements, lambda row: row.variant)
        del rows[self.baseline]
        return {key: min(own, key=lambda row: self.gain(row).merit) for key, own in rows.items()}

    def best_first(self) -> list[str]:
        """The baseline's run, and then the others by their gains."""
        runs = grouped(self.means, lambda row: self.run_of(row.variant))
        totals = {run: sum(self.gain(row).merit for row in own) for run, own in runs.items()}
        return sorted(runs, key=lambda run: (run != self.over, -totals[run]))

    def gain_charts(self, score: Score) -> list[Chart]:
        """One for each set. Only those of the first score have a capital, and so come first."""
        title = score.gain_name(self.over)
        if score != self.scores[0]:
            title = f"gain in {score.name}" + f" over {self.over}" * (self.baseline != PLAIN)
        charts = []
        for dataset, runs in self._by_run().items():
            gains = {
                run: {row.damage: self.gain(row, score) for row in own} for run, own in runs.items()
            }
            charts.append(gain_chart(self._on(title, dataset), score.unit, gains))
        return charts

    def score_charts(self, score: Score) -> list[Chart]:
        return [
            Chart(self._on(score.name, dataset), score.unit, _lines(runs, score))
            for dataset, runs in self._by_run().items()
        ]

    def parameter_charts(self, filter: str) -> list[Chart]:
        """One filter's. Another's parameter of the same name may mean something else."""
        lines: dict[tuple[str, str], dict[str, dict[str, float]]] = {}
        for variant in (variant for variant in self._values if variant.filter == filter):
            for label, values in self._values[variant].items():
                for name, value in values.items():
                    own = lines.setdefault((name, self._units[variant].get(name, "")), {})
                    own.setdefault(self.run_of(variant), {})[label] = value
        return [Chart(*key, own) for key, own in lines.items()]

    def _by_run(self) -> dict[str, dict[str, list[Measurement]]]:
        """The means by set and run."""
        return {
            dataset: grouped(rows, lambda row: self.run_of(row.variant))
            for dataset, rows in self.sets.items()
        }

    def _on(self, title: str, dataset: str) -> str:
        several = len(self.sets) > 1
        return f"{title.removesuffix(' over no filter')} on {dataset}" if several else title

    def _beside(self, row: Measurement, variant: Variant) -> dict[str, float]:
        """Another variant's scores in a row's place."""
        return self._scores[row.dataset, row.number, variant, row.damage]

    def _rate_savings(self, rows: Sequence[Measurement]) -> dict[str, float]:
        """By label, for one set's means. There are none without enough bit rates."""
        if not (curve := rate_curve(self.damages, {r.damage: r.bpp for r in rows if r.bpp})):
            return {}
        lines = _lines(grouped(rows, lambda row: row.variant.label), self.scores[0])
        base = lines.pop(self.baseline.label)
        return {label: saving_along(curve, line, base) for label, line in lines.items()}

    def _record(self, row: Measurement) -> dict[str, Any]:
        damage = next(damage for damage in self.damages if damage.label == row.damage)
        gain, speed, savings = self.gain(row), row.ms_per_megapixel, self._savings[row.dataset]
        gained = {"gain": gain.mean} if row.file else gain.columns()
        if savings and not row.file:
            gained["rate_saving"] = savings.get(row.variant.label, 0.0)
        return {
            "set": row.dataset,
            **({"file": row.file} if row.file else {"files": row.count}),
            **row.variant._asdict(),
            **damage.columns(),
            "bpp": row.bpp,
            **row.scores,
            **gained,
            "ms_per_megapixel": speed and round(speed, 1),
        }

    def table(self) -> Table:
        first, lines = self.scores[0], []
        for row in self.means:
            rate = "" if row.bpp is None else f"{row.bpp:.3f}"
            scores = (score.text(row.scores[score.name]) for score in self.scores)
            gained = ["", "", ""] if row.variant == self.baseline else first.cells(self.gain(row))
            speed = f"{row.ms_per_megapixel:.0f}" if row.ms_per_megapixel else ""
            lines.append([row.dataset, *row.variant, row.damage, rate, *scores, *gained, speed])
        names = [score.name for score in self.scores]
        header = ["set", "filter", "preset", "damage", "bpp", *names, *first.gain_header, "ms/MP"]
        return Table(header, lines, self._remarks())

    def latex(self) -> str:
        blocks = {
            self._on(label, dataset): [
                Entry(
                    row.variant.label,
                    row.scores,
                    None if row.variant == self.baseline else self.gain(row),
                )
                for row in own
            ]
            for dataset, rows in self.sets.items()
            for label, own in grouped(rows, lambda row: row.damage).items()
        }
        savings = {self._on("rate saving", name): own for name, own in self._savings.items()}
        return paper_table(self.scores, blocks, savings)

    def _remarks(self) -> list[str]:
        remarks = [interval_remark(self.baseline.label, min(row.count for row in self.means))]
        remarks += [
            saving_remark(self._on(self.scores[0].name, dataset), savings)
            for dataset, savings in self._savings.items()
            if savings
        ]
        failed = (row for row in self.measurements if has_nan(row.scores))
        for label, rows in grouped(failed, lambda row: row.variant.label).items():
            first, *others = dict.fromkeys(row.file for row in rows)
            more = f" and {len(others)} more" if others else ""
            remarks.append(f"There is a NaN for {label} on {first}{more}.")
        return remarks + self._idle()

    def _idle(self) -> list[str]:
        """Name the filters that left a damage as it was, and so scored exactly as no filter."""
        idle = [
            rows[0]
            for rows in grouped(self.means, lambda row: (row.variant.filter, row.damage)).values()
            if rows[0].variant != PLAIN
            if all(row.scores == self._beside(row, PLAIN) for row in rows)
        ]
        return [
            f"Under {label}, these changed nothing: {', '.join(r.variant.filter for r in rows)}."
            for label, rows in grouped(idle, lambda row: row.damage).items()
        ]


def _lines(runs: Mapping[str, Sequence[Measurement]], score: Score) -> dict[str, dict[str, float]]:
    return {run: {row.damage: row.scores[score.name] for row in own} for run, own in runs.items()}


def _draw_bars(axes: Axes, chart: Chart, baseline: str) -> None:
    runs, labels = [run for run in chart.gains if run != baseline], chart.gains[baseline]
    thickness = 0.8 / len(labels)
    for number, label in enumerate(labels):
        places = np.arange(len(runs)) - 0.4 + thickness * (number + 0.5)
        gains = [chart.gains[run][label] for run in runs]
        style: dict[str, Any] = {"hatch": _HATCHES[number % len(_HATCHES)], "edgecolor": "white"}
        axes.barh(places, [gain.mean for gain in gains], thickness, label=literal(label), **style)
        draw_intervals(axes, places, gains, "black", upright=False)
    axes.set_yticks(range(len(runs)), [*map(literal, runs)])
    axes.set(title=literal(chart.name), xlabel=chart.unit, ylim=(len(runs) - 0.5, -0.5))
    axes.axvline(0, color="black", linewidth=0.8)
