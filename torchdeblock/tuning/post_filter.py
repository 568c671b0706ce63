"""Tuning a filter that follows JPEG, or any other damage to pictures."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.codec import JPEG, Coded
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.errors import InputError
from torchdeblock.core.tensors import PEAK, fast_autocast
from torchdeblock.data.damage import Damage, Steps, Synthetic
from torchdeblock.data.edits import Window, whole
from torchdeblock.data.originals import Images
from torchdeblock.data.sample import Sample, accepted_channels, batched
from torchdeblock.forensics.estimate import estimate_grid
from torchdeblock.jobs import ranks
from torchdeblock.jobs.damage_steps import Span, Step
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.values import named_values, steps_of
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.patches import Patches
from torchdeblock.tuning.samples import Samples, varied_tables
from torchdeblock.tuning.task import (
    Condition,
    Scorer,
    Task,
    Validation,
    examples,
    mean,
    mean_scores,
)

# What a filter that needs a table assumes of damage that has none.
_ASSUMED = {"quality": 20, "subsampling": "444"}
# Curves cannot follow the fit down to a table of ones, where any change does harm.
_FADE = 5.0
# The pixels that finding the ranges may filter in all, and the smallest side that it cuts to.
_RANGE_PIXELS, _SMALLEST_SIDE = 80_000_000, 64
# What balancing takes for the step of damage that has no table.
_STEP_OF_PIXELS = 50
# A teacher's share of the target. The originals' share keeps its own faults from being copied.
_TAUGHT = 0.85
# A teacher costs more than a step, so each of its batches serves so many, this many batches apart.
_REPEATS, _APART = 4, 25

logger = logging.getLogger(__name__)


class PostFilterTask(Task):
    """Damage crops, filter them, and compare them with the originals."""

    def __init__(self, config: TuneConfig, damages: Sequence[Damage]) -> None:
        super().__init__(config)
        self.damages = {damage.label: damage for damage in damages}
        self.conditions = [Condition(d.label, d.axis, d.value) for d in damages]
        self.training = _with_qualities_between(damages) if config.between else list(damages)
        made = all(isinstance(damage, Synthetic) for damage in damages)
        with torch.random.fork_rng(devices=[]):
            channels = accepted_channels(super().build(config.preset), self.device)
        images = Images(config.given("data"), "break" if made else "note", channels)
        self.samples = Samples(images, config, strips=True)
        self.patches = None
        if config.patch and made:
            synthetic = [damage for damage in self.training if isinstance(damage, Synthetic)]
            self.patches = Patches(self.samples, synthetic, config.patch)
        self.validation = {label: self._validation(label) for label in self.damages}
        self.plain = {
            label: mean_scores(
                [s.plain for s in batches], [s.reference for s in batches], self.criterion
            )
            for label, batches in self.validation.items()
        }
        self.idle_flags = (
            *("size", "bpp"),
            *(() if made else ("drawn", "colour", "recolour", "patch")),
            *(() if any(d.tables is not None for d in damages) else ("other_tables",)),
            *(() if any(d.codes_jpeg for d in damages) else ("subsampling",)),
            *(() if sum(d.axis == "quality" for d in damages) > 1 else ("between",)),
        )
        self._assumed = False
        self.teacher = self.create(config.teacher, {}).eval() if config.teacher else None
        self._taught = lru_cache(2 * _REPEATS * _APART)(self._with_targets)

    @property
    def failures(self) -> int:
        return len(self.samples.images.failed)

    def report(self) -> None:
        self.samples.images.report()

    def build(self, preset: str) -> nn.Module:
        model = super().build(preset)
        blind = isinstance(model, Filter) and model.needs_table and model.tables is None
        if isinstance(model, Filter) and blind and not self._shows_tables():
            if not self._assumed:
                logger.warning(
                    "note: this damage has no JPEG table for the filter to follow, so it is fitted "
                    "and saved with quality=%d",
                    _ASSUMED["quality"],
                )
            self._assumed = True
            for name, value in _ASSUMED.items():
                setattr(model, name, value)
            model.options |= _ASSUMED  # A preset leaves out the options that describe its input.
        if isinstance(model, Filter) and "fade" not in model.options and self._spares_fine_tables():
            model.fade = _FADE
        return model

    def losses(self, model: nn.Module, step: int) -> Tensor:
        losses, (first, repeat) = [], divmod(step, _REPEATS)
        lesson = self._taught(first + repeat * _APART) if self.teacher else self._with_targets(step)
        for sample, target in lesson:
            with fast_autocast(self.device, self.config.bfloat16):
                filtered = sample.filtered(model)
            losses.append(self._losses(filtered, sample, target))
        return torch.cat(losses)

    def validate(self, model: nn.Module) -> Validation:
        result, losses = Validation(plain=self.plain), list[Tensor]()
        for label, batches in self.validation.items():
            filtered = [sample.filtered(model) for sample in batches]
            references = [sample.reference for sample in batches]
            losses += map(self._losses, filtered, batches)
            result.scores[label] = mean_scores(filtered, references, self.criterion)
            result.values[label] = self.values(model, label)
            result.examples[label] = examples(references, [s.plain for s in batches], filtered)
        return replace(result, loss=mean(losses))

    def values(self, model: nn.Module, label: str) -> dict[str, float]:
        batches = self.validation[label]
        planes = 2 if any(sample.reference.shape[-3] == 3 for sample in batches) else 1
        tables, coded = self.damages[label].tables, batches[0].source
        if tables is None and isinstance(coded, Coded):
            tables = torch.stack([coded.tables[0][0], coded.tables[-1][0]])
        if not isinstance(model, Filter):
            tables = None
        elif tables is None:
            tables = model.tables
        return named_values(model, steps_of(tables)[:planes])

    def scorer(self, calls: int) -> Scorer:
        sets = self.validation
        windows = [window for _, window in self.samples.validation]
        if calls * sum(window.height * window.width for window in windows) > _RANGE_PIXELS:
            side = max(
                math.isqrt(_RANGE_PIXELS // calls // len(windows)) // 16 * 16, _SMALLEST_SIDE
            )
            sets = {label: self._validation(label, side) for label in self.damages}

        def score(model: nn.Module, label: str, chroma: bool) -> float:
            # Gray images are left out for chroma, which moves their share of the mean by nothing.
            moved = [s for s in sets[label] if not chroma or s.reference.shape[-3] == 3]
            total = sum(metrics.psnr(s.filtered(model), s.reference).sum().item() for s in moved)
            return total / sum(len(sample.reference) for sample in sets[label])

        return score

    def _validation(self, label: str, side: int | None = None) -> list[Sample]:
        places = self.samples.validation
        found = [self._sample(label, n, w.middle(side) if side else w) for n, w in places]
        damage, drawings = self.damages[label], self.samples.drawings()
        if drawings and isinstance(damage, Synthetic):
            for number, page in drawings:
                window = whole(page).middle(side or self.config.validation_size)
                found.append(damage.sample(drawings, number, window, self.config.seed))
        return [batch.to(self.device) for batch in batched(found)]

    def _sample(self, label: str, number: int, window: Window) -> Sample:
        images = self.samples.images
        try:
            return self.damages[label].sample(images, number, window, self.config.seed)
        except InputError as error:
            raise InputError(f"{images.name(number)}: {error}") from None

    def _spares_fine_tables(self) -> bool:
        """Whether all damage ends in a JPEG that is too coarse for ``_FADE`` to touch."""
        finest = [damage.finest_step for damage in self.damages.values()]
        return min(finest) >= _FADE and not self.config.other_tables

    def _shows_tables(self) -> bool:
        """Whether each condition brings its tables, or leaves them to be estimated."""
        return all(
            any(
                isinstance(sample.source, Coded) or estimate_grid(sample.source[0]) is not None
                for sample in batches
            )
            for batches in self.validation.values()
        )

    def _batches(self, step: int) -> list[Sample]:
        """This rank's share of a step. The crops go round the damages, so that they cover them."""
        if self.patches:
            own_crops = list(ranks.share(self.patches.crops(step)))
            return [batch.to(self.device).in_floats() for batch in batched(own_crops)]
        config, rng = self.config, self.samples.generator(step)
        first, subsampling = int(rng.integers(1 << 30)), str(rng.choice(config.subsampling))
        turns = [self.training[(first + n) % len(self.training)] for n in range(config.batch)]
        made = any(isinstance(damage, Synthetic) for damage in turns)
        crops = self.samples.crops(rng) if made else None
        ready: list[Sample] = []
        to_code: dict[torch.Size, list[tuple[Tensor, Tensor, Tensor]]] = {}
        for number in ranks.share(range(config.batch)):
            damage, own = turns[number], np.random.default_rng([config.seed, step, number + 1])
            if crops is None or not isinstance(damage, Synthetic):
                ready.append(self._sample(damage.label, *self.samples.place(own)))
                continue
            reference, source, tables = damage.spoil(crops[number], own)
            if tables is None or isinstance(source, Coded):
                ready.append(Sample(reference, source))
            else:
                tables = (
                    varied_tables(tables, own) if own.random() < config.other_tables else tables
                )
                to_code.setdefault(source.shape, []).append((reference, source, tables))
        batches = [batch.to(self.device) for batch in batched(ready)]
        for same in to_code.values():
            references, pixels, steps = (
                torch.stack(x).to(self.device) for x in zip(*same, strict=True)
            )
            batches.append(Sample(references, JPEG(None, subsampling, tables=steps).encode(pixels)))
        return [batch.in_floats() for batch in batches]

    def _with_targets(self, number: int) -> list[tuple[Sample, Tensor]]:
        batches = self._batches(number)
        if self.teacher is None:
            return [(sample, sample.reference) for sample in batches]
        with torch.no_grad(), fast_autocast(self.device, self.config.bfloat16):
            return [(s, s.reference.lerp(s.filtered(self.teacher), _TAUGHT)) for s in batches]

    def _losses(self, filtered: Tensor, sample: Sample, target: Tensor | None = None) -> Tensor:
        losses = self.per_image(filtered, sample.reference if target is None else target)
        if not self.config.balance:
            return losses
        # The floor keeps flat crops, which JPEG codes almost exactly, from taking over.
        source = sample.source
        step = mean_step(source.tables[0]) if isinstance(source, Coded) else _STEP_OF_PIXELS
        with torch.no_grad():
            plain = metrics.mse(sample.plain, sample.reference)
        return losses / (plain + step / (2 * PEAK**2))


def _with_qualities_between(damages: Sequence[Damage]) -> list[Damage]:
    """Single qualities give way to the ranges from each to the next."""
    qualities = sorted(damage.value for damage in damages if damage.axis == "quality")
    if len(qualities) < 2:
        return list(damages)
    spans = (Span(*ends, whole=True) for ends in itertools.pairwise(qualities))
    others = [damage for damage in damages if damage.axis != "quality"]
    return [*(Steps([Step("jpeg", (span,))]) for span in spans), *others]
