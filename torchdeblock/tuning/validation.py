"""Scoring a model on the images that were set aside."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdeblock.data.damage import Condition
from torchdeblock.reports.charts import NO_FILTER
from torchdeblock.reports.intervals import Gain
from torchdeblock.reports.scores import measured

#: By condition, such as ``q10``, some named numbers.
Table = dict[str, dict[str, float]]
#: By condition and name, a number for each image. The frames of a shot count as one image.
Each = dict[str, dict[str, list[float]]]
#: The PSNR of a model under the condition with a label; with True, for a chroma parameter.
Scorer = Callable[[Any, str, bool], float]

_SHOWN_IMAGES = 3


class Example(NamedTuple):
    """Validation images ``(..., C, H, W)``."""

    original: Tensor
    plain: Tensor
    filtered: Tensor


#: Under one condition: the images, their losses, and the parameters in their own units.
Trial = tuple[list[Example], list[Tensor], dict[str, float]]


class Worst(NamedTuple):
    """The image with the lowest gain in PSNR over its plain self. A NaN is the lowest."""

    name: str
    gain: Gain
    example: Example


class Baseline(NamedTuple):
    """What gains are measured from."""

    name: str
    each: Each


class Estimate(NamedTuple):
    """How scores were had without originals.

    Attributes:
        method: words that can follow "estimated by".
        doubts: what may be wrong with it, as clauses.
        reference: the caption of what stands for an original, if anything does.
    """

    method: str
    doubts: Sequence[str] = ()
    reference: str | None = None


@dataclass
class Validation:
    """A model's results on the validation images.

    Attributes:
        loss: what decides which state is kept.
        scores: the metrics.
        each: each image's metrics, and its ``loss``.
        baseline: if there is one other than the handcrafted model.
        plain: the same metrics without the model, where there is such a thing.
        values: the parameters in their own units.
        examples: a few single images.
        worst: by condition, where there are plain images.
        with_nan: by name, the images that gave a NaN, and under which conditions.
        images: other pictures ``(3, H, W)``, by TensorBoard tag.
        estimate: if the scores are estimates.
    """

    loss: float = 0.0
    scores: Table = field(default_factory=dict)
    plain: Table = field(default_factory=dict)
    values: Table = field(default_factory=dict)
    examples: dict[str, list[Example]] = field(default_factory=dict)
    images: dict[str, Tensor] = field(default_factory=dict)
    each: Each = field(default_factory=dict)
    baseline: Baseline | None = None
    worst: dict[str, Worst] = field(default_factory=dict)
    with_nan: dict[str, list[str]] = field(default_factory=dict)
    estimate: Estimate | None = None

    def beats(self, other: "Validation") -> bool:
        """Whether its loss is lower. Any loss is better than NaN."""
        return self.loss < other.loss or (math.isnan(other.loss) and not math.isnan(self.loss))

    def marked(self, name: str) -> str:
        """The name of a score or a gain, which says so if it is an estimate."""
        return f"{name}, estimated" if self.estimate else name


class Validator(ABC):
    """Runs a model under each condition. The model is passed in, so that several can be compared.

    Args:
        more_metrics: those to report besides PSNR, PSNR-B and SSIM.
    """

    #: Whether the plain images are the same for every model, and so a baseline.
    scores_plain = True
    #: Whether an example holds one shot's frames, and not separate images.
    of_shots = False
    estimate: Estimate | None = None

    def __init__(self, conditions: Sequence[Condition], more_metrics: Iterable[str]) -> None:
        self.conditions = [Condition(each.label, each.axis, each.value) for each in conditions]
        self.labels = [condition.label for condition in conditions]
        self._metrics = ["psnr", "psnr_b", "ssim", *(m.replace("-", "_") for m in more_metrics)]
        #: By label, the names of the images, in the order of their scores.
        self.names: dict[str, list[str]] = {}
        self._plain: Each = {}
        self.baseline = Baseline(NO_FILTER, self._plain) if self.scores_plain else None

    def __call__(self, model: Any) -> Validation:
        result = Validation(baseline=self.baseline, estimate=self.estimate)
        losses: list[Tensor] = []
        for label in self.labels:
            examples, own_losses, result.values[label] = self.trial(model, label)
            originals, plain, filtered = zip(*examples, strict=True)
            scores = self._scores(filtered, plain, originals)
            result.scores[label] = means(scores)
            apart = self.losses_apart(label, examples, own_losses)
            result.each[label] = scores | {"loss": self._by_image(apart)}
            if self.scores_plain:
                if label not in self._plain:
                    self._plain[label] = self._scores(plain, plain, originals)
                result.plain[label] = means(self._plain[label])
                result.worst[label] = self._worst(label, examples, scores["psnr"])
            result.examples[label] = [
                self._shown(self._singles(batch)[-1]) for batch in examples[:_SHOWN_IMAGES]
            ]
            losses += own_losses
        result.loss = mean(losses)
        result.with_nan = self._with_nan(result)
        return result

    def rates(self) -> dict[str, float]:
        """By label, the bits per pixel of the conditions that tell them."""
        return {place.label: place.value for place in self.conditions if place.axis == "bpp"}

    @abstractmethod
    def trial(self, model: Any, label: str) -> Trial:
        """Run the model under one condition."""

    def losses_apart(
        self, label: str, examples: Sequence[Example], losses: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """A trial's losses with each image's own value, which the intervals need."""
        return losses

    def values(self, model: Any, label: str) -> dict[str, float]:
        """The parameters under a condition, where they can be read without running the model."""
        return {}

    def scorer(self, calls: int) -> Scorer:
        """A way to score that is cheap enough for this many calls. It goes with :meth:`values`."""
        raise NotImplementedError

    def _scores(self, *images: Sequence[Tensor]) -> dict[str, list[float]]:
        """Each image's, of the results, the plain images and the originals."""
        names = dict.fromkeys(self._metrics)
        return {name: self._by_image(map(partial(measured, name), *images)) for name in names}

    def _by_image(self, batches: Iterable[Tensor]) -> list[float]:
        own = (batch.mean() if self.of_shots else batch for batch in batches)
        return [value for batch in own for value in batch.flatten().tolist()]

    def _worst(self, label: str, batches: Sequence[Example], psnr: Sequence[float]) -> Worst:
        pairs = zip(psnr, self._plain[label]["psnr"], strict=True)
        gains = [Gain(own - plain) for own, plain in pairs]
        place = min(range(len(gains)), key=lambda place: gains[place].merit)
        images = [single for batch in batches for single in self._singles(batch)]
        return Worst(self.names[label][place], gains[place], self._shown(images[place]))

    def _with_nan(self, result: Validation) -> dict[str, list[str]]:
        """A loss that is sound for whole batches need not be defined for single images."""
        found: dict[str, list[str]] = {}
        for label, each in result.each.items():
            scores = (v for key, v in each.items() if key != "loss" or math.isnan(result.loss))
            for name, *own in zip(self.names[label], *scores, strict=True):
                if any(map(math.isnan, own)):
                    found.setdefault(name, []).append(label)
        return found

    def _shown(self, example: Example) -> Example:
        """A shot's last frame, a volume's middle slice, or else the image itself."""
        if example.original.ndim == 4:
            place = -1 if self.of_shots else len(example.original) // 2
            example = Example(*(images[place] for images in example))
        return Example(*(image.cpu() for image in example))

    def _singles(self, batch: Example) -> list[Example]:
        """Its shot, or each of its images or volumes."""
        if self.of_shots or batch.original.ndim == 3:
            return [batch]
        return [Example(*parts) for parts in zip(*batch, strict=True)]


def where_nan(result: Validation) -> str:
    """The first image that gave a NaN, its conditions, and how many more did."""
    (name, labels), *others = result.with_nan.items()
    return f"{name} at {', '.join(labels)}" + (f" and on {len(others)} more" if others else "")


def means(each: dict[str, list[float]]) -> dict[str, float]:
    return {name: fmean(values) for name, values in each.items()}


def mean(values: Sequence[Tensor]) -> float:
    return torch.cat([value.flatten() for value in values]).mean().item()
