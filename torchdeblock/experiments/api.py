"""``torchdeblock.evaluate`` and ``torchdeblock.sweep``."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from torchdeblock.data.conditions import scopes_of
from torchdeblock.experiments import evaluate_report, sweep_report
from torchdeblock.experiments.comparison import Comparison
from torchdeblock.experiments.config import RANDOM, EvaluateConfig, SweepConfig
from torchdeblock.experiments.evaluate import Evaluation
from torchdeblock.experiments.prefilter import PrefilterStudy
from torchdeblock.experiments.results import EvaluateResult, SweepResult
from torchdeblock.experiments.sweep import Sweep
from torchdeblock.experiments.sweep_findings import Findings
from torchdeblock.experiments.variants import GIVEN
from torchdeblock.jobs import ranks
from torchdeblock.jobs.files import check_writable, write_text
from torchdeblock.jobs.keywords import from_keywords, with_keywords
from torchdeblock.jobs.run_options import BY_NAME
from torchdeblock.jobs.runs import running

AnyFilter = str | nn.Module | type[nn.Module]
Compared = AnyFilter | Callable[[Tensor], Any] | os.PathLike[str]


@with_keywords(EvaluateConfig)
def evaluate(
    filter: Compared | Sequence[Compared] | Mapping[str, Compared] | None = None,
    *,
    distributed: bool | None = None,
    **flags: Any,
) -> EvaluateResult:
    """Score filters on damaged images or clips, beside no filter.

    The keywords are the flags of ``torchdeblock evaluate``. One that is left out comes from
    ``config``. ``data``, ``damage``, ``damaged`` and ``loss`` take all that they do in ``tune``.

    Args:
        filter: names, classes, modules, functions and folders of outputs, or a dict of them whose
            keys are their labels. A name or a class is scored with each ``preset``, and a module
            as it is. A function gets floats ``(1, C, H, W)``, and returns a tensor or an array.
            The default is all names.
        metrics: names, callables ``metric(output, reference)`` and objects of torchmetrics, or a
            dict of them whose keys are their labels. The attribute ``higher_is_better`` tells
            which way a callable is better. The first decides the gain.
        data: the originals. Each folder is a set with its own means.
        loss: a score to put first. A mix or a callable is listed as ``loss``.
        logdir: where to write tables, plots and TensorBoard's runs. Without it, nothing is written.
        distributed: whether to divide the work among ranks, as in ``tune``.

    Returns:
        The table as ``rows``, the single files' scores as ``file_rows``, ``figure()`` and
        ``latex()``.
    """
    config = from_keywords(EvaluateConfig, {"filter": filter, **flags})
    if config.page:
        check_writable(config.page.parent)
    with running(config, config.seed, distributed):
        if config.prefilter:
            config.note_idle(scopes_of([]) | {BY_NAME: False, RANDOM: False})
            study = PrefilterStudy(config)
            if config.logdir and ranks.is_first():
                study.write_files(config.logdir)
            return EvaluateResult(study, config.logdir, study.failures)
        evaluation = Evaluation(config)
        by_name = any(variant.preset != GIVEN for variant in evaluation.models)
        config.note_idle(evaluation.cases.scopes() | {BY_NAME: by_name})
        result = Comparison(evaluation, evaluation.run())
        if config.page and ranks.is_first():
            write_text(config.page, evaluate_report.page(result, config.as_command()))
        if config.logdir and ranks.is_first():
            evaluate_report.write_files(result, evaluation, config.logdir)
    return EvaluateResult(result, config.logdir, evaluation.failures)


@with_keywords(SweepConfig)
def sweep(
    filter: AnyFilter | None = None,
    *,
    grid: Mapping[str, Iterable[Any]] | str | Sequence[str] | None = None,
    distributed: bool | None = None,
    **flags: Any,
) -> SweepResult:
    """Score a filter at every point of a grid of its parameters.

    The keywords are the flags of ``torchdeblock sweep``, and mean what they do in ``evaluate``.

    Args:
        filter: a name (default ``"bilateral"``), a class or a module, which stays as it is.
        grid: the values of each parameter, as in ``{"sigma_range": [10, 20, 30]}``. A key is a
            setting, one plane of it such as ``"sigma_range/luma"``, a plain parameter, or an
            argument of the constructor.
        logdir: where to write the results, and the points that a stopped sweep goes on from.
            Without it, nothing is written.
        distributed: whether to divide the work among ranks, as in ``tune``.

    Returns:
        Every point as ``rows``, the best under each damage as ``best``, ``figure()`` and
        ``latex()``.
    """
    if isinstance(grid, Mapping):
        flags["parameters"] = {name: _listed(values) for name, values in grid.items()}
    else:
        flags["grid"] = grid
    config = from_keywords(SweepConfig, {"filter": filter, **flags})
    with running(config, config.seed, distributed):
        scan = Sweep(config)
        config.note_idle(scan.cases.scopes() | {BY_NAME: not scan.swept.is_module})
        result = Findings(scan, *scan.run())
        if config.logdir and ranks.is_first():
            sweep_report.write_files(result, scan, config.logdir)
    return SweepResult(result, config.logdir, scan.cases.images.failures + result.failures)


def _listed(values: Any) -> list[Any]:
    """Arrays, tensors, ranges and single values as a list of plain values."""
    values = values.tolist() if hasattr(values, "tolist") else values
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [v.tolist() if hasattr(v, "tolist") else v for v in (values if several else [values])]
