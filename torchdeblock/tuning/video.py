"""Tuning a filter that follows a video codec, on short shots filmed in the videos and photos."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK
from torchdeblock.data.camera import FRAMES
from torchdeblock.data.clips import RATIO, CodedClip, Planes, code_clip
from torchdeblock.data.damage import DamageCondition
from torchdeblock.data.footage import Footage
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run_whole
from torchdeblock.layer.values import named_values
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.pool import Pool
from torchdeblock.tuning.task import Subject, Task, joined
from torchdeblock.tuning.validation import Example, Scorer, Trial, Validator, mean
from torchdeblock.video.frames import FrameSource, qp_to_filter

#: The loss of each frame, from its filtered, original and plain planes.
FrameLoss = Callable[[Planes, Planes, Planes], Tensor]

_SMALLEST_SHOT = 128
# The crops from one shot cover its view about this often. A network learns it by heart after that.
_USES = 32
# The pool holds shots of this area together, but never fewer than so many.
_POOL_AREA, _FEWEST = 3_000_000, 4
_VALIDATED = range(FRAMES // 2 - 2, FRAMES // 2 + 2)
_RANGE_CLIPS = 2
_HARM_WEIGHT = 25


@dataclass
class ShotCrops:
    """A source of crops from coded shots. The shots go round the damages.

    Attributes:
        prepare: works out what all the crops of a shot need.
        cut: takes a batch of one crop, of a given side, from that.
        fields: whether a shot may be one field of an interlaced one.
        exact: the fraction of shots that have no camera.
    """

    config: TuneConfig
    damages: Sequence[DamageCondition]
    prepare: Callable[[CodedClip, Generator], Any]
    cut: Callable[[Any, int, Generator], Any]
    fields: bool = True
    exact: float = 0.0
    has_pool: ClassVar[bool] = True

    def __post_init__(self) -> None:
        config = self.config
        if config.crop < MACROBLOCK:
            raise UsageError(f"--crop must be at least {MACROBLOCK} pixels for a video codec")
        self.footage = Footage(config.data, config.size, config.validation_images, config.seed)
        self.crop = config.crop // MACROBLOCK * MACROBLOCK
        self.side = side = max(self.crop, _SMALLEST_SHOT)
        self._shots_per_iteration = config.batch * config.crop**2 / (_USES * side**2)
        in_all = round(config.steps * self._shots_per_iteration)
        self._pool = Pool(self._shot, max(min(_POOL_AREA // side**2, in_all // 2), _FEWEST))

    def __call__(self, iteration: int, own: Sequence[int]) -> Any:
        start, crops = iteration * self._shots_per_iteration, []
        for number in own:
            rng = np.random.default_rng([self.config.seed, iteration + 1, number])
            crops.append(self.cut(self._pool.draw(start, rng), self.crop, rng))
        return joined(crops)

    def _shot(self, number: int) -> Any:
        rng = np.random.default_rng([self.config.seed, 0, number])
        damage, drawn = self.damages[number % len(self.damages)], self.config.drawn
        fields = self.fields and self.crop <= self.side // 2
        exact = self.exact > 0 and rng.random() < self.exact
        coded = self.footage.coded_shot(damage, self.side, rng, drawn, fields=fields, exact=exact)
        return self.prepare(coded, rng)


class ClipValidator(Validator):
    """A few frames from the middle of each validation shot. The scores are the luma's."""

    of_shots = True

    def __init__(self, source: ShotCrops, loss: FrameLoss, device: torch.device) -> None:
        super().__init__(source.damages, ["gbim"])
        self.loss, self.device = loss, device
        rng = np.random.default_rng(source.config.seed)
        shots = source.footage.validation_shots(source.side, source.config.seed)
        self.clips = {
            d.label: [code_clip(shot, d.codec, int(d.qp.draw(rng))) for _, shot in shots]
            for d in source.damages
        }
        self.names = {label: [name for name, _ in shots] for label in self.labels}

    def trial(self, model: Filter, label: str) -> Trial:
        examples, losses, chosen = [], [], slice(_VALIDATED.start, _VALIDATED.stop)
        for clip in self.clips[label]:
            filtered = clip.filtered(model, self.device, _VALIDATED)
            original, plain = ([p[chosen] for p in x] for x in (clip.original, clip.decoded))
            examples.append(Example(original[0], plain[0], filtered[0]))
            losses.append(self.loss(filtered, original, plain))
        return examples, losses, self.values(model, label)

    def rates(self) -> dict[str, float]:
        return {
            label: fmean(clip.bits / clip.original[0].numel() for clip in clips)
            for label, clips in self.clips.items()
        }


def single_frames_task(
    subject: Subject, criterion: Criterion, damages: Sequence[DamageCondition]
) -> Task:
    """For a filter that takes one frame at a time, with its QP."""
    source = ShotCrops(subject.config, damages, _whole_frames, _cut_macroblocks, fields=False)
    frame_loss = partial(harm_averse_loss, criterion)

    def loss(model: Filter, batch: _Frames) -> Tensor:
        original, plain = ([p.float() for p in x] for x in (batch.original, batch.decoded))
        filtered = run_whole(model, FrameSource(plain, RATIO, batch.qp.float()))
        return frame_loss(*([p / PEAK for p in x] for x in (filtered, original, plain)))

    validator = _SettingsValidator(source, frame_loss, subject.device)
    return Task(subject, source, loss, validator, source.footage, damages)


def harm_averse_loss(
    criterion: Criterion, filtered: Planes, original: Planes, plain: Planes
) -> Tensor:
    """The planes count by their numbers of samples, and harm to one counts many times over.

    The best mean alone would smooth away still grain, which looks like artifacts.
    """
    after, before = (torch.stack([*map(criterion, x, original)]) for x in (filtered, plain))
    luma, blue, red = after + _HARM_WEIGHT * (after - before).relu()
    return (4 * luma + blue + red) / 6


class _SettingsValidator(ClipValidator):
    """For a filter whose parameters can be shown, and so have ranges."""

    def values(self, model: Filter, label: str) -> dict[str, float]:
        qp = fmean(coded.mean_qp for coded in self.clips[label])
        return named_values(model, [max(2 * qp, 1)] * 2)

    def scorer(self, calls: int) -> Scorer:
        """One validation frame of a few clips. A chroma parameter is scored on chroma."""

        def score(model: Filter, label: str, chroma: bool) -> float:
            scores = []
            for clip in self.clips[label][:_RANGE_CLIPS]:
                filtered = clip.filtered(model, self.device, _VALIDATED[:1])
                pairs = list(zip(filtered, clip.original, strict=True))
                for new, original in pairs[1:] if chroma else pairs[:1]:
                    scores.append(metrics.psnr(new[0], original[_VALIDATED[0]]))
            return mean(scores)

        return score


class _Frames(NamedTuple):
    original: Planes
    decoded: Planes
    qp: Tensor


def _whole_frames(coded: CodedClip, _: Generator) -> _Frames:
    if (qp := qp_to_filter(coded.clip)) is None:
        raise UsageError(
            f"{coded.clip.codec} gives no QP for this filter to follow; tune temporal on it, or "
            "choose mpeg4, mpeg2 or h264"
        )
    return _Frames(coded.original, coded.decoded, qp)


def _cut_macroblocks(shot: _Frames, side: int, rng: Generator) -> _Frames:
    """Whole macroblocks of one frame."""
    frame, count, in_all = rng.integers(len(shot.qp)), side // MACROBLOCK, shot.qp.shape[-1]
    top, left = rng.integers(in_all - count + 1, size=2)

    def cut(plane: Tensor) -> Tensor:
        unit = plane.shape[-1] // in_all
        rows, columns = (slice(n * unit, (n + count) * unit) for n in (top, left))
        return plane[frame, None, :, rows, columns]

    return _Frames([*map(cut, shot.original)], [*map(cut, shot.decoded)], cut(shot.qp))
