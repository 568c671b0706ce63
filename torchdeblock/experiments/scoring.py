"""The scores of ``evaluate`` and ``sweep``."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.experiments.cases import Case
from torchdeblock.experiments.config import ExperimentConfig
from torchdeblock.experiments.naming import called, free_name
from torchdeblock.metrics.own import OwnMetric
from torchdeblock.presets.registry import imported
from torchdeblock.reports.scores import METRICS, Score, measured, own_score
from torchdeblock.tuning.criterion import Criterion

# A row of results has these beside its scores.
_TAKEN = (
    *("set", "file", "files", "filter", "preset", "damage", "quality", "bpp", "ms_per_megapixel"),
    *("gain", "gain_low", "gain_high", "wins", "rate_saving"),
)

logger = logging.getLogger(__name__)


class Scorer:
    """The metrics that a config names, then any ``extra`` ones. The first decides what is best.

    A loss of one term stands for that metric. A mix or a callable becomes the score ``loss``.
    """

    def __init__(self, config: ExperimentConfig, device: torch.device, *extra: str) -> None:
        self.device = device
        self.scores: list[Score] = []
        #: The user's own metrics.
        self.own: list[object] = []
        self._measures: dict[str, Callable[[Tensor, Case], float]] = {}
        if (loss := config.given("loss")) is not None:
            criterion = Criterion(loss, device)
            if len(criterion.terms) == 1:
                self._add(None, criterion.terms[0])
            else:
                self._add_own("loss", criterion.metric)
        for name, metric in _listed(config.given("metrics")):
            self._add(name, metric)
        if not self.scores:
            raise UsageError("--metrics needs at least one name, such as psnr")
        for name in extra:
            self._add(None, name)

    def __call__(self, result: Tensor, case: Case, where: str) -> dict[str, float]:
        """Each score, averaged over a clip's frames. Errors are in gray levels.

        A NaN in the result makes them all NaN. A note on any NaN begins with ``where``.
        """
        if result.is_floating_point() and result.isnan().any():
            logger.warning("%s: error: the output has NaN, so its scores are NaN", where)
            return dict.fromkeys(self._measures, math.nan)
        found = {name: measure(result, case) for name, measure in self._measures.items()}
        if undefined := [name for name, value in found.items() if math.isnan(value)]:
            logger.warning("%s: error: NaN from the metric %s", where, ", ".join(undefined))
        return found

    def _add(self, name: str | None, metric: Any) -> None:
        if name in _TAKEN:
            raise UsageError(f"the results have a column {name!r} already; rename that metric")
        if ours := _one_of_ours(metric):
            if ours._replace(name=name or ours.name) not in self.scores:
                name = free_name(name or ours.name, self._measures)
                self.scores.append(ours._replace(name=name))
                self._measures[name] = partial(_by_ours, ours)
            return
        name = name or called(metric)
        metric = imported(metric, "metric") if isinstance(metric, str) else metric
        self.own.append(metric)
        if isinstance(metric, type):
            metric = metric()
        if not callable(metric):
            raise UsageError(f"a metric is a name such as 'psnr', or a callable; got {metric!r}")
        own = OwnMetric(metric, self.device)
        if isinstance(own.metric, nn.Module):
            own.metric.eval()
        if own.higher_is_better is None:
            logger.warning(
                "note: lower is taken as better in %s; to say which way it is, set its attribute "
                "higher_is_better",
                name,
            )
        self._add_own(name, own)

    def _add_own(self, name: str, metric: OwnMetric) -> None:
        name = free_name(name, [*self._measures, *_TAKEN])
        self.scores.append(own_score(name, bool(metric.higher_is_better)))
        self._measures[name] = partial(self._by_own, name, metric)

    def _by_own(self, name: str, metric: OwnMetric, result: Tensor, case: Case) -> float:
        found = metric(*(case.batch(x).to(self.device) for x in (result, case.reference)))
        if isinstance(found, float):
            return found
        try:
            return torch.as_tensor(found).cpu().double().mean().item()
        except (TypeError, ValueError, RuntimeError):
            kind = type(found).__name__
            raise UsageError(f"{name} must return a tensor or a number, got a {kind}") from None


def has_nan(scores: Mapping[str, float]) -> bool:
    return any(map(math.isnan, scores.values()))


def mean(scores: Iterable[float]) -> float:
    """NaN if any is, and also for infinities of both signs, at which ``fmean`` raises."""
    values = list(scores)
    return fmean(values) if all(map(math.isfinite, values)) else sum(values)


def _by_ours(score: Score, result: Tensor, case: Case) -> float:
    images = map(case.batch, (result, case.plain, case.reference))
    return measured(score.name, *images).mean().item() * score.factor


def _listed(given: Any) -> Iterator[tuple[str | None, Any]]:
    """Each metric, after its name if it was given one."""
    if hasattr(given, "items"):  # A MetricCollection of torchmetrics is no Mapping.
        yield from ((str(name), metric) for name, metric in given.items())
    else:
        yield from ((None, m) for m in (given if isinstance(given, list | tuple) else [given]))


def _one_of_ours(metric: Any) -> Score | None:
    if not isinstance(metric, str):
        return next((s for name, s in METRICS.items() if getattr(metrics, name) is metric), None)
    if ":" in metric:
        return None
    if (name := metric.lower().replace("-", "_")) not in METRICS:
        raise UsageError(f"{unknown('metric', name, METRICS)}, or give yours as module:function")
    return METRICS[name]
