"""Scoring filters on sets of images or clips, one file at a time."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median

import torch
from torch import Tensor, nn

from torchdeblock.core.errors import UsageError
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.edits import middle
from torchdeblock.experiments.cases import Case, Cases, steps_for
from torchdeblock.experiments.config import EvaluateConfig
from torchdeblock.experiments.outsiders import Outputs, to_suit
from torchdeblock.experiments.scoring import Scorer, has_nan, mean
from torchdeblock.experiments.spreading import spread
from torchdeblock.experiments.variants import PLAIN, Variant, add_baseline, build_variants
from torchdeblock.layer.values import named_values
from torchdeblock.metrics import mse
from torchdeblock.reports.charts import grouped

_EXAMPLE_SIDE = 384


@dataclass(frozen=True)
class Measurement:
    """One variant under one damage, on one file or as the mean over a set's ``count`` files.

    ``number`` is the file's among the cases. Another program's outputs have no time.
    """

    dataset: str
    file: str
    variant: Variant
    damage: str
    bpp: float | None
    scores: dict[str, float]
    ms_per_megapixel: float | None
    count: int = 1
    number: int = -1


@dataclass(frozen=True)
class Example:
    """The middle of the first file, under the damage that spoils it most."""

    damage: DamageCondition
    original: Tensor
    plain: Tensor
    filtered: dict[Variant, Tensor]

    @property
    def error(self) -> float:
        return mse(self.plain, self.original).item()


class Evaluation:
    def __init__(self, config: EvaluateConfig) -> None:
        self.cases = cases = Cases(config)
        self.scorer = Scorer(config, cases.device, *["gbim"] * cases.of_clips)
        variants = build_variants(config, cases.of_clips)
        self.baseline = add_baseline(variants, config.baseline or PLAIN.label, cases.of_clips)
        self.variants = [PLAIN, *variants]
        self.models = {
            key: model.to(cases.device).eval()
            for key, model in variants.items()
            if isinstance(model, nn.Module)
        }
        self._folders = {k: Outputs(v, cases) for k, v in variants.items() if isinstance(v, Path)}
        cases.suit(to_suit(self.models.values()))
        self._warm: set[object] = set()
        self.example: Example | None = None
        #: By variant and damage, the parameters in their own units.
        self.values: dict[Variant, dict[str, dict[str, float]]] = defaultdict(dict)
        self.failures = 0

    def run(self) -> list[Measurement]:
        """Every file's measurements, from all ranks."""
        jobs = [(number,) for number in range(len(self.cases))]
        found = spread(self._file, jobs, self.cases.images, list[Measurement])
        if not found:
            raise UsageError("none of the files can be read; check --data")
        sound = [rows for rows in found if not any(has_nan(row.scores) for row in rows)]
        self.failures = len(jobs) - len(sound)
        self.cases.images.report()
        return [row for rows in found for row in rows]

    @torch.no_grad()
    def output(self, variant: Variant, number: int, case: Case) -> Tensor:
        if variant in self._folders:
            return self._folders[variant].of(number, case)
        return case.plain if variant == PLAIN else case.filtered(self.models[variant])

    def _timed(self, variant: Variant, number: int, case: Case) -> tuple[Tensor, float | None]:
        """With its seconds. The first call on each kind of input compiles, so it is repeated."""
        if variant not in self.models:
            return self.output(variant, number, case), 0.0 if variant == PLAIN else None
        kind = variant, case.reference.shape[-3], case.reference.dtype, case.steps is None
        if kind not in self._warm:
            self._warm.add(kind)
            self.output(variant, number, case)
        start = time.perf_counter()
        return self.output(variant, number, case), time.perf_counter() - start

    @torch.no_grad()
    def _file(self, number: int) -> list[Measurement]:
        cases, first = self.cases.of(number, self.cases.damages), self.example is None
        return [row for case in cases for row in self._measure(number, case, first)]

    def _measure(self, number: int, case: Case, first: bool) -> Iterator[Measurement]:
        pixels = case.reference.numel() // case.reference.shape[-3]
        name, label = self.cases.images.name(number), case.damage.label
        bpp = None if case.bits is None else case.bits / pixels
        example = Example(case.damage, _middle(case, case.reference), _middle(case, case.plain), {})
        for variant in self.variants:
            result, seconds = self._timed(variant, number, case)
            speed = None if seconds is None else seconds * 1e9 / pixels
            scores = self.scorer(result, case, f"{name} at {label}, {variant.label}")
            for dataset in self.cases.sets[number]:
                yield Measurement(dataset, name, variant, label, bpp, scores, speed, number=number)
            if variant != PLAIN:
                example.filtered[variant] = _middle(case, result)
            if (model := self.models.get(variant)) is not None:
                known = self.values[variant].get(label, {})
                values = named_values(model, steps_for(model, case), self.cases.level)
                self.values[variant][label] = values | known
        if first and (self.example is None or example.error > self.example.error):
            self.example = example


def _middle(case: Case, pixels: Tensor) -> Tensor:
    return middle(case.shown(pixels), _EXAMPLE_SIDE).clone()


def median_speed(rows: Sequence[Measurement]) -> float | None:
    speeds = [row.ms_per_megapixel for row in rows if row.ms_per_megapixel is not None]
    return median(speeds) if speeds else None


def means(measurements: Sequence[Measurement]) -> list[Measurement]:
    """The mean over each set's files. The speed is the median."""
    groups = grouped(measurements, lambda row: (row.dataset, row.variant, row.damage))
    return [
        Measurement(
            dataset,
            "",
            variant,
            damage,
            None if any(row.bpp is None for row in rows) else fmean(row.bpp or 0 for row in rows),
            {name: mean(row.scores[name] for row in rows) for name in rows[0].scores},
            median_speed(rows),
            len(rows),
        )
        for (dataset, variant, damage), rows in groups.items()
    ]
