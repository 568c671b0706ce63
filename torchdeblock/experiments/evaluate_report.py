"""An evaluation as CSV, JSON, TensorBoard runs, plots and a Markdown page."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdeblock import metrics
from torchdeblock.core.migrations import VERSIONS
from torchdeblock.core.tensors import PEAK
from torchdeblock.experiments.comparison import Comparison
from torchdeblock.experiments.evaluate import Evaluation, Example, Measurement, median_speed
from torchdeblock.experiments.folder import Folder
from torchdeblock.experiments.variants import GIVEN, PLAIN
from torchdeblock.jobs.console import format_table
from torchdeblock.jobs.files import write_text
from torchdeblock.jobs.spreadsheets import write_csv
from torchdeblock.reports.board import MORE_PARAMETERS, SCORES, WORST, Board, columns_of
from torchdeblock.reports.charts import grouped, styles_for
from torchdeblock.reports.page import public_names, written_by
from torchdeblock.reports.pictures import side_by_side, worst_case
from torchdeblock.reports.plots import literal, picture_sheet, sheet
from torchdeblock.reports.scores import Score, titled

_PLOTS = "6 plots"


def write_files(result: Comparison, evaluation: Evaluation, path: Path) -> None:
    folder, rows = Folder(path), [*map(_rounded, result.rows(by_file=False))]
    write_csv(path / "files.csv", map(_rounded, result.rows(by_file=True)))
    write_csv(path / "results.csv", rows)
    version = VERSIONS["evaluation"]
    document = {"format": "torchdeblock-evaluation", "version": version, "results": rows}
    write_text(path / "results.json", json.dumps(document, indent=1) + "\n")
    _log_scores(result, folder.board)
    plot = partial(folder.plot, run=result.run_of(PLAIN), group=_PLOTS)
    for score in result.scores:
        for (dataset, own), chart in zip(
            result.sets.items(), result.gain_charts(score), strict=True
        ):
            plot(f"bars-{score.name}-{dataset}", result.bars([chart]))
            if rated := [row for row in own if row.bpp is not None]:
                panel = partial(_against_rate, result=result, rows=rated, score=score)
                plot(f"rate-{score.name}-{dataset}", sheet([panel], size=(8, 5)))
    if example := evaluation.example:  # Under torchrun, the first rank's files may all have failed.
        _log_crops(result, example, folder.board)
        plot("distortion-change", _change_maps(example))
    _log_worst(result, evaluation, folder.board)
    folder.close(result.figure(), result.latex())


def page(result: Comparison, command: str) -> str:
    """For each set and metric, filters against conditions, with the presets side by side."""
    rows = result.means
    parts = [
        "# Results",
        written_by(command),
        "Scores are means over a set's files, with the output rounded to 8 bits. A cell holds the "
        "presets that its row names, in that order. The time is the last preset's median for a "
        "megapixel, with decoding included.",
    ]
    shown = public_names(text for row in rows for text in (row.dataset, row.variant.preset))
    for dataset, own in grouped(rows, lambda row: row.dataset).items():
        labels = list(grouped(own, lambda row: row.damage))
        for score in result.scores:
            lines = []
            for entry, same in grouped(own, lambda row: row.variant.filter).items():
                presets = grouped(same, lambda row: shown[row.variant.preset])
                cells = [
                    " → ".join(score.text(row.scores[score.name], short=True) for row in damaged)
                    for damaged in grouped(same, lambda row: row.damage).values()
                ]
                speed = median_speed(list(presets.values())[-1])
                lines.append([entry, " → ".join(presets), *cells, f"{speed:.0f}" if speed else ""])
            header = ["filter", "presets", *labels, "ms/MP"]
            title = f"## {shown[dataset]} ({own[0].count} files): {score.name}"
            parts += [title, format_table(header, lines)]
    return "\n\n".join(parts) + "\n"


def _rounded(row: Mapping[str, Any]) -> dict[str, Any]:
    """JSON has no NaN, which a user's loss may give."""
    return {
        key: (round(v, 9) if math.isfinite(v) else None) if isinstance(v, float) else v
        for key, v in row.items()
    }


def _log_scores(result: Comparison, board: Board) -> None:
    damages, (first, *others) = result.damages, result.scores
    board.rank(result.best_first())
    board.charts(damages, gains := result.gain_charts(first))
    for dataset, chart in zip(result.sets, gains, strict=True):
        board.intervals(result.over, damages, chart, f" on {dataset}" * (len(gains) > 1))
    for score in others:
        board.charts(damages, result.gain_charts(score), SCORES if result.single else "1")
    for score in result.scores:
        board.charts(damages, result.score_charts(score), SCORES)
    for name, rows in grouped(result.means, lambda row: row.variant.filter).items():
        parameters = result.parameter_charts(name)
        if result.single:
            board.parameters(damages, parameters)
        else:
            named = [replace(chart, name=f"{name}: {chart.name}") for chart in parameters]
            board.charts(damages, named, MORE_PARAMETERS)
        for variant, own in grouped(rows, lambda row: row.variant).items():
            scores, run = dict[str, float](), result.run_of(variant)
            for row in own:
                where = row.damage + f" on {row.dataset}" * (len(gains) > 1)
                scores |= titled(where, result.scores, row.scores, result.gain(row))
            described = {f"run {key}": value for key, value in variant._asdict().items()}
            board.row(run, columns_of(parameters, run, name) | described, scores)


def _log_worst(result: Comparison, evaluation: Evaluation, board: Board) -> None:
    """Those images are filtered again, since another rank may have scored them."""
    damages = {damage.label: damage for damage in result.damages}
    places = grouped(result.worst().values(), lambda row: (row.number, row.damage))
    for (number, label), rows in places.items():
        case = next(evaluation.cases.of(number, [damages[label]]))
        base = evaluation.output(result.baseline, number, case)
        for row in rows:
            title = result.scores[0].caption(Path(row.file).name, label, result.gain(row).mean)
            output = evaluation.output(row.variant, number, case)
            shown = map(case.shown, (case.reference, base, output))
            picture = worst_case(title, [*shown], result.over)
            board.picture(result.run_of(row.variant), WORST, picture)


def _log_crops(result: Comparison, example: Example, board: Board) -> None:
    """For each filter, its presets beside the original and the damaged image."""
    damage = example.damage
    for name, variants in grouped(example.filtered, lambda variant: variant.filter).items():
        shown = {
            "filtered" if v.preset == GIVEN else v.preset: [example.filtered[v]] for v in variants
        }
        picture = side_by_side(damage, [example.original], [example.plain], shown)
        board.picture(result.run_of(variants[-1]), f"{name} at {damage.label}", picture)


def _against_rate(
    axes: Axes, result: Comparison, rows: Sequence[Measurement], score: Score
) -> None:
    styles = styles_for(list(grouped(rows, lambda row: result.run_of(row.variant))))
    axis_of = {damage.label: damage.axis or damage.label for damage in result.damages}
    lines = grouped(rows, lambda row: (result.run_of(row.variant), axis_of[row.damage]))
    for (run, _), own in lines.items():
        points = np.array(sorted((row.bpp, row.scores[score.name]) for row in own))
        style = {**styles[run], "marker": styles[run].get("marker") or "x"}
        axes.plot(*points.T, label=literal(run), markersize=4, **style)
    name = literal(score.with_unit(score.name))
    axes.set(xlabel="bits per pixel", ylabel=name, title=literal(rows[0].dataset))
    axes.grid(alpha=0.25)


def _change_maps(example: Example) -> Figure:
    levels = {}
    for variant, pixels in example.filtered.items():
        decrease, increase = metrics.distortion_change(pixels, example.plain, example.original)
        levels[variant.label] = (decrease - increase).nan_to_num().mean(0).numpy() * PEAK**2
    figure = picture_sheet([*levels], size=(3.4, 3.4), margin=(1.2, 0.3))
    limit = max(float(np.quantile(np.abs([*levels.values()]), 0.97)), 1)
    for axes, change in zip(figure.axes, levels.values(), strict=True):
        image = axes.imshow(change, cmap="RdBu", vmin=-limit, vmax=limit)
    caption = literal(f"fall in squared error at {example.damage.label}")
    figure.colorbar(image, ax=figure.axes, label=caption, shrink=0.9)
    return figure
