"""A sweep's gain against one parameter, or against two."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchdeblock.reports.charts import HANDCRAFTED, draw_intervals, line_style
from torchdeblock.reports.intervals import Gain
from torchdeblock.reports.plots import literal

#: The swept values, and the gain that they give.
Trial = tuple[Mapping[str, Any], Gain]

_MOST_TICKS = 8


class Axis(NamedTuple):
    """A swept parameter."""

    name: str
    unit: str
    values: Sequence[Any]

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def numeric(self) -> bool:
        return all(map(is_number, self.values))

    @property
    def ordered(self) -> list[Any]:
        return sorted(self.values) if self.numeric else list(self.values)

    def position(self, value: Any) -> float | None:
        """Where a value lies among the ordered ones. One beyond them goes to the border."""
        if value in self.values:
            return float(self.ordered.index(value))
        if not (self.numeric and is_number(value)):
            return None
        positions = range(len(self.values))
        return float(np.interp(value, self.ordered, positions, -0.5, len(positions) - 0.5))

    def ticks(self) -> tuple[range, list[str]]:
        positions = range(0, len(self.values), math.ceil(len(self.values) / _MOST_TICKS))
        return positions, [literal(_shown(self.ordered[position])) for position in positions]


class Scan(NamedTuple):
    """The grid under one damage, the presets to mark in it, and the baseline's name."""

    label: str
    trials: Sequence[Trial]
    marks: Mapping[str, Trial]
    baseline: str


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def draw_curves(axes: Axes, axis: Axis, scans: Sequence[Scan], title: str, alone: bool) -> None:
    """One line for each damage. Unless the parameter is ``alone``, the others are at their best."""
    for number, scan in enumerate(scans):
        style, gains = line_style(number + 3), _best(scan, [axis]).tolist()
        x = axis.ordered if axis.numeric else range(len(gains))
        axes.plot(x, [g.mean for g in gains], markersize=4, label=literal(scan.label), **style)
        draw_intervals(axes, x, gains, style["color"])
        for name, (values, gain) in scan.marks.items():
            value = values[axis.name]
            place: Any = value if axis.numeric else axis.position(value)
            if is_number(place):
                _mark(axes, place, gain.mean, name, style["color"])
    if not axis.numeric:
        axes.set_xticks(*axis.ticks())
    baseline = literal(scans[0].baseline)
    axes.axhline(0, color="black", linestyle=":", marker="", linewidth=1, label=baseline)
    axes.set(xlabel=literal(axis.title), ylabel=title, title="" if alone else "the others at best")
    axes.grid(alpha=0.25)


def draw_heat_map(axes: Axes, rows: Axis, columns: Axis, scan: Scan, title: str) -> None:
    """The best point's interval is in the heading. A dot marks a gain that may be chance."""
    found = _best(scan, [rows, columns])
    gains, low, high = (np.array([[g[n] for g in row] for row in found]) for n in range(3))
    # A few very bad points would leave one colour for all the good ones.
    finite = gains[np.isfinite(gains)]
    lowest = np.quantile(finite, 0.2, method="lower") if finite.size else None
    image = axes.imshow(gains, origin="lower", aspect="auto", vmin=lowest)
    clipped = lowest is not None and lowest > finite.min()
    axes.figure.colorbar(image, ax=axes, label=title, extend="min" if clipped else "neither")
    axes.set_xticks(*columns.ticks())
    axes.set_yticks(*rows.ticks())
    best, heading = max(found.flat, key=lambda gain: gain.merit), literal(scan.label)
    if best.low <= best.high:
        heading += f": best {best.mean:+.3g} ({best.low:+.3g} to {best.high:+.3g})"
    axes.set(xlabel=literal(columns.title), ylabel=literal(rows.title), title=heading)
    if (unsure := (low <= 0) & (high >= 0)).any():
        dot: dict[str, Any] = {"color": "white", "markeredgecolor": "black", "markersize": 3}
        axes.plot(*np.nonzero(unsure)[::-1], "o", label="interval includes 0", **dot)
    for name, (values, _) in scan.marks.items():
        row, column = rows.position(values[rows.name]), columns.position(values[columns.name])
        if row is not None and column is not None:
            _mark(axes, column, row, name, "black")


def _best(scan: Scan, axes: Sequence[Axis]) -> np.ndarray:
    """The highest ``Gain`` for each value of these axes."""
    gains = np.empty([len(axis.values) for axis in axes], dtype=object)
    positions = [{repr(value): n for n, value in enumerate(axis.ordered)} for axis in axes]
    for values, gain in scan.trials:
        at = tuple(own[repr(values[axis.name])] for axis, own in zip(axes, positions, strict=True))
        if gains[at] is None or gain.merit > gains[at].merit:
            gains[at] = gain
    return gains


def _mark(axes: Axes, x: float, y: float, name: str, colour: str) -> None:
    marker, size, face = ("s", 7, "white") if name == HANDCRAFTED else ("*", 14, "gold")
    style: dict[str, Any] = {"markersize": size, "markerfacecolor": face, "linestyle": ""}
    axes.plot(x, y, marker=marker, color=colour, label=name, clip_on=False, **style)


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
