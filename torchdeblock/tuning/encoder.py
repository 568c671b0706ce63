"""Tuning the encoder's side at a fixed bit rate: the tables, or a filter before JPEG."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.jpeg import JPEG, quantized, transform
from torchdeblock.codec.sampling import Ratio, chroma_ratio
from torchdeblock.codec.tables import MAX_BASELINE_STEP, mean_step
from torchdeblock.compressing.encoder import Encoder
from torchdeblock.compressing.tables import load_tables, tables_preset
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.surrogates import with_gradient_of
from torchdeblock.core.tensors import PEAK
from torchdeblock.data.damage import Condition
from torchdeblock.data.originals import Images
from torchdeblock.io.preset_file import write_preset
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.setting import STEP_WITHOUT_TABLE
from torchdeblock.layer.values import named_units, named_values
from torchdeblock.presets.store import HANDCRAFTED, create, from_preset, save_preset, to_preset
from torchdeblock.reports.pictures import table_heat_maps
from torchdeblock.tuning.config import POST_FILTER_PRESET, TuneConfig
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.crops import Crops
from torchdeblock.tuning.task import Subject, Task
from torchdeblock.tuning.validation import Example, Trial, Validation, Validator, mean

_SCALE_ROUNDS = 4
_EDGE_WIDTH = 0.012
# The explicit values that a handcrafted filter starts with before JPEG, where it has no table.
_START_OPTIONS = {"diffusion": {"t": 0.3}}


class Pipeline(nn.Module):
    """A filter before JPEG, the tables' shape, and a filter after it. Each filter is optional."""

    start: Tensor

    def __init__(
        self,
        tables: Tensor,
        *,
        learnable: bool,
        before: Filter | None = None,
        after: Filter | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("start", tables)
        self.log_factor = nn.Parameter(torch.zeros_like(tables)) if learnable else None
        self.before, self.after = before, after

    @property
    def tables(self) -> Tensor:
        if self.log_factor is None:
            return self.start
        tables = self.start * self.log_factor.exp()
        return tables * (mean_step(self.start[0]) / mean_step(tables[0]))

    def prepare(self, pixels: Tensor) -> Tensor:
        return pixels if self.before is None else self.before(pixels)

    def finish(self, coded: Coded) -> Tensor:
        return coded.decode() if self.after is None else self.after(coded)


def encoder_task(config: TuneConfig, criterion: Criterion) -> Task:
    """Minimizes the loss with the tables scaled so that each crop has the rate of ``--bpp``."""
    subject = _PreFilter(config) if config.before_jpeg else _Tables(config, criterion)
    subject.specimen()  # So that a wrong name is reported before any data are read.
    quantize = _quantized_sharply if config.before_jpeg else partial(quantized, rounding="soft")
    crops = Crops(Images(config.given("data"), jpegs="break"), config)
    loss = _FixedRateLoss(criterion, chroma_ratio(config.subsampling[0]), quantize)
    validator = _Validator(crops, loss, subject.device)
    source = partial(_crops_and_rates, crops)
    return Task(subject, source, loss, validator, crops.images)


def _crops_and_rates(crops: Crops, iteration: int, own: Sequence[int]) -> list[Tensor]:
    rng = crops.generator(iteration)
    originals = crops.batch(rng)
    rates = torch.tensor(rng.choice(crops.config.bpp, len(originals))).float()
    return [originals[list(own)], rates[list(own)]]


@dataclass
class _FixedRateLoss:
    criterion: Criterion
    ratio: Ratio
    quantize: Callable[[Coded, Tensor], Coded]

    def __call__(self, model: Pipeline, batch: Sequence[Tensor]) -> Tensor:
        originals, rates = batch[0] / PEAK, batch[1]
        transformed = transform(model.prepare(originals), self.ratio)
        budget = rates * originals[0, 0].numel()
        # Both are measured at one scale, as its own leaf, which gives their slopes against it.
        scale = _scale_for(transformed, model.tables, budget).requires_grad_()
        coded = self.quantize(transformed, _scaled(model.tables, scale))
        distortion = self.criterion(model.finish(coded), originals)
        bits = coded.estimated_bits(optimize=True)
        slopes = [
            torch.autograd.grad(y.sum(), scale, retain_graph=True)[0] for y in (distortion, bits)
        ]
        # A bit that is saved would be spent on a finer scale, so that is its price.
        price = (slopes[0] / -slopes[1].clamp(max=-1)).clamp(min=0)
        # A flat crop, or one too busy, cannot reach the rate, and says nothing about it.
        reached = (bits.detach() / budget).log().abs() < 0.5
        return (distortion + price * (bits - bits.detach())) * reached


class _Validator(Validator):
    """Real files of each rate."""

    scores_plain = False

    def __init__(self, crops: Crops, loss: _FixedRateLoss, device: torch.device) -> None:
        self.bpp = {f"{rate:g}bpp": rate for rate in crops.config.bpp}
        conditions = [Condition(label, "bpp", rate) for label, rate in self.bpp.items()]
        super().__init__(conditions, [*loss.criterion.perceptual, "ms-ssim"])
        self.loss = loss
        self.originals = [part.of(crops.images.read(n)).to(device) for n, part in crops.validation]
        self.names = dict.fromkeys(self.labels, crops.validation_names())

    def __call__(self, model: Pipeline) -> Validation:
        result = super().__call__(model)
        if model.log_factor is not None:
            result.images["tables"] = table_heat_maps(model.tables)
        return result

    def trial(self, model: Pipeline, label: str) -> Trial:
        coded = [self._encode(model, pixels, self.bpp[label]) for pixels in self.originals]
        finished = [model.finish(image) for image in coded]
        examples = [*map(Example, self.originals, map(Coded.decode, coded), finished)]
        losses = [*map(self.loss.criterion, finished, self.originals)]
        return examples, losses, self._values(model, coded)

    def _values(self, model: Pipeline, coded: list[Coded]) -> dict[str, float]:
        planes = 2 if any(len(pixels) == 3 for pixels in self.originals) else 1
        step = mean([mean_step(image.tables[0]) for image in coded])
        tables = model.tables * step / mean_step(model.tables[0])
        values: dict[str, float] = {}
        for plane, table in zip(("luma", "chroma"), tables, strict=True):
            values |= {
                f"q_av/{plane}": mean_step(table).item(),
                f"step.mean/{plane}": table.mean().item(),
            }
        if model.before is not None:
            values = named_values(model.before, [STEP_WITHOUT_TABLE] * planes)
        if model.after is not None:
            values |= named_values(model.after, mean_step(tables)[:planes].tolist())
        return values

    def _encode(self, model: Pipeline, pixels: Tensor, rate: float) -> Coded:
        """A real file of that rate, with rounded indices."""
        encoder = Encoder(model.prepare(pixels), model.tables, self.loss.ratio)
        try:
            return encoder.within(int(rate * pixels[0].numel() / 8), 0.002).coded.to(pixels.device)
        except InputError as error:
            raise UsageError(f"--bpp {rate:g}: a validation image {error}") from None


class _Tables(Subject):
    """``--filter jpeg``: the tables, and with ``--post-filter`` a filter together with them."""

    def __init__(self, config: TuneConfig, criterion: Criterion) -> None:
        super().__init__(config)
        #: The loss of ``compress`` that is nearest to this one.
        self.aim = criterion.perceptual[-1] if criterion.perceptual else "psnr"

    def build(self, preset: str) -> Pipeline:
        config, after = self.config, None
        tables = load_tables("standard" if preset == HANDCRAFTED else preset, self.aim)
        if config.post_filter:
            start = HANDCRAFTED if preset == HANDCRAFTED else "tuned"
            after = create(config.post_filter, start, **config.filter_options())
        return Pipeline(tables, learnable=True, after=after).to(self.device)

    def units(self, model: Pipeline) -> dict[str, str]:
        return {} if model.after is None else named_units(model.after)

    def product(self, model: Pipeline) -> nn.Module:
        """JPEG with the learned tables, scaled as at quality 50, and any filter after it."""
        steps = model.tables.detach()
        steps = steps * mean_step(load_tables("standard")[0]).item() / mean_step(steps[0])
        coding: dict[str, Any] = {
            "tables": steps.round().clamp(1, MAX_BASELINE_STEP),
            "subsampling": self.config.subsampling[0],
        }
        if model.after is None:
            return JPEG(**coding)
        after = from_preset(to_preset(model.after), Path(POST_FILTER_PRESET), **coding)
        return nn.Sequential(JPEG(**coding), after).to(self.device)

    def save(self, model: Pipeline, path: Path, record: Mapping[str, Any]) -> None:
        write_preset(tables_preset(model.tables, dict(record)), path)
        if model.after is not None:
            save_preset(model.after, path.with_name(POST_FILTER_PRESET), record)


class _PreFilter(Subject):
    """``--before-jpeg``: a filter with explicit values, in front of the standard tables."""

    def build(self, preset: str) -> Pipeline:
        start = _START_OPTIONS.get(self.config.filter, {}) if preset == HANDCRAFTED else {}
        before = self.create(preset, start | self.config.filter_options())
        if getattr(before, "needs_table", False):
            raise UsageError(
                "a filter before JPEG has no table to follow; give it explicit values, "
                "as in --set sigma_space=1 sigma_range=10"
            )
        return Pipeline(load_tables("standard"), learnable=False, before=before).to(self.device)

    def product(self, model: Pipeline) -> Filter | None:
        return model.before


def _quantized_sharply(transformed: Coded, tables: Tensor) -> Coded:
    """With a gradient only very near the edges of the quantization intervals.

    A wider one credits coefficients in the dead zone with a use that they do not have, and
    that outweighs the small gain from smoothing them away.
    """
    coded = quantized(transformed, tables)
    assert coded.unrounded is not None
    indices = []
    for exact, unrounded in zip(coded.indices, coded.unrounded, strict=True):
        offset = unrounded - exact.detach()
        rise = offset.sign() * torch.sigmoid((offset.abs() - 0.5) / _EDGE_WIDTH)
        indices.append(with_gradient_of(exact, rise))
    return replace(coded, indices=tuple(indices))


def _scaled(tables: Tensor, scale: Tensor) -> Tensor:
    return (tables * scale.exp()[:, None, None, None]).clamp(1, MAX_BASELINE_STEP)


@torch.no_grad()
def _scale_for(transformed: Coded, tables: Tensor, budget: Tensor) -> Tensor:
    """For each image, the logarithm of the tables' multiplier that spends about its budget."""
    scale = torch.full_like(budget, math.log(30)) - mean_step(tables[0]).log()
    for _ in range(_SCALE_ROUNDS):
        bits = quantized(transformed, _scaled(tables, scale)).estimated_bits(optimize=True)
        scale += (bits / budget).log().clamp(-1, 1) / 0.75
    return scale
