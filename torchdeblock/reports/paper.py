"""A comparison as a table for a paper, the same for ``evaluate``, ``sweep`` and ``tune``."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from torchdeblock.reports.bjontegaard import percent
from torchdeblock.reports.intervals import Gain
from torchdeblock.reports.latex import Best, Number, booktabs
from torchdeblock.reports.scores import Score

TABLE = "results.tex"


class Entry(NamedTuple):
    """A line of the table. The baseline's has no gain."""

    run: str
    scores: Mapping[str, float]
    gain: Gain | None


def paper_table(
    scores: Sequence[Score],
    blocks: Mapping[str, Sequence[Entry]],
    savings: Mapping[str, Mapping[str, float]],
) -> str:
    """A block for each damage, and one for each set of rate savings. The keys are their titles."""
    titles = [score.with_unit(score.name) for score in scores]
    header = ["damage", "filter", *titles, scores[0].with_unit("gain"), "95% interval", "wins"]
    lines = [_block(title, entries, scores) for title, entries in blocks.items()]
    for title, by_run in savings.items():
        cells = _with_best([*by_run.values()], percent, higher_is_better=True)
        own = [[run, *[""] * len(scores), c, "", ""] for run, c in zip(by_run, cells, strict=True)]
        lines += [_titled(title, own)] if own else []
    return booktabs(header, lines)


def _block(title: str, entries: Sequence[Entry], scores: Sequence[Score]) -> list[list[str]]:
    columns = [
        _with_best([e.scores[score.name] for e in entries], score.text, score.higher_is_better)
        for score in scores
    ]
    signed, lines = partial(scores[0].text, sign="+"), []
    for entry, *cells in zip(entries, *columns, strict=True):
        gained = ["", "", ""]
        if gain := entry.gain:
            ends = "" if math.isnan(gain.low) else f"[{signed(gain.low)}, {signed(gain.high)}]"
            gained = [Number(text) for text in (signed(gain.mean), ends, gain.tally)]
        lines.append([entry.run, *cells, *gained])
    return _titled(title, lines)


def _titled(title: str, lines: Sequence[Sequence[str]]) -> list[list[str]]:
    return [["" if number else title, *line] for number, line in enumerate(lines)]


def _with_best(
    values: Sequence[float], text: Callable[[float], str], higher_is_better: bool
) -> list[str]:
    """All that read the same as the best are marked."""
    known = [value for value in values if not math.isnan(value)]
    best = text((max if higher_is_better else min)(known)) if known else None
    return [(Best if text(value) == best else Number)(text(value)) for value in values]
