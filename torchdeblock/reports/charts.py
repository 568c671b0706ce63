"""Quantities against the damage, such as a gain against quality, and how they are drawn."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from torchdeblock.data.damage import Condition
from torchdeblock.reports.intervals import Gain
from torchdeblock.reports.plots import Panel, literal

Item = TypeVar("Item")
Key = TypeVar("Key")
#: For each run, the value under each condition's label.
Lines = Mapping[str, Mapping[str, float]]

NO_FILTER, HANDCRAFTED, TUNED = "no filter", "handcrafted", "tuned"
BAND = "within 0.01 dB"

_STYLES: dict[str, dict[str, Any]] = {
    NO_FILTER: {"color": "black", "linestyle": ":", "marker": "", "linewidth": 1},
    HANDCRAFTED: {"color": "#5f6b7a", "linestyle": "--", "markerfacecolor": "white"},
    TUNED: {"color": "C0"},
}
# Marks and dashes tell lines apart where colours are printed in gray.
_MARKERS, _DASHES = "os^DvPX<>h*pdH", ("-", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MOST_TICKS = 8
# As a fraction of the axis.
_ROOM_FOR_BARS = 0.05
_ON_A_SCREEN = 5
# An axis spans at least this fraction of its values, so that no change looks larger than it is.
_LEAST_SPAN = 0.02


@dataclass(frozen=True)
class Chart:
    """One quantity.

    Attributes:
        band: by label, the range around the tuned value that scores as well.
        gains: where the lines are gains, the same with their intervals.
    """

    name: str
    unit: str
    lines: Lines
    band: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    gains: Mapping[str, Mapping[str, Gain]] = field(default_factory=dict)


def gain_chart(name: str, unit: str, gains: Mapping[str, Mapping[str, Gain]]) -> Chart:
    lines = {run: {label: gain.mean for label, gain in own.items()} for run, own in gains.items()}
    return Chart(name, unit, lines, gains=gains)


def main_and_minor(parameters: Sequence[Chart]) -> tuple[list[Chart], list[Chart]]:
    """Of more than fit on a screen, arrays' means and the projection's parameters come later."""
    minor = [c for c in parameters if ".mean" in c.name or "projection." in c.name]
    if len(parameters) <= _ON_A_SCREEN or len(minor) == len(parameters):
        return list(parameters), []
    return [chart for chart in parameters if chart not in minor], minor


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items that have the same key, in the order that they came in."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_axis(places: Sequence[Condition]) -> list[list[Condition]]:
    """The conditions that share an axis, in its order, and each other one by itself."""
    groups = grouped(places, lambda place: (place.axis, "" if place.axis else place.label))
    return [sorted(same, key=lambda place: place.value) for same in groups.values()]


def line_style(number: int) -> dict[str, Any]:
    """One of many that differ in colour, and also without it."""
    marker, dashes = _MARKERS[number % len(_MARKERS)], _DASHES[number % len(_DASHES)]
    return {"color": f"C{number % 10}", "marker": marker, "linestyle": dashes}


def styles_for(runs: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A colour and a mark for each filter. Its handcrafted values get dashes and hollow marks."""
    styles, colours = {}, dict[str, int]()
    for run in runs:
        if run in _STYLES:
            styles[run] = {"marker": "o"} | _STYLES[run]
            continue
        family = run.removesuffix(f" {HANDCRAFTED}").removesuffix(f" {TUNED}")
        number = colours.setdefault(family, len(colours) + (TUNED in runs))
        styles[run] = line_style(number)
        if run.endswith(f" {HANDCRAFTED}"):
            styles[run] |= _STYLES[HANDCRAFTED] | {"color": styles[run]["color"]}
    return styles


def panels(places: Sequence[Condition], charts: Sequence[Chart]) -> list[Panel]:
    """The charts for a sheet, with one style for each run."""
    styles = styles_for(list(dict.fromkeys(run for chart in charts for run in chart.lines)))
    return [partial(_draw, places=places, chart=chart, styles=styles) for chart in charts]


def _draw(
    axes: Axes, places: Sequence[Condition], chart: Chart, styles: Mapping[str, Mapping[str, Any]]
) -> None:
    ordered, *others = by_axis(places)
    along_axis = not others and len(ordered) > 1
    places = ordered if along_axis else places
    x = np.array([p.value for p in places] if along_axis else range(len(places)), dtype=float)
    runs = [run for run in chart.lines if run != NO_FILTER]
    # Unrelated conditions get no line between them, and their runs stand side by side. So do
    # error bars, which would hide each other.
    room = 0.6 if not along_axis else _ROOM_FOR_BARS * np.ptp(x) if _has_bars(chart) else 0
    shifts = {run: room * ((n + 0.5) / len(runs) - 0.5) for n, run in enumerate(runs)}
    for run, line in chart.lines.items():
        y, style = [line.get(place.label, math.nan) for place in places], dict(styles[run])
        if run == NO_FILTER and not along_axis:
            axes.plot([-0.5, *x, x[-1] + 0.5], [y[0], *y, y[-1]], label=run, **style)
        else:
            style |= {"markersize": 4} if along_axis else {"linestyle": "", "markersize": 7}
            axes.plot(x + shifts.get(run, 0), y, label=literal(run), **style)
            gains = chart.gains.get(run, {})
            own = [gains.get(place.label, Gain(math.nan)) for place in places]
            draw_intervals(axes, x + shifts.get(run, 0), own, style["color"])
    bottom, top = axes.get_ylim()
    if (missing := _LEAST_SPAN * abs(top) - (top - bottom)) > 0:
        axes.set_ylim(bottom - missing / 2, top + missing / 2)
    if chart.band:
        _draw_band(axes, x + shifts.get(TUNED, 0), places, chart, along_axis)
    axes.set(title=literal(chart.name), ylabel=literal(chart.unit))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.25)
    if not along_axis:
        labels = [literal(place.label).replace(" ", "\n") for place in places]
        axes.set_xticks(x, labels, size="small", rotation=90 * (len(x) > _MOST_TICKS))
        axes.set_xlim(-0.5, len(x) - 0.5)
        return
    axes.set_xlabel(places[0].axis)
    if len(x) <= _MOST_TICKS and np.diff(x).min() > np.ptp(x) / 15:
        axes.set_xticks(x)


def _has_bars(chart: Chart) -> bool:
    return any(gain.low < gain.high for own in chart.gains.values() for gain in own.values())


def draw_intervals(
    axes: Axes, places: Any, gains: Sequence[Gain], colour: str, upright: bool = True
) -> None:
    """An error bar for each gain that has an interval."""
    reach = np.array([gain.high - gain.mean for gain in gains])
    if not (reach > 0).any():
        return
    means = [gain.mean for gain in gains]
    style: dict[str, Any] = {"fmt": "none", "ecolor": colour, "elinewidth": 0.8, "capsize": 2}
    if upright:
        axes.errorbar(places, means, yerr=reach, **style)
    else:
        axes.errorbar(means, places, xerr=reach, **style)


def _draw_band(
    axes: Axes, x: np.ndarray, places: Sequence[Condition], chart: Chart, joined: bool
) -> None:
    """An open or far end runs to the border, so that it does not flatten the lines."""
    ends = np.array([chart.band.get(place.label, (math.nan,) * 2) for place in places])
    bottom, top = axes.get_ylim()
    room = max(top - bottom, abs(top)) / 2
    near = ends[np.isfinite(ends)].clip(bottom - room, top + room)
    bottom, top = near.min(initial=bottom), near.max(initial=top)
    bottom, top = bottom - (top - bottom) / 30, top + (top - bottom) / 30
    low, high = ends.clip(bottom, top).T
    style: dict[str, Any] = {"color": _STYLES[TUNED]["color"], "alpha": 0.2, "label": BAND}
    if joined:
        axes.fill_between(x, low, high, linewidth=0, **style)
    else:
        axes.bar(x, high - low, 0.2, low, **style)
    axes.set_ylim(bottom, top)
