"""What ``evaluate`` and ``sweep`` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchdeblock.experiments.comparison import Comparison
from torchdeblock.experiments.prefilter import PrefilterStudy
from torchdeblock.experiments.sweep_findings import Findings
from torchdeblock.reports.shown import Shown, Table


@dataclass(frozen=True, repr=False)
class _Finished(Shown):
    """It prints as the command's table, and a notebook shows its figure too.

    Attributes:
        logdir: where the files were written, if anywhere.
        failures: how many input files could not be read, or gave a NaN.
    """

    _found: Comparison | PrefilterStudy | Findings
    logdir: Path | None
    failures: int

    def figure(self) -> Figure:
        """The gain and its interval, against the damage or the grid, as in ``summary.png``."""
        return self._found.figure()

    def latex(self) -> str:
        """A ``tabular`` for booktabs with the best scores in bold, as in ``results.tex``."""
        return self._found.latex()

    def _table(self) -> Table:
        return self._found.table()


class EvaluateResult(_Finished):
    """A finished evaluation, with its ``logdir`` and the number of ``failures``."""

    _found: Comparison | PrefilterStudy

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each set, filter, preset and damage, the mean scores.

        ``gain`` is how much better than the baseline's the first score is. ``gain_low`` and
        ``gain_high`` are the ends of its paired 95% interval, and ``wins`` counts the images that
        gain. Four bit rates or more add the Bjøntegaard ``rate_saving``, in percent.
        """
        return self._found.rows(by_file=False)

    @property
    def file_rows(self) -> list[dict[str, Any]]:
        """The scores and the gain of each file."""
        return self._found.rows(by_file=True)


class SweepResult(_Finished):
    """A finished sweep, with its ``logdir`` and the number of ``failures``."""

    _found: Findings

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each point and damage, the values and the mean scores.

        ``gain``, ``gain_low``, ``gain_high``, ``wins`` and ``rate_saving`` are as in an evaluation.
        """
        return self._found.rows()

    @property
    def best(self) -> list[dict[str, Any]]:
        """The best row under each damage."""
        return self._found.best_rows()
