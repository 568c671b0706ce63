"""What TensorBoard shows of a result, laid out for its default settings.

TensorBoard sorts groups and cards by name and opens the first two groups, so groups are numbered.
It draws nothing for a single point, and smooths over points and not over steps. It gives
out its seven colours in turn, in the order in which the runs began.
"""

import itertools
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from torchdeblock.data.damage import Condition
from torchdeblock.reports.charts import (
    Chart,
    Lines,
    by_axis,
    gain_chart,
    grouped,
    main_and_minor,
    panels,
)
from torchdeblock.reports.events import EVENT_FILES, Run
from torchdeblock.reports.plots import CARD, CARD_DPI, render, sheet

#: With more runs than this, the Scalars tab starts with all of them hidden.
MOST_RUNS = 40
COLOURS = 7
RESULT, PICTURES, SCORES, MORE_PARAMETERS = (
    "0 result",
    "2 pictures",
    "4 scores",
    "5 more parameters",
)
WORST = "worst image"

# The bracket sorts last among the charts, but first among HParams' metrics, of which five show.
_FINAL = "(final)"
_SUFFIX = ".result"
_IN_PERCENT = ("multiplier", "scale", "bpp")
_MOST_POINTS = 200
# A point between measured ones follows when a line has gone this fraction of the chart's height
# or width. More of them would push the steep ends among the 5% that TensorBoard cuts off.
_RISE, _RUN = 0.02, 0.1
# A card has room for some 27 letters.
_SHORT_UNITS = {"gray levels": "levels", "pixels": "px"}


class Board:
    """The runs below one folder. They appear on :meth:`save`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._runs: dict[str, Run] = {}
        self._began = time.time()

    def rank(self, runs: Sequence[str]) -> None:
        """Begin these runs in this order, so that the first seven have a colour each."""
        for name in runs:
            self._run(name)

    def charts(
        self, places: Sequence[Condition], charts: Sequence[Chart], group: str = "1"
    ) -> None:
        """Each chart against each axis. A condition that shares no axis gets level lines."""
        for same, chart in itertools.product(by_axis(places), charts):
            for card, lines in self._cards(chart).items():
                tag = f"{group} {_where(same)}/{card}"
                if len(same) > 1:
                    self._curves(tag, lines, same)
                    continue
                for name, line in lines.items():
                    if (label := same[0].label) in line:
                        self._level(name, tag, line[label])

    def intervals(self, run: str, places: Sequence[Condition], chart: Chart, on: str = "") -> None:
        """TensorBoard's own charts have no error bars, so a plot stands beside the first one.

        It shows the runs that were begun first, which a card has room for.
        """
        runs = [name for name in self._runs if name in chart.gains][:COLOURS]
        if not any(gain.low < gain.high for name in runs for gain in chart.gains[name].values()):
            return
        shown = gain_chart(chart.name, chart.unit, {name: chart.gains[name] for name in runs})
        picture = render(sheet(panels(places, [shown]), size=CARD), CARD_DPI)
        group = min(f"1 {_where(same)}" for same in by_axis(places))
        self.picture(run, f"Gain with 95% intervals{on}", picture, group=group)

    def parameters(self, places: Sequence[Condition], charts: Sequence[Chart]) -> None:
        """The main ones go into the first group."""
        main, minor = main_and_minor(charts)
        self.charts(places, main)
        self.charts(places, minor, MORE_PARAMETERS)

    def picture(
        self, run: str, name: str, picture: Tensor, step: int = 0, group: str = PICTURES
    ) -> None:
        self._run(run).picture(f"{group}/{name}", picture, step)

    def row(self, run: str, columns: Mapping[str, object], results: Mapping[str, float]) -> None:
        """Give a run its row in HParams."""
        self._run(run).hparams(columns)
        for name, value in results.items():
            self._level(run, f"{_FINAL}/{name}", value)

    def save(self) -> None:
        for run in self._runs.values():
            run.flush()

    def clear(self, run: str) -> None:
        """Remove what a board saved before in a run that now goes on."""
        for stale in (self.folder / run).glob(f"{EVENT_FILES}*{_SUFFIX}"):
            stale.unlink()

    def _run(self, name: str) -> Run:
        if name not in self._runs:
            taken = {run.path.parent.name.casefold() for run in self._runs.values()}
            safe = re.sub(r"[^\w.,=+() -]+", "_", name)[:100].strip(". ") or "run"
            choices = itertools.chain([safe], (f"{safe}-{n}" for n in itertools.count(2)))
            free = next(choice for choice in choices if choice.casefold() not in taken)
            began = self._began + len(self._runs) / 1000
            self._runs[name] = Run(self.folder / free, _SUFFIX, began)
        return self._runs[name]

    def _cards(self, chart: Chart) -> dict[str, Lines]:
        """A chart in which two runs would have one colour is dealt out over several cards."""
        self.rank([*chart.lines])
        places = {run: n for n, run in enumerate(self._runs) if run in chart.lines}
        if len({place % COLOURS for place in places.values()}) == len(places):
            return {_card(chart): chart.lines}
        parts = grouped(places, lambda run: places[run] // COLOURS).values()
        return {
            f"{_card(chart)} {number} of {len(parts)}": {run: chart.lines[run] for run in runs}
            for number, runs in enumerate(parts, start=1)
        }

    def _level(self, run: str, tag: str, value: float) -> None:
        for step in (0, 1):
            self._run(run).scalar(tag, value, step)

    def _curves(self, tag: str, by_label: Lines, places: Sequence[Condition]) -> None:
        axis, scale = places[0].axis, _scale(places)
        measured = ", ".join(f"{place.value:g}" for place in places)
        note = f"The step is the {axis}. Measured at {measured}, with straight lines between."
        lines = {
            run: {round(p.value * scale): line[p.label] for p in places if p.label in line}
            for run, line in by_label.items()
        }
        values = [value for line in lines.values() for value in line.values()]
        for run, known in lines.items():
            if len(known) > 1:
                for number, (step, value) in enumerate(_filled(known, np.ptp(values)).items()):
                    self._run(run).scalar(tag, value, step, "" if number else note)


def _scale(places: Sequence[Condition]) -> int:
    return 100 if places[0].axis in _IN_PERCENT or any(p.value % 1 for p in places) else 1


def _where(places: Sequence[Condition]) -> str:
    """The end of a group's name, for conditions that share an axis."""
    if len(places) == 1:
        return f"at {places[0].label}"
    return f"against {places[0].axis}{' ×100' * (_scale(places) > 1)}"


def _filled(known: Mapping[int, float], height: float) -> dict[int, float]:
    """Smoothing would bend a few far points out of shape, so the lines between get points."""
    first, last = min(known), max(known)
    steps = sorted({*known, *range(first, last, 1 + (last - first) // _MOST_POINTS)})
    points, before = {first: known[first]}, first
    for step, value in zip(steps, np.interp(steps, [*known], [*known.values()]), strict=True):
        far = abs(value - points[before]) > _RISE * height or step - before >= _RUN * (last - first)
        if far or step in known:
            points[before := step] = value
    return points


def columns_of(charts: Sequence[Chart], run: str, filter: str) -> dict[str, object]:
    """A run's values as columns for HParams, where all filters in a folder meet in one table."""
    return {
        f"{label} {filter}: {_card(chart)}": float(f"{value:.4g}")
        for chart in charts
        for label, value in chart.lines.get(run, {}).items()
    }


def _card(chart: Chart) -> str:
    """Capitals sort first, so the order is "Gain", "Luma", and then "chroma"."""
    name, _, plane = chart.name.rpartition("/")
    prefix = {"luma": "Luma", "chroma": "chroma"}.get(plane)
    title = f"{prefix} {name}" if name and prefix else chart.name
    return f"{title} ({_SHORT_UNITS.get(chart.unit, chart.unit)})" if chart.unit else title
