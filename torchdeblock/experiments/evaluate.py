"""Scoring filters on sets of images or clips, one file at a time."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median

import torch
from torch import Tensor

from torchdeblock.core.errors import UsageError
from torchdeblock.data.damage import Damage
from torchdeblock.data.edits import middle
from torchdeblock.experiments.cases import Case, Cases, steps_for
from torchdeblock.experiments.config import EvaluateConfig
from torchdeblock.experiments.scoring import Scorer
from torchdeblock.experiments.spreading import spread
from torchdeblock.experiments.variants import PLAIN, Variant, build_variants
from torchdeblock.layer.values import named_values
from torchdeblock.metrics import mse
from torchdeblock.reports.charts import grouped

_EXAMPLE_SIDE = 384


@dataclass(frozen=True)
class Measurement:
    """One variant under one damage, on one file or as the mean over a set's ``count`` files."""

    dataset: str
    file: str
    variant: Variant
    damage: str
    bpp: float | None
    scores: dict[str, float]
    ms_per_megapixel: float
    count: int = 1


@dataclass(frozen=True)
class Example:
    """The middle of the first file, under the damage that spoils it most."""

    damage: Damage
    original: Tensor
    plain: Tensor
    filtered: dict[Variant, Tensor]

    @property
    def error(self) -> float:
        return mse(self.plain, self.original).item()


class Evaluation:
    def __init__(self, config: EvaluateConfig) -> None:
        self.cases = cases = Cases(config)
        extra = ["gbim"] if cases.of_clips and config.metrics else []
        self.scorer = Scorer(replace(config, metrics=[*config.metrics, *extra]), cases.device)
        variants = build_variants(config, cases.of_clips)
        self.models = {key: model.to(cases.device).eval() for key, model in variants.items()}
        cases.suit(self.models.values())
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
        self.failures = len(jobs) - len(found)
        self.cases.images.report()
        return [row for rows in found for row in rows]

    @torch.no_grad()
    def _file(self, number: int) -> list[Measurement]:
        cases, first = self.cases.of(number, self.cases.damages), self.example is None
        return [row for case in cases for row in self._measure(number, case, first)]

    def _measure(self, number: int, case: Case, first: bool) -> Iterator[Measurement]:
        pixels = case.reference.numel() // case.reference.shape[-3]
        name, label = self.cases.images.name(number), case.damage.label
        bpp = None if case.bits is None else case.bits / pixels
        example = Example(case.damage, _middle(case.reference), _middle(case.plain), {})
        for variant, model in {PLAIN: None, **self.models}.items():
            start = time.perf_counter()
            result = case.plain if model is None else case.filtered(model)
            speed = 0.0 if model is None else (time.perf_counter() - start) * 1e9 / pixels
            scores = self.scorer(result, case)
            for dataset in self.cases.sets[number]:
                yield Measurement(dataset, name, variant, label, bpp, scores, speed)
            if model is not None:
                example.filtered[variant] = _middle(result)
                known = self.values[variant].get(label, {})
                self.values[variant][label] = named_values(model, steps_for(model, case)) | known
        if first and (self.example is None or example.error > self.example.error):
            self.example = example


def _middle(pixels: Tensor) -> Tensor:
    """Of a clip, that of its last frame."""
    return middle(pixels.reshape(-1, *pixels.shape[-3:])[-1], _EXAMPLE_SIDE).clone()


def means(measurements: Sequence[Measurement]) -> list[Measurement]:
    """The mean over each set's files. The speed is the median, which leaves out compilation."""
    groups = grouped(measurements, lambda row: (row.dataset, row.variant, row.damage))
    return [
        Measurement(
            dataset,
            "",
            variant,
            damage,
            None if any(row.bpp is None for row in rows) else fmean(row.bpp or 0 for row in rows),
            {name: fmean(row.scores[name] for row in rows) for name in rows[0].scores},
            median(row.ms_per_megapixel for row in rows),
            len(rows),
        )
        for (dataset, variant, damage), rows in groups.items()
    ]
