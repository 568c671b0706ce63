"""What ``tune`` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import nn

from torchdeblock.filters.bilateral import Bilateral
from torchdeblock.reports.charts import TUNED
from torchdeblock.reports.shown import Shown, Table
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.overview import closing_table, latex_table, summary_figure
from torchdeblock.tuning.verdict import gains, leads, rate_savings, runs_of

_IN_OPENCV = (
    "These values are for Y, Cb and Cr apart, each at its own resolution. To use them in OpenCV, "
    "see examples/bilateral_in_opencv.py."
)


@dataclass(frozen=True, repr=False)
class TuneResult(Shown):
    """A finished run. It prints as the command's table, and a notebook shows its figure too.

    Attributes:
        filter: the tuned module, in its best state on the validation images.
        logdir: where the preset and TensorBoard's runs were written, if anywhere.
        failures: how many input files could not be read, or gave a NaN in validation.
        interrupted: whether Ctrl-C ended the run before its last step.
    """

    filter: nn.Module
    _outcome: Outcome
    logdir: Path | None
    failures: int
    interrupted: bool

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each preset and condition, the parameters, the scores and the ``gain`` in dB.

        ``gain_low``, ``gain_high``, ``wins`` and ``rate_saving`` are as in an evaluation. ``lead``,
        ``lead_low``, ``lead_high`` and ``lead_wins`` are the same for tuned over handcrafted.
        A tuned parameter's range is under its name followed by ``" low"`` and ``" high"``.
        A run without originals has ``estimated``, which is True.
        """
        outcome, rows = self._outcome, []
        ahead, savings = leads(outcome), rate_savings(outcome)
        for preset, result in runs_of(outcome).items():
            gain = gains(result, outcome.handcrafted)
            for condition in outcome.conditions:
                label = condition.label
                row: dict[str, Any] = {"preset": preset, **condition.columns()}
                row |= {**result.values[label], **result.scores[label], **gain[label].columns()}
                row |= {"rate_saving": savings.get(preset, 0.0)} if savings else {}
                row |= ahead[label].columns("lead", "lead_wins") if preset == TUNED else {}
                for name, ends in outcome.ranges.get(label, {}).items() if preset == TUNED else ():
                    row[f"{name} low"], row[f"{name} high"] = ends
                rows.append(row | {"estimated": True} if result.estimate else row)
        return rows

    def figure(self) -> Figure:
        """The gain and each parameter against quality, as in ``summary.png``."""
        return summary_figure(self._outcome)

    def latex(self) -> str:
        """A ``tabular`` for booktabs with the best scores in bold, as in ``results.tex``."""
        return latex_table(self._outcome)

    def _table(self) -> Table:
        table = closing_table(self._outcome)
        of_two_planes = any(line[0] == "sigma_range/chroma" for line in table.lines)
        if type(self.filter) is Bilateral and of_two_planes:
            return table._replace(remarks=[*table.remarks, _IN_OPENCV])
        return table
