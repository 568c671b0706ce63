"""Reporting a fit to TensorBoard: its progress as it goes, and the overview at its end."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import Tensor

from torchdeblock.jobs.files import write_text
from torchdeblock.reports.board import SCORES, WORST, Board, columns_of
from torchdeblock.reports.charts import HANDCRAFTED, NO_FILTER, TUNED, gain_chart
from torchdeblock.reports.events import Run
from torchdeblock.reports.paper import TABLE
from torchdeblock.reports.pictures import side_by_side, worst_case
from torchdeblock.reports.plots import SUMMARY
from torchdeblock.reports.printing import SUMMARIES, save_figure
from torchdeblock.reports.scores import METRICS, PSNR, titled
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.overview import charts_of, latex_table, score_charts, summary_figure
from torchdeblock.tuning.validation import Validation
from torchdeblock.tuning.verdict import baseline_of, gains, runs_of, worst_image

#: The run of a filter that was given as the baseline.
BASELINE = "baseline"
#: What a report writes into the logdir.
REPORT_FILES = (HANDCRAFTED, TUNED, NO_FILTER, BASELINE, TABLE, *SUMMARIES)

_PROGRESS = "3 progress over steps"
_FLUSH_SECONDS = 5


class Report:
    """The runs ``handcrafted`` and ``tuned``. During the fit, the first stays level."""

    def __init__(self, folder: Path, handcrafted: Validation, start: int) -> None:
        self.folder, self.handcrafted = folder, handcrafted
        self._runs = {name: Run(folder / name) for name in (HANDCRAFTED, TUNED)}
        self._resumed, self._flushed = start > 0, time.monotonic()
        self._first_points: dict[tuple[str, str], tuple[float, int] | None] = {}
        for name in (*self._runs, NO_FILTER, BASELINE):
            Board(folder).clear(name)
        for run in self._runs.values() if self._resumed else ():
            # After a crash, events may be later than the checkpoint.
            run.forget_from(start + 1)

    def log(self, iteration: int, tuned: Validation) -> None:
        for run, result in ((HANDCRAFTED, self.handcrafted), (TUNED, tuned)):
            points = {f"{_PROGRESS}/Loss in validation": result.loss}
            for label, gain in gains(result, self.handcrafted).items():
                points[f"{_PROGRESS}/{result.marked(f'gain at {label}')} (dB)"] = gain.mean
                scores = {result.marked(name): v for name, v in result.scores[label].items()}
                for group, row in (("7 parameters", result.values[label]), ("6 scores", scores)):
                    for name, value in row.items():
                        points[f"{group} over steps/{name} at {label}"] = value
            for tag, value in points.items():
                self._point(run, tag, value, iteration)
        for name, picture in tuned.images.items():
            self._runs[TUNED].picture(f"{_PROGRESS}/{name}", picture, iteration)
        self._flush()

    def log_training(self, iteration: int, loss: float) -> None:
        self._point(TUNED, f"{_PROGRESS}/Loss in training", loss, iteration)
        if time.monotonic() > self._flushed + _FLUSH_SECONDS:
            self._flush()

    def close(self, outcome: Outcome, settings: Mapping[str, object]) -> None:
        """Write the overview of the state that was kept."""
        self._flush()
        board, (gain, *parameters) = Board(self.folder), charts_of(outcome)
        if (name := baseline_of(outcome.handcrafted).name) not in REPORT_FILES:
            renamed = {BASELINE if run == name else run: own for run, own in gain.gains.items()}
            gain = gain_chart(gain.name, gain.unit, renamed)
        board.charts(outcome.conditions, [gain])
        board.intervals(TUNED, outcome.conditions, gain)
        board.parameters(outcome.conditions, parameters)
        board.charts(outcome.conditions, score_charts(outcome), SCORES)
        for run, result in runs_of(outcome).items():
            scores: dict[str, float] = {}
            for label, row in result.scores.items():
                scores |= titled(
                    result.marked(label),
                    [METRICS[name] for name in row],
                    row,
                    gain.gains[run][label],
                )
            described = {f"run {name}": v for name, v in {"preset": run, **settings}.items()}
            board.row(run, columns_of(parameters, run, outcome.name) | described, scores)
            for name, picture in result.images.items():
                board.picture(run, name, picture, outcome.steps)
            if found := worst_image(outcome, run):
                label, worst = found
                title = PSNR.caption(Path(worst.name).name, label, worst.gain.mean)
                picture = worst_case(title, worst.example, NO_FILTER)
                board.picture(run, WORST, picture, outcome.steps)
        reference = outcome.tuned.estimate.reference if outcome.tuned.estimate else "original"
        for condition in outcome.conditions:
            label = condition.label
            originals, plain, tuned = zip(*outcome.tuned.examples[label], strict=True)
            before = [example.filtered for example in outcome.handcrafted.examples[label]]
            filtered: dict[str, Sequence[Tensor]] = {HANDCRAFTED: before, TUNED: tuned}
            picture = side_by_side(condition, originals, plain, filtered, reference)
            board.picture(TUNED, f"crops at {label}", picture, outcome.steps)
        board.save()
        write_text(self.folder / TABLE, latex_table(outcome))
        save_figure(summary_figure(outcome), self.folder / SUMMARY)

    def _point(self, run: str, tag: str, value: float, iteration: int) -> None:
        """A chart of one point would be blank, so a first point waits for the second."""
        if not self._resumed and (run, tag) not in self._first_points:
            self._first_points[run, tag] = value, iteration
            return
        if first := self._first_points.get((run, tag)):
            self._runs[run].scalar(tag, *first)
            self._first_points[run, tag] = None
        self._runs[run].scalar(tag, value, iteration)

    def _flush(self) -> None:
        for run in self._runs.values():
            run.flush()
        self._flushed = time.monotonic()
