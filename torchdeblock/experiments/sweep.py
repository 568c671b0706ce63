"""Scoring a filter on a grid of its parameters."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import Damage
from torchdeblock.experiments.cases import Case, Cases, steps_for
from torchdeblock.experiments.config import SweepConfig
from torchdeblock.experiments.points import Points
from torchdeblock.experiments.scoring import Scorer
from torchdeblock.experiments.swept import Swept
from torchdeblock.jobs import ranks
from torchdeblock.jobs.console import progress
from torchdeblock.layer.values import steps_of
from torchdeblock.reports.charts import NO_FILTER

MOST_POINTS = 100_000
# The damaged images of one condition are kept from point to point, up to this many samples.
_KEPT_SAMPLES = 40_000_000


@dataclass(frozen=True)
class Point:
    """Values for the swept parameters under one damage, and their mean scores."""

    values: dict[str, Any]
    damage: str
    scores: dict[str, float]


class Sweep:
    def __init__(self, config: SweepConfig) -> None:
        self.axes, self.swept, self.cases = config.axes(), Swept(config), Cases(config)
        self.scorer = Scorer(config, self.cases.device)
        if math.prod(map(len, self.axes.values())) * len(self.cases.damages) > MOST_POINTS:
            raise UsageError(f"the grid has over {MOST_POINTS} points; give fewer values")
        self.swept.check(self.axes)
        if self.cases.of_clips and any(name.endswith("/chroma") for name in self.axes):
            raise UsageError("clips are scored on their luma, so chroma cannot be swept on them")
        self.cases.suit([self.swept.base.to(self.cases.device)])
        self._stored = Points(self.swept, self.cases, self.scorer.names)
        self._kept: dict[int, Case] = {}

    @torch.no_grad()
    def run(self) -> tuple[list[Point], dict[str, list[Point]]]:
        """The grid's points, and those of no filter and of each reference, from all ranks."""
        grid = [
            dict(zip(self.axes, v, strict=True)) for v in itertools.product(*self.axes.values())
        ]
        references = {NO_FILTER: None, **self.swept.references()}
        damages = self.cases.damages
        jobs = [(damage, job) for damage in damages for job in (*grid, *references.values())]
        own = progress(ranks.share(jobs), desc=f"sweeping {self.swept.name}", unit="point")
        scores = iter(ranks.gather([self._score(*job) for job in own], dict[str, float]))
        points: list[Point] = []
        marks: dict[str, list[Point]] = {name: [] for name in references}
        for damage in damages:
            points += (Point(values, damage.label, next(scores)) for values in grid)
            for name, model in references.items():
                marks[name].append(Point(self._values(model, damage), damage.label, next(scores)))
        self.cases.images.report()
        return points, marks

    def _score(self, damage: Damage, job: dict[str, Any] | nn.Module | None) -> dict[str, float]:
        if not isinstance(job, dict):
            return self._mean(damage, job)
        return self._stored.get(job, damage) or self._measure(job, damage)

    def _measure(self, values: dict[str, Any], damage: Damage) -> dict[str, float]:
        scores = self._mean(damage, self.swept.at(values, self._steps(self.swept.base, damage)))
        self._stored.put(values, damage, scores)
        return scores

    def _mean(self, damage: Damage, model: nn.Module | None) -> dict[str, float]:
        model = None if model is None else model.to(self.cases.device)
        rows = [
            self.scorer(case.plain if model is None else case.filtered(model), case)
            for case in self._cases(damage)
        ]
        return {name: fmean(row[name] for row in rows) for name in self.scorer.names}

    def _values(self, model: nn.Module | None, damage: Damage) -> dict[str, Any]:
        if model is None:
            return {}
        steps = self._steps(model, damage)
        return {name: self.swept.value(model, name, steps) for name in self.axes}

    def _steps(self, model: nn.Module, damage: Damage) -> list[float]:
        if damage.tables is not None:
            return steps_of(damage.tables)
        return steps_for(model, next(self._cases(damage)))

    def _cases(self, damage: Damage) -> Iterator[Case]:
        self._kept = {number: case for number, case in self._kept.items() if case.damage is damage}
        size = sum(case.plain.numel() for case in self._kept.values())
        images = self.cases.images
        for number in (n for n in range(len(images)) if n not in images.failed):
            if (case := self._kept.get(number)) is None:
                try:
                    case = next(self.cases.of(number, [damage]))
                except InputError as error:
                    images.skip(number, error)
                    continue
                if (size := size + case.plain.numel()) <= _KEPT_SAMPLES:
                    self._kept[number] = case
            yield case
        if images.failures == len(images):
            raise UsageError("none of the images can be read; check --data")
