"""Scoring a filter on a grid of its parameters."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.sample import takes
from torchdeblock.experiments.cases import Case, Cases, steps_for
from torchdeblock.experiments.config import SweepConfig
from torchdeblock.experiments.outsiders import Outputs, to_suit
from torchdeblock.experiments.points import Points, Scored
from torchdeblock.experiments.scoring import Scorer, mean
from torchdeblock.experiments.swept import Swept
from torchdeblock.experiments.variants import PLAIN, baseline_filter
from torchdeblock.jobs import ranks
from torchdeblock.jobs.console import progress
from torchdeblock.layer.values import steps_of
from torchdeblock.reports.charts import NO_FILTER

MOST_POINTS = 100_000
# The damaged images of one condition are kept from point to point, up to this many samples.
_KEPT_SAMPLES = 40_000_000

logger = logging.getLogger(__name__)

#: What gives outputs. None is no filter.
Runner = nn.Module | Outputs | None


@dataclass(frozen=True)
class Point:
    """Values for the swept parameters under one damage, their mean scores and each image's."""

    values: dict[str, Any]
    damage: str
    scores: dict[str, float]
    images: dict[str, list[float]]


class Sweep:
    def __init__(self, config: SweepConfig) -> None:
        self.axes, self.swept, self.cases = config.axes(), Swept(config), Cases(config)
        self.scorer = Scorer(config, self.cases.device)
        if math.prod(map(len, self.axes.values())) * len(self.cases.damages) > MOST_POINTS:
            raise UsageError(f"the grid has over {MOST_POINTS} points; give fewer values")
        self.swept.check(self.axes)
        if self.cases.of_clips and any(name.endswith("/chroma") for name in self.axes):
            raise UsageError("clips are scored on their luma, so chroma cannot be swept on them")
        self.references: dict[str, Runner] = {NO_FILTER: None, **self.swept.references()}
        #: The references that are the swept filter, and so have a place in the grid.
        self.presets = list(self.references)[1:]
        self.baseline = self._baseline(config.baseline)
        models = to_suit([self.swept.base, self.references[self.baseline]])
        self.cases.suit([model.to(self.cases.device) for model in models])
        self._drop_unfit_presets()
        self._stored = Points(self.swept, self.cases, self.scorer)
        self._kept: dict[int, Case] = {}

    def _drop_unfit_presets(self) -> None:
        """One that needs a JPEG table takes only gray or RGB, though the grid may take more."""
        first = None if self.cases.of_clips else next(self.cases.images.a_few(), None)
        for name in [name for name in self.presets if name != self.baseline]:
            model = self.references[name]
            if (
                first is not None
                and isinstance(model, nn.Module)
                and not takes(model, first.shape[-3])
            ):
                logger.warning("note: %s takes only 1 or 3 channels, so it is left out", name)
                self.presets.remove(name)
                del self.references[name]

    @torch.no_grad()
    def run(self) -> tuple[list[Point], dict[str, list[Point]]]:
        """The grid's points, and those of no filter and of each reference, from all ranks."""
        grid = [
            dict(zip(self.axes, v, strict=True)) for v in itertools.product(*self.axes.values())
        ]
        damages = self.cases.damages
        jobs: list[Any] = [(damage, job) for damage in damages for job in (*grid, *self.references)]
        own = progress(ranks.share(jobs), desc=f"sweeping {self.swept.name}", unit="point")
        scored = iter(ranks.gather([self._score(*job) for job in own], Scored))
        points: list[Point] = []
        marks: dict[str, list[Point]] = {name: [] for name in self.references}
        for damage in damages:
            points += (Point(values, damage.label, *next(scored)) for values in grid)
            for name in self.references:
                marks[name].append(Point(self._values(name, damage), damage.label, *next(scored)))
        self.cases.images.report()
        return points, marks

    def rates(self) -> dict[str, float]:
        """By label, the mean bits per pixel of each damage that tells them."""
        rates = {}
        for damage in self.cases.damages:
            own = [
                (case.bits or 0) * case.reference.shape[-3] / case.reference.numel()
                for _, case in self.numbered(damage)
            ]
            if all(own):
                rates[damage.label] = fmean(own)
        return rates

    def runner(self, job: dict[str, Any] | str, damage: DamageCondition) -> Runner:
        """The filter at a point of the grid, or a reference by its name."""
        if isinstance(job, str):
            return self.references[job]
        return self.swept.at(job, self._steps(self.swept.base, damage))

    @torch.no_grad()
    def output(self, runner: Runner, number: int, case: Case) -> Tensor:
        if isinstance(runner, Outputs):
            return runner.of(number, case)
        return case.plain if runner is None else case.filtered(runner.to(self.cases.device))

    def _baseline(self, name: str | None) -> str:
        """The reference that gains are measured from. Another filter becomes one."""
        if name is None or name == PLAIN.filter:
            return NO_FILTER
        for reference in self.references:
            if name in (reference, reference.removesuffix(" (shipped)")):
                return reference
        variant, made = baseline_filter(name, self.cases.of_clips, self.references)
        runner = Outputs(made, self.cases) if isinstance(made, Path) else made.eval()
        self.references[variant.label] = runner
        return variant.label

    def _score(self, damage: DamageCondition, job: dict[str, Any] | str) -> Scored:
        if isinstance(job, str):
            return self._scored(damage, job)
        return self._stored.get(job, damage) or self._measure(job, damage)

    def _measure(self, values: dict[str, Any], damage: DamageCondition) -> Scored:
        self._stored.put(values, damage, scored := self._scored(damage, values))
        return scored

    def _scored(self, damage: DamageCondition, job: dict[str, Any] | str) -> Scored:
        runner, rows = self.runner(job, damage), []
        for number, case in self.numbered(damage):
            where = f"{self.cases.images.name(number)} at {damage.label}, {job}"
            rows.append(self.scorer(self.output(runner, number, case), case, where))
        images = {name: [row[name] for row in rows] for name in rows[0]}
        return Scored({name: mean(own) for name, own in images.items()}, images)

    def _values(self, reference: str, damage: DamageCondition) -> dict[str, Any]:
        model = self.references[reference]
        if reference not in self.presets or not isinstance(model, nn.Module):
            return {}
        steps = self._steps(model, damage)
        return {name: self.swept.value(model, name, steps) for name in self.axes}

    def _steps(self, model: nn.Module, damage: DamageCondition) -> list[float]:
        if damage.tables is not None:
            return steps_of(damage.tables)
        return steps_for(model, next(self.numbered(damage))[1])

    def numbered(self, damage: DamageCondition) -> Iterator[tuple[int, Case]]:
        """The images that can be read, in the order of a point's scores."""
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
            yield number, case
        if images.failures == len(images):
            raise UsageError("none of the images can be read; check --data")
