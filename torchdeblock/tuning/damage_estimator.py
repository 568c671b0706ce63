"""Training the damage estimator of ``temporal``, which is what ``--freeze network`` leaves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.tensors import fast_autocast
from torchdeblock.data.clips import CodedClip
from torchdeblock.data.damage import DamageCondition
from torchdeblock.filters.temporal.estimator import with_adjacent
from torchdeblock.filters.temporal.filter import TemporalDeblock
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.task import Subject, Task, joined, on_device
from torchdeblock.tuning.validation import Validation
from torchdeblock.tuning.video import ClipValidator, ShotCrops, harm_averse_loss

# In gray levels: the least error that is told apart.
_LEAST_ERROR = 0.5
# The estimate is this quantile of the error. One that is too low costs gain, and not harm.
_QUANTILE = 0.4
# Without such shots, it takes every flat area and every repeated frame for a codec's work.
_EXACT_FRACTION = 0.5
_VALIDATION_CROPS = 8


def estimator_task(
    subject: Subject, criterion: Criterion, damages: Sequence[DamageCondition]
) -> Task:
    """Shows it each crop both coded and original, so that the content tells it nothing."""
    source = ShotCrops(subject.config, damages, _lumas, _cut, exact=_EXACT_FRACTION)
    loss = partial(_loss, bfloat16=subject.config.bfloat16)
    validator = _Validator(source, criterion, subject.device)
    return Task(subject, source, loss, validator, source.footage, damages)


def _loss(model: TemporalDeblock, batch: list[Tensor], bfloat16: bool = False) -> Tensor:
    pairs, errors = batch
    with fast_autocast(pairs.device, bfloat16):
        odds, estimates = (part.unflatten(0, (-1, 2)) for part in model.judge(pairs.flatten(0, 1)))
    missed = errors.log() - estimates[:, 1]
    telling = F.softplus(odds[:, 0]) + F.softplus(-odds[:, 1])
    return telling / 2 + 2 * torch.maximum(_QUANTILE * missed, (_QUANTILE - 1) * missed)


class _Validator(ClipValidator):
    """The scores are the whole filter's, but the estimator's own loss decides what is kept."""

    def __init__(self, source: ShotCrops, criterion: Criterion, device: torch.device) -> None:
        super().__init__(source, partial(harm_averse_loss, criterion), device)
        rng = np.random.default_rng(source.config.seed)
        shots = [_lumas(coded, rng) for clips in self.clips.values() for coded in clips]
        crops = [_cut(shot, source.crop, rng) for shot in shots * _VALIDATION_CROPS]
        self.batch = on_device(joined(crops), device)

    def __call__(self, model: TemporalDeblock) -> Validation:
        return replace(super().__call__(model), loss=_loss(model, self.batch).mean().item())


def _lumas(coded: CodedClip, _: Generator) -> list[Tensor]:
    """The original luma, the decoded one, and each frame's error."""
    original, decoded = coded.original[0], coded.decoded[0]
    errors = (decoded.float() - original).square().mean((1, 2, 3)).sqrt()
    return [original, decoded, errors.clamp(min=_LEAST_ERROR)]


def _cut(shot: list[Tensor], crop: int, rng: Generator) -> list[Tensor]:
    """The original and the coded patch, and the coded frame's error."""
    *lumas, errors = shot
    frame = int(rng.integers(len(errors)))
    top, left = (BLOCK * rng.integers((n - crop) // BLOCK + 1) for n in lumas[0].shape[-2:])
    area = slice(top, top + crop), slice(left, left + crop)
    pair = torch.stack([with_adjacent(luma[..., *area], frame) for luma in lumas]).float()[None]
    return [pair.mT if rng.random() < 0.5 else pair, errors[frame, None]]
