"""Tuning a filter that follows JPEG, or any other damage to pictures."""

import copy
import itertools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.codec import Coded
from torchdeblock.codec.tables import mean_step, quality_tables
from torchdeblock.core import randomness
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK, fast_autocast
from torchdeblock.data.damage import DamageCondition, Steps, Synthetic
from torchdeblock.data.edits import whole
from torchdeblock.data.form import Form, is_plain
from torchdeblock.data.originals import Data, Images, Jpegs
from torchdeblock.data.sample import Sample, accepted_channels, batch_places, batched, folded
from torchdeblock.forensics.estimate import estimate_grid
from torchdeblock.jobs.damage_steps import Span, Step
from torchdeblock.layer.chain import Chain
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.values import named_units, named_values, steps_of
from torchdeblock.presets.store import from_preset, to_preset
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.crops import Crops
from torchdeblock.tuning.picture_sources import DamagedCrops, PatchCrops, damaged_part
from torchdeblock.tuning.task import Source, Subject, Task, on_device
from torchdeblock.tuning.teacher import Teacher
from torchdeblock.tuning.validation import Example, Scorer, Trial, Validator, mean

# What a filter that needs a table assumes of damage that has none.
_ASSUMED: dict[str, Any] = {"quality": 20, "subsampling": "444"}
# Curves cannot follow the fit down to a table of ones, where any change does harm.
_FADE = 5.0
# The pixels that finding the ranges may filter in all, and the smallest side that it cuts to.
_RANGE_PIXELS, _SMALLEST_SIDE = 80_000_000, 64
# What balancing takes for the quantization step of damage that has no table.
_STEP_OF_PIXELS = 50

logger = logging.getLogger(__name__)


def images_for(subject: Subject, data: Data, jpegs: Jpegs) -> Images:
    """The data, in a form and with channels that the model takes."""
    specimen, config = subject.specimen(), subject.config
    images = Images(data, jpegs, form=Form.of(config, [specimen]))
    with randomness.unmoved():
        makes_gray = config.colour is not None
        images.channels = accepted_channels(specimen, images, subject.device, makes_gray)
    return images


def picture_task(
    subject: Subject,
    criterion: Criterion,
    damages: Sequence[DamageCondition],
    images: Images | None = None,
) -> Task:
    """Damage crops, filter them, and compare them with the originals, or with ``images``."""
    config = subject.config
    made = all(isinstance(damage, Synthetic) for damage in damages)
    images = images or images_for(subject, config.given("data"), "break" if made else "note")
    crops = Crops(images, config, strips=True)

    training = _with_qualities_between(damages) if config.between else damages
    source: Source = DamagedCrops(crops, training)
    if config.patch and made:
        source = PatchCrops(crops, [d for d in training if isinstance(d, Synthetic)], config.patch)
    loss = SupervisedLoss(criterion, config.balance, config.bfloat16)
    validator = PictureValidator(crops, damages, loss, subject.device)
    teacher = None
    if config.teacher:
        teacher = Teacher(
            subject.create(config.teacher, {}).eval(), subject.device, config.bfloat16
        )

    return Task(PostFilter(config, validator), source, loss, validator, images, damages, teacher)


@dataclass
class SupervisedLoss:
    """How far the filtered samples are from their references, or their targets if they have any."""

    criterion: Criterion
    balance: bool
    bfloat16: bool

    def __call__(self, model: nn.Module, batch: Sequence[Sample]) -> Tensor:
        losses = []
        for sample in map(Sample.in_floats, batch):
            with fast_autocast(sample.reference.device, self.bfloat16):
                filtered = sample.filtered(model)
            losses.append(self.of_output(filtered, sample))
        return torch.cat(losses)

    def of_output(self, filtered: Tensor, sample: Sample, apart: bool = False) -> Tensor:
        target = sample.reference if sample.target is None else sample.target
        losses = (self.criterion.apart if apart else self.criterion)(filtered, target)
        if not self.balance:
            return losses
        # The floor keeps flat crops, which JPEG codes almost exactly, from taking over.
        source = sample.source
        step: Tensor | float = _STEP_OF_PIXELS
        if isinstance(source, Coded):
            step = mean_step(source.tables[0]).reshape(len(losses), -1).mean(1)
        with torch.no_grad():
            plain = metrics.mse(folded(sample.plain), folded(sample.reference))
        return losses / (plain + step / (2 * PEAK**2))


class PictureValidator(Validator):
    """The validation images under each damage, which is done once."""

    def __init__(
        self,
        crops: Crops,
        damages: Sequence[DamageCondition],
        loss: SupervisedLoss,
        device: torch.device,
    ) -> None:
        super().__init__(damages, loss.criterion.perceptual)
        self.crops, self.loss, self.device = crops, loss, device
        self.damages = {damage.label: damage for damage in damages}
        self.samples: dict[str, list[Sample]] = {}
        for label, damage in self.damages.items():
            self.samples[label], self.names[label] = self._damaged(damage)

    def trial(self, model: nn.Module, label: str) -> Trial:
        samples = self.samples[label]
        filtered = [sample.filtered(model) for sample in samples]
        examples = [
            Example(s.reference, s.plain, f) for s, f in zip(samples, filtered, strict=True)
        ]
        return examples, [*map(self.loss.of_output, filtered, samples)], self.values(model, label)

    def losses_apart(
        self, label: str, examples: Sequence[Example], losses: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        if self.loss.criterion.terms:
            return losses
        pairs = zip(examples, self.samples[label], strict=True)
        return [self.loss.of_output(each.filtered, sample, apart=True) for each, sample in pairs]

    def values(self, model: nn.Module, label: str) -> dict[str, float]:
        samples = self.samples[label]
        planes = 2 if any(sample.reference.shape[-3] == 3 for sample in samples) else 1
        tables, coded = self.damages[label].tables, samples[0].source
        if tables is None and isinstance(coded, Coded):
            tables = torch.stack([coded.tables[0][0], coded.tables[-1][0]])
        if not isinstance(model, Filter):
            tables = None
        elif tables is None:
            tables = model.tables
        return named_values(model, steps_of(tables)[:planes], self.crops.config.level)

    def rates(self) -> dict[str, float]:
        rates = {}
        for label, samples in self.samples.items():
            if coded := [sample.source for sample in samples if isinstance(sample.source, Coded)]:
                rates[label] = mean([batch.bits() / math.prod(batch.size) for batch in coded])
        return rates

    def scorer(self, calls: int) -> Scorer:
        sets = self.samples
        regions = [region for _, region in self.crops.validation]
        if calls * sum(r.depth * r.height * r.width for r in regions) > _RANGE_PIXELS:
            slices = sum(region.depth for region in regions)
            side = max(math.isqrt(_RANGE_PIXELS // calls // slices) // 16 * 16, _SMALLEST_SIDE)
            sets = {label: self._damaged(each, side)[0] for label, each in self.damages.items()}

        def score(model: nn.Module, label: str, chroma: bool) -> float:
            # Gray images are left out for chroma, which moves their part of the mean by nothing.
            moved = [s for s in sets[label] if not chroma or s.reference.shape[-3] == 3]
            total = sum(
                metrics.psnr(folded(s.filtered(model)), folded(s.reference)).sum().item()
                for s in moved
            )
            return total / sum(len(sample.reference) for sample in sets[label])

        return score

    def _damaged(
        self, damage: DamageCondition, side: int | None = None
    ) -> tuple[list[Sample], list[str]]:
        """Batches of the images, or of their middles of ``side`` pixels, and the images' names."""
        crops, config, drawings = self.crops, self.crops.config, self.crops.drawings()
        found = [
            damaged_part(crops, damage, number, region.middle(side) if side else region)
            for number, region in crops.validation
        ]
        names = crops.validation_names()
        if drawings and isinstance(damage, Synthetic):
            for number, page in drawings:
                region = whole(page).middle(side or config.validation_size)
                found.append(damage.sample(drawings, number, region, config.seed))
                names.append(f"drawing {number}")
        order = itertools.chain(*batch_places(found))
        return on_device(batched(found), self.device), [names[place] for place in order]


class PostFilter(Subject):
    """A filter that is told what its damage cannot show it."""

    def __init__(self, config: TuneConfig, validator: PictureValidator) -> None:
        super().__init__(config)
        self.validator, self._noted = validator, False

    def build(self, preset: str) -> nn.Module:
        model = super().build(preset)
        if not isinstance(model, Filter):
            return model
        if self._misses_its_table(model):
            if not self._has_plain_data and (explicit := _with_explicit_values(model)) is not None:
                return explicit.to(self.device)
            self._note(
                "has no JPEG table for the filter to follow, so it is fitted and saved with "
                f"quality={_ASSUMED['quality']}"
            )
            for name, value in _ASSUMED.items():
                setattr(model, name, value)
            model.options |= _ASSUMED  # A preset leaves out the options that describe its input.
        # The fade touches no table that the fit sees, where all damage ends in a coarser JPEG.
        finest = min(damage.finest_step for damage in self.validator.damages.values())
        if "fade" not in model.options and finest >= _FADE and not self.config.other_tables:
            model.fade = _FADE
        return model

    def product(self, model: Any) -> Any:
        """A filter that knows the data's range, also in its preset, since its σ depend on it."""
        if self.config.value_range is None or not isinstance(model, Filter):
            return model
        model = copy.deepcopy(model)
        model.value_range = self.config.value_range
        model.options |= {"value_range": list(self.config.value_range)}
        return model

    def save(self, model: Any, path: Path, record: Mapping[str, Any]) -> None:
        if estimate := self.validator.estimate:
            how = "; ".join([estimate.method, *estimate.doubts])
            record = {**record, "validation estimated by": how}
        super().save(model, path, record)

    def units(self, model: Any) -> dict[str, str]:
        return named_units(model, self.config.level)

    def check_baseline(self, model: nn.Module, name: str) -> None:
        if self._misses_its_table(model):
            raise UsageError(
                f"the baseline {name} follows a JPEG table and this damage has none, so it would "
                "change nothing; give it explicit values or a quality, as in "
                "'bilateral:sigma_range=10' or 'wiener:quality=20'"
            )

    def _misses_its_table(self, model: nn.Module) -> bool:
        wants_one = isinstance(model, Filter) and model.needs_table and model.tables is None
        return wants_one and self._lacks_a_table

    @property
    def _has_plain_data(self) -> bool:
        samples = itertools.chain(*self.validator.samples.values())
        return all(is_plain(sample.reference[0]) for sample in samples)

    @cached_property
    def _lacks_a_table(self) -> bool:
        """Whether a condition neither brings tables nor leaves them to be estimated."""
        return not all(any(map(_shows_table, same)) for same in self.validator.samples.values())

    def _note(self, text: str) -> None:
        if not self._noted:
            logger.warning("note: this damage %s", text)
        self._noted = True


def _with_explicit_values(model: Filter) -> nn.Module | None:
    """The filter in a form that needs no table, and so takes any channels and any values."""
    if not model.needs_table:
        return model
    if isinstance(model, Chain) and model.projection is None:
        members = [each for each in map(_with_explicit_values, model.members) if each is not None]
        if len(members) < len(model.members):
            return None
        chain = copy.deepcopy(model)
        chain.filters = nn.ModuleList(members)
        return chain
    if not (names := model.in_place_of_a_table()):
        return None
    start = model.values(steps_of(quality_tables(_ASSUMED["quality"]))[0])
    values, preset = {name: start[name].tolist() for name in names}, to_preset(model)
    return from_preset(preset, Path(preset.filter), **values, value_range=model.value_range)


def _shows_table(sample: Sample) -> bool:
    if isinstance(sample.source, Coded):
        return True
    first = sample.source.flatten(0, -4)[0]
    return len(first) in (1, 3) and estimate_grid(first) is not None


def _with_qualities_between(damages: Sequence[DamageCondition]) -> list[DamageCondition]:
    """Single qualities give way to the ranges from each to the next."""
    qualities = sorted(damage.value for damage in damages if damage.axis == "quality")
    if len(qualities) < 2:
        return list(damages)
    spans = (Span(*ends, whole=True) for ends in itertools.pairwise(qualities))
    others = [damage for damage in damages if damage.axis != "quality"]
    return [*(Steps([Step("jpeg", (span,))]) for span in spans), *others]
