"""What a fit found, as the closing table and as charts against the damage."""

import math
from collections.abc import Callable, Iterable, Mapping

from matplotlib.figure import Figure

from torchdeblock.reports.bjontegaard import saving_remark
from torchdeblock.reports.charts import (
    BAND,
    HANDCRAFTED,
    NO_FILTER,
    TUNED,
    Chart,
    gain_chart,
    main_and_minor,
    panels,
)
from torchdeblock.reports.intervals import Gain
from torchdeblock.reports.paper import Entry, paper_table
from torchdeblock.reports.plots import sheet
from torchdeblock.reports.scores import METRICS, PSNR
from torchdeblock.reports.shown import Table
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.validation import means
from torchdeblock.tuning.verdict import (
    aim_of,
    baseline_of,
    gains,
    leads,
    rate_savings,
    runs_of,
    verdict,
    worst_image,
)

# A change of PSNR that is smaller than this rounds to nothing.
_NOTICEABLE_DB = 0.005
_MOST_PANELS = 36


def charts_of(outcome: Outcome) -> list[Chart]:
    """The gain, and then each parameter."""
    runs = runs_of(outcome)
    gained = {run: gains(result, outcome.handcrafted) for run, result in runs.items()}
    baseline = baseline_of(outcome.handcrafted).name
    gained.setdefault(baseline, dict.fromkeys(gained[TUNED], Gain(0.0)))
    gain, charts = gain_chart(outcome.tuned.marked(PSNR.gain_name(baseline)), PSNR.unit, gained), []
    for name in _names(outcome.tuned.values):
        lines = {run: _line(result.values, name) for run, result in runs.items()}
        band = {label: row[name] for label, row in outcome.ranges.items() if name in row}
        charts.append(Chart(name, outcome.units.get(name, ""), lines, band))
    main, minor = main_and_minor(charts)
    return [gain, *main, *minor]


def score_charts(outcome: Outcome) -> list[Chart]:
    tables = {run: result.scores for run, result in runs_of(outcome).items()}
    tables |= {NO_FILTER: outcome.tuned.plain} if outcome.tuned.plain else {}
    return [
        Chart(
            outcome.tuned.marked(name),
            METRICS[name].unit,
            {run: _line(rows, name) for run, rows in tables.items()},
        )
        for name in _names(outcome.tuned.scores)
    ]


def summary_figure(outcome: Outcome) -> Figure:
    _, *parameters = charts = charts_of(outcome)
    drawn = panels(outcome.conditions, charts[:_MOST_PANELS])
    title = f"{outcome.name} after {outcome.steps} steps"
    title += "" if outcome.improved else ": tuning improved nothing"
    if len(charts) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS - 1} of {len(parameters)} parameters)"
    # Each chroma parameter stands below its luma one, where a row can hold them all.
    pairs = sum(chart.name.endswith("/chroma") for chart in parameters)
    if 0 < 2 * pairs == len(parameters) <= 8:
        drawn.insert(pairs + 1, *panels(outcome.conditions, score_charts(outcome)[:1]))
        return sheet(drawn, title, pairs + 1)
    return sheet(drawn, title, math.ceil(math.sqrt(len(drawn))) if len(drawn) > 16 else None)


def closing_table(outcome: Outcome) -> Table:
    """Handcrafted against tuned under each condition: the parameters, the scores and the gain."""
    labels = [condition.label for condition in outcome.conditions]
    gain, *parameters = charts_of(outcome)

    def change(chart: Chart, form: Callable[[float], str]) -> list[str]:
        both = chart.lines[HANDCRAFTED], chart.lines[TUNED]
        return [" -> ".join(form(line[c]) for line in both if c in line) for c in labels]

    lines = []
    for chart in parameters:
        lines.append([chart.name, chart.unit, *change(chart, _three_digits)])
        if chart.band:
            lines.append([f"  {BAND}", "", *(_span(chart.band.get(label)) for label in labels)])
    for name, chart in zip(_names(outcome.tuned.scores), score_charts(outcome), strict=True):
        score = METRICS[name].text
        if plain := chart.lines.get(NO_FILTER):
            entries = (score(plain[label]) for label in labels)
            lines.append([f"{chart.name}, {NO_FILTER}", chart.unit, *entries])
        lines.append([chart.name, chart.unit, *change(chart, score)])
    lines.append([gain.name.lower(), "dB", *change(gain, lambda x: PSNR.text(x, "+"))])
    for run, own in gain.gains.items():
        if run != baseline_of(outcome.handcrafted).name:
            entries = (f"{PSNR.interval(own[c])} ({own[c].tally})".strip() for c in labels)
            lines.append([f"  {run}: 95% interval (wins)", "", *entries])
    aim, ahead = aim_of(outcome), leads(outcome).values()
    title = outcome.tuned.marked(f"{TUNED}'s lead in {aim.name}")
    lines.append([title, aim.unit, *(aim.text(g.mean, "+") for g in ahead)])
    entries = (f"{aim.interval(lead)} ({lead.tally})".strip() for lead in ahead)
    lines.append(["  95% interval (wins)", "", *entries])
    return Table([f"{HANDCRAFTED} -> {TUNED}", "unit", *labels], lines, _remarks(outcome, gain))


def latex_table(outcome: Outcome) -> str:
    """No filter, any other baseline, handcrafted and tuned under each condition."""
    baseline, gained = baseline_of(outcome.handcrafted), charts_of(outcome)[0].gains
    tables = {NO_FILTER: outcome.tuned.plain} if outcome.tuned.plain else {}
    tables[baseline.name] = {label: means(row) for label, row in baseline.each.items()}
    tables |= {run: result.scores for run, result in runs_of(outcome).items()}
    gained = {run: own for run, own in gained.items() if run != baseline.name}
    blocks = {
        outcome.tuned.marked(label): [
            Entry(run, own[label], gained.get(run, {}).get(label)) for run, own in tables.items()
        ]
        for label in outcome.tuned.scores
    }
    scores = [METRICS[name] for name in _names(outcome.tuned.scores)]
    return paper_table(scores, blocks, {"rate saving": rate_savings(outcome)})


def _remarks(outcome: Outcome, gain: Chart) -> list[str]:
    before, after = gain.lines[HANDCRAFTED], gain.lines[TUNED]
    remarks = [verdict(outcome)]
    if (found := worst_image(outcome, TUNED)) and not outcome.tuned.with_nan:
        label, worst = found
        where = PSNR.caption(worst.name, label, worst.gain.mean)
        remarks.append(f"Tuned gains least over {NO_FILTER} on {where}.")
    if estimate := outcome.tuned.estimate:
        remarks.append(f"There are no originals, so scores are estimated by {estimate.method}.")
        remarks += [f"Take care: {doubt}." for doubt in estimate.doubts]
    if savings := rate_savings(outcome):
        remarks.append(saving_remark(PSNR.name, savings))
    if outcome.tuned.with_nan:
        return remarks
    if not outcome.improved:
        remarks.append(
            "Tuning improved nothing: no step beat the start on the validation images, so its "
            "values are kept. Try more --steps or a lower --lr."
        )
    elif all(abs(after[label] - before[label]) < _NOTICEABLE_DB for label in after):
        remarks.append(f"Tuning improved next to nothing: PSNR moved by under {_NOTICEABLE_DB} dB.")
    worse = [label for label, value in after.items() if value <= -_NOTICEABLE_DB]
    if worse and outcome.tuned.plain:
        baseline = baseline_of(outcome.handcrafted).name
        remarks.append(f"The result has a lower PSNR than {baseline} at {', '.join(worse)}.")
    return remarks


def _names(table: Mapping[str, Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for row in table.values() for name in row))


def _line(table: Mapping[str, Mapping[str, float]], name: str) -> dict[str, float]:
    return {label: row[name] for label, row in table.items() if name in row}


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if 999 < abs(value) < 1e6 else f"{value:z.3g}"


def _span(ends: tuple[float, float] | None) -> str:
    if ends is None:
        return ""
    low, high = map(_three_digits, ends)
    if math.isinf(ends[1]):
        return "-inf to inf" if math.isinf(ends[0]) else f"{low} or more"
    return f"{high} or less" if math.isinf(ends[0]) else f"{low} to {high}"
