"""Tuning on noisy pictures that have no originals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.edits import Region
from torchdeblock.data.originals import Images
from torchdeblock.data.sample import Sample
from torchdeblock.reports.charts import grouped
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.crops import Crops
from torchdeblock.tuning.noise_level import Level, noise_level
from torchdeblock.tuning.pictures import PictureValidator, PostFilter, SupervisedLoss
from torchdeblock.tuning.sure import Probed, SureLoss, filtered_twice, probed
from torchdeblock.tuning.task import Subject, Task, joined, on_device
from torchdeblock.tuning.validation import Estimate, Example, Scorer, Validation, mean, means


def noisy_task(subject: Subject, criterion: Criterion, images: Images, seen: Sequence[int]) -> Task:
    """Filter crops of the pictures, and minimize SURE. The noise is that of those ``seen``."""
    config = subject.config
    if criterion.terms not in (["psnr"], ["mse"]):
        raise UsageError(
            "with noisy pictures alone, only the squared error can be estimated; give --loss psnr "
            "or --loss mse, or clean pictures as --data"
        )
    kinds = grouped(map(images.read, seen), lambda pixels: pixels.shape[-3])
    levels = {
        channels: noise_level(kinds[channels], config, images.form.needs_volumes)
        for channels in sorted(kinds, key=lambda channels: -len(kinds[channels]))
    }
    damage, crops = OwnNoise(levels), Crops(images, config, strips=True)
    loss = SureLoss(decibels=criterion.terms == ["psnr"])
    validator = _Validator(crops, damage, criterion, loss, subject.device)
    origin = "as given" if config.noise else "as estimated from the pictures"
    units = "gray levels" if config.value_range is None else "in the data's units"
    validator.estimate = Estimate(
        f"SURE, for noise of σ = {damage.level.text(' (dark) to ', ' (bright)')} {units}, {origin}",
        doubts=[*dict.fromkeys(doubt for level in levels.values() for doubt in level.doubts)],
    )
    source = NoisyCrops(crops, damage)
    return Task(PostFilter(config, validator), source, loss, validator, images, [damage])


class OwnNoise(DamageCondition):
    """The noise that the pictures have already, by their number of channels, commonest first."""

    def __init__(self, levels: Mapping[int, Level]) -> None:
        self.levels, self.level = levels, next(iter(levels.values()))
        self.label = f"noise:{self.level.text('-')}"
        if len(self.level.sigmas) == 1:
            self.axis, self.value = "noise", float(self.level.text(""))

    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        """The picture stands for its own reference."""
        pixels = images.read(number)
        pixels = region.of(pixels) if region else pixels
        return Sample(pixels, pixels)

    def probed(self, pixels: Tensor, rng: Generator) -> Probed:
        if (level := self.levels.get(channels := pixels.shape[-3])) is None:
            raise InputError(
                f"a picture has {channels} channels, unlike those in which the noise was measured; "
                "tune each kind by itself"
            )
        return probed(pixels, level.noise, rng)


@dataclass
class NoisyCrops:
    """Crops, flipped at random. A small picture is not mirrored, which would repeat its noise."""

    crops: Crops
    damage: OwnNoise

    def __call__(self, iteration: int, own: Sequence[int]) -> list[Probed]:
        made = []
        for place in own:
            rng = np.random.default_rng([self.crops.config.seed, iteration, place + 1])
            pixels = self.damage.sample(self.crops.images, *self.crops.place(rng)).reference
            pixels = pixels.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
            made.append(self.damage.probed(pixels, rng))
        return [*map(joined, grouped(made, lambda crop: crop.pixels.shape).values())]


class _Validator(PictureValidator):
    """PSNR is the only score that SURE gives. Each picture keeps one probe throughout."""

    def __init__(
        self,
        crops: Crops,
        damage: OwnNoise,
        criterion: Criterion,
        sure: SureLoss,
        device: torch.device,
    ) -> None:
        super().__init__(crops, [damage], SupervisedLoss(criterion, False, False), device)
        self.sure, rng = sure, np.random.default_rng(crops.config.seed)
        parts = (damage.sample(crops.images, *place).reference for place in crops.validation)
        self.pictures: list[Probed] = on_device([damage.probed(p, rng) for p in parts], device)
        plain = (p.psnr(p.risk(p.pixels, p.moved)).item() for p in self.pictures)
        self._plain[damage.label] = {"psnr": [*plain]}
        self.names[damage.label] = crops.validation_names()

    def __call__(self, model: nn.Module) -> Validation:
        (label,), result = self.labels, Validation(baseline=self.baseline, estimate=self.estimate)
        examples, scores, losses = [], [], []
        for picture in self.pictures:
            filtered, moved = filtered_twice(model, picture)
            risk = picture.risk(filtered, moved)
            scores.append(picture.psnr(risk).item())
            losses.append(self.sure.of_risk(risk, picture).item())
            examples.append(self._shown(Example(picture.pixels[0], picture.pixels[0], filtered[0])))
        result.loss, result.values[label] = fmean(losses), self.values(model, label)
        result.each[label] = {"psnr": scores, "loss": losses}
        result.with_nan = self._with_nan(result)
        result.scores[label], result.plain[label] = (
            {"psnr": fmean(scores)},
            means(self._plain[label]),
        )
        result.examples[label] = examples
        return result

    def scorer(self, calls: int) -> Scorer:
        def score(model: nn.Module, label: str, chroma: bool) -> float:
            return mean([p.psnr(p.risk(*filtered_twice(model, p))) for p in self.pictures])

        return score
