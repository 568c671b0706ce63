"""Training the network of ``temporal``, whose inputs are worked out once for each shot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.tensors import PEAK, fast_autocast
from torchdeblock.data.clips import RATIO, CodedClip, Planes
from torchdeblock.data.damage import DamageCondition
from torchdeblock.filters.temporal.filter import QP_PER_LEVEL, TemporalDeblock
from torchdeblock.filters.temporal.inputs import Inputs, planes_like, read_inputs
from torchdeblock.filters.temporal.motion import CELL
from torchdeblock.filters.temporal.neighbours import find_neighbours
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.task import Subject, Task
from torchdeblock.tuning.video import ClipValidator, ShotCrops
from torchdeblock.video.clip import UNKNOWN_TYPE, Clip

# The fractions of shots shown as a Y4M file would be, with --qp and without; and as pictures.
_GIVEN_QP, _NO_QP, _ALONE = 0.07, 0.07, 0.04
# How far the damage estimator is taken to err, as a logarithm.
_ESTIMATE_SPREAD = 0.3
_CHROMA_WEIGHT = 0.2
# How many times more a crop's loss counts where it is above that of no filter: luma, chroma.
_HARM_WEIGHTS = (0.5, 3)
# In squared gray levels. It keeps frames that were coded almost exactly from taking over.
_LEAST_ERROR = 1.0
# Frames next to each other teach the same. This stride also meets every place in a run of B-frames.
_EVERY = 5


class _Shot(NamedTuple):
    """``inputs`` are those of ``frames``. ``errors`` is every frame's MSE in luma and chroma."""

    coded: CodedClip
    frames: range
    inputs: Inputs
    errors: Tensor


class _Batch(NamedTuple):
    originals: Planes
    decoded: Planes
    inputs: Inputs
    errors: Tensor


def network_task(
    subject: Subject, criterion: Criterion, damages: Sequence[DamageCondition]
) -> Task:
    """Trains the network that restores a frame from its neighbours."""
    source = ShotCrops(subject.config, damages, _prepare, _cut)
    loss = _Loss(criterion, subject.config.balance, subject.config.bfloat16)
    validator = ClipValidator(source, loss.of_frames, subject.device)
    return Task(subject, source, loss, validator, source.footage, damages)


@dataclass
class _Loss:
    criterion: Criterion
    balance: bool
    bfloat16: bool

    def __call__(self, model: TemporalDeblock, batch: _Batch) -> Tensor:
        device = batch.errors.device
        with fast_autocast(device, self.bfloat16):
            halved = torch.is_autocast_enabled(device.type)
            inputs = batch.inputs if halved else Inputs(*(part.float() for part in batch.inputs))
            changes = planes_like(model.network(inputs), batch.decoded, RATIO)
        filtered = [plane + change for plane, change in zip(batch.decoded, changes, strict=True)]
        groups = ([p / PEAK for p in group] for group in (filtered, batch.originals, batch.decoded))
        return self._weighted(batch.errors, *groups)

    def of_frames(self, filtered: Planes, originals: Planes, plain: Planes) -> Tensor:
        return self._weighted(_errors(plain, originals), filtered, originals, plain)

    def _weighted(
        self, errors: Tensor, filtered: Planes, originals: Planes, plain: Planes
    ) -> Tensor:
        """A crop is balanced by its whole frame's error, as a frame's PSNR weighs it."""
        losses = []
        for number, planes in enumerate(zip(filtered, plain, originals, strict=True)):
            after, before = (self.criterion(plane, planes[2]) for plane in planes[:2])
            loss = after + _HARM_WEIGHTS[number > 0] * (after - before).relu()
            error = (errors[:, min(number, 1)].to(loss) + _LEAST_ERROR) / PEAK**2
            losses.append(loss / error if self.balance else loss)
        return losses[0].lerp((losses[1] + losses[2]) / 2, _CHROMA_WEIGHT)


@torch.no_grad()
def _prepare(coded: CodedClip, rng: Generator) -> _Shot:
    """In the damage estimator's place, the network gets the true error, somewhat off."""
    clip, errors = _as_found(coded.clip, rng), _errors(coded.decoded, coded.original)
    estimate = errors[:, 0].sqrt().mean() * np.exp(rng.normal(0, _ESTIMATE_SPREAD))
    qp = (QP_PER_LEVEL * estimate).expand(len(clip), 2, 1, 1) if clip.qp is None else clip.qp
    frames = range(int(rng.integers(_EVERY)), len(clip), _EVERY)
    neighbours = None if rng.random() < _ALONE else find_neighbours(clip, frames)
    *features, scale = read_inputs(clip, frames, qp, neighbours, estimated=clip.qp is None)
    clip.memory.clear()
    inputs = Inputs._make([*(part.bfloat16() for part in features), scale])
    return _Shot(coded, frames, inputs, errors)


def _cut(shot: _Shot, crop: int, rng: Generator) -> _Batch:
    """One crop. Mirroring, transposing and negating it are as good as filming anew."""
    coded, row = shot.coded, int(rng.integers(len(shot.frames)))
    frame, sides = shot.frames[row], coded.original[0].shape[-2:]
    corner = [BLOCK * rng.integers((side - crop) // BLOCK + 1) for side in sides]
    down, across, transposed, negated = (rng.random(4) < 0.5).tolist()
    turn = partial(_turned, down, across, transposed and coded.clip.field is None)

    def area(unit: int) -> list[slice]:
        return [slice(n // unit, (n + crop) // unit) for n in corner]

    def cut(planes: Tensor, unit: int) -> Tensor:
        samples = turn(planes[None, :, *area(unit)], -2, -1).float()
        return 256 - samples if negated else samples

    originals, decoded = (
        [cut(plane[frame], unit) for plane, unit in zip(planes, (1, 2, 2), strict=True)]
        for planes in (coded.original, coded.decoded)
    )
    inputs = Inputs(*(part[None, row, *area(CELL)] for part in shot.inputs)).turned(turn)
    inputs = inputs.negated() if negated else inputs
    return _Batch(originals, decoded, inputs, shot.errors[None, frame])


def _as_found(clip: Clip, rng: Generator) -> Clip:
    """The clip, or what is left to know of it once it is decoded to a file."""
    chance, bare = rng.random(), replace(clip, qp=None, types=UNKNOWN_TYPE * len(clip), codec="")
    if chance >= _GIVEN_QP + _NO_QP:
        return clip
    if chance < _NO_QP or clip.qp is None or clip.traits.deblocks:
        return bare
    return replace(bare, qp=clip.qp[:, 0].median().expand(len(clip), 2, 1, 1))


def _turned(down: bool, across: bool, transposed: bool, values: Tensor, y: int, x: int) -> Tensor:
    values = values.flip([y] * down + [x] * across) if down or across else values
    return values.transpose(y, x) if transposed else values


def _errors(planes: Planes, originals: Planes) -> Tensor:
    luma, blue, red = (metrics.mse(*pair) * PEAK**2 for pair in zip(planes, originals, strict=True))
    return torch.stack([luma, (blue + red) / 2], dim=1)
