"""From votes to a scale, its table and its plot."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from torchdeblock.core.errors import UsageError
from torchdeblock.experiments.study.votes import Vote
from torchdeblock.jobs.console import format_table
from torchdeblock.metrics.pairs import Scale, circular_triads, thurstone
from torchdeblock.reports.plots import literal

# With fewer triads, one slip would drop a voter.
_FEWEST_TRIADS = 4
_95_PERCENT = 1.96


@dataclass(frozen=True)
class Outcome:
    """``dropped`` holds each inconsistent voter's circular triads and all triads."""

    methods: list[str]
    scale: Scale
    kept: list[Vote]
    dropped: dict[str, tuple[int, int]]

    def text(self) -> str:
        scale = self.scale
        rows = [
            [self.methods[n], f"{scale.values[n]:+.3f}", f"{_95_PERCENT * scale.errors[n]:.3f}"]
            for n in np.argsort(-scale.values, kind="stable")
        ]
        fit = "needs three or more methods"
        if scale.degrees_of_freedom:
            fit = f"{scale.chi_squared:.2f} with {scale.degrees_of_freedom} degrees of freedom"
            fit += f", p = {scale.p_value:.3f}"
        dropped = [
            f"{voter} ({bad} of {all_} triads circular)"
            for voter, (bad, all_) in self.dropped.items()
        ]
        return (
            f"{format_table(['method', 'scale', '95% within'], rows)}\n\n"
            f"Votes: {len(self.kept)} from {len({vote.voter for vote in self.kept})} voters\n"
            f"Mosteller's chi-squared: {fit}\n"
            f"Dropped as inconsistent: {', '.join(dropped) or 'nobody'}"
        )

    def figure(self) -> Figure:
        order = np.argsort(self.scale.values)
        figure = Figure(figsize=(7, 1.2 + 0.4 * len(order)), layout="constrained")
        axes = figure.subplots()
        errors = _95_PERCENT * self.scale.errors[order]
        axes.errorbar(self.scale.values[order], range(len(order)), xerr=errors, fmt="o", capsize=4)
        axes.set_yticks(range(len(order)), [literal(self.methods[n]) for n in order])
        axes.set(xlabel="Thurstone scale, with 95% intervals", ylim=(-0.5, len(order) - 0.5))
        axes.grid(axis="x", alpha=0.3)
        return figure


def score_votes(votes: Sequence[Vote], max_circular: float) -> Outcome:
    """Drop the voters with more than this fraction of circular triads, and scale the rest."""
    choices = defaultdict(set)
    for vote in votes:
        choices[vote.voter, vote.image].add((vote.winner, vote.loser))
    triads: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2, dtype=int))
    for (voter, _), pairs in choices.items():
        triads[voter] += circular_triads(pairs)
    dropped = {
        voter: (int(circular), int(complete))
        for voter, (circular, complete) in sorted(triads.items())
        if complete >= _FEWEST_TRIADS and circular > max_circular * complete
    }
    kept = [vote for vote in votes if vote.voter not in dropped]
    if not kept:
        raise UsageError(
            "every voter is inconsistent, so the methods may look alike; --max-circular 1 keeps all"
        )
    methods = sorted({method for vote in kept for method in (vote.winner, vote.loser)})
    wins = np.zeros((len(methods), len(methods)))
    for vote in kept:
        wins[methods.index(vote.winner), methods.index(vote.loser)] += 1
    try:
        return Outcome(methods, thurstone(wins), kept, dropped)
    except ValueError as error:
        raise UsageError(str(error)) from None
