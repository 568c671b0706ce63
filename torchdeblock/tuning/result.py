"""What ``tune`` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import nn

from torchdeblock.reports.charts import TUNED
from torchdeblock.reports.shown import Shown, Table
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.overview import closing_table, gains, runs_of, summary_figure


@dataclass(frozen=True, repr=False)
class TuneResult(Shown):
    """A finished run. It prints as the command's table, and a notebook shows its figure too.

    Attributes:
        filter: the tuned module, in its best state on the validation images.
        logdir: where the preset and TensorBoard's runs were written, if anywhere.
        failures: how many input files could not be read.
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

        A tuned parameter's range is under its name followed by ``" low"`` and ``" high"``.
        """
        outcome, rows = self._outcome, []
        for preset, result in runs_of(outcome).items():
            gain = gains(result, outcome.handcrafted)
            for condition in outcome.conditions:
                label, row = condition.label, {"preset": preset, **condition.columns()}
                row |= {**result.values[label], **result.scores[label], "gain": gain[label]}
                for name, ends in outcome.ranges.get(label, {}).items() if preset == TUNED else ():
                    row[f"{name} low"], row[f"{name} high"] = ends
                rows.append(row)
        return rows

    def figure(self) -> Figure:
        """The gain over no filter and each parameter against quality, as in ``summary.png``."""
        return summary_figure(self._outcome)

    def _table(self) -> Table:
        return closing_table(self._outcome)
