"""How originals get spoiled: the one description for ``tune``, ``sweep`` and ``evaluate``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdeblock.codec import JPEG, Coded, quality_tables, scaled_tables, uniform_tables
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.tensors import PEAK, as_uint8
from torchdeblock.data import edits
from torchdeblock.data.edits import Region
from torchdeblock.data.originals import Images
from torchdeblock.data.sample import Sample
from torchdeblock.jobs.damage_steps import CODECS, Span, Step, parse_steps

Spoiler = Callable[[Tensor], Tensor | Coded]
#: A chain such as ``"jpeg:20 resize:1.5"`` or a callable; or several, each a condition of its own.
Damages = str | Spoiler | Sequence[str | Spoiler]

# The three ways to give JPEG its tables.
_TABLES: dict[str, Callable[[float], Tensor]] = {
    "jpeg": quality_tables,
    "step": uniform_tables,
    "multiplier": scaled_tables,
}
_PREFIXES = {"jpeg": "q", "step": "step", "multiplier": "k"}
_AXES = {"jpeg": "quality", "webp": "WebP quality", "resize": "scale"}


class Spoiled(NamedTuple):
    """One image after all stages but a last JPEG, which is left for a whole batch at once."""

    reference: Tensor
    source: Tensor | Coded
    tables: Tensor | None = None


@dataclass(eq=False)
class Condition:
    """A column of the results, and a place in their charts.

    Attributes:
        label: its name in tables, such as ``q10`` or ``jpeg:20 resize:1.5``.
        axis: for one stage of one value, what that value is, such as ``quality``. Else empty.
        value: its place on that axis.
    """

    label: str
    axis: str = ""
    value: float = 0.0

    def columns(self) -> dict[str, str | float]:
        """What tells it in a row of results."""
        return {"damage": self.label, **({self.axis: self.value} if self.axis else {})}


class Damage(Condition, ABC):
    """A condition that filters are fitted or scored under, and the way to bring it about.

    Attributes:
        tables: those of a last JPEG stage, at the middle of any range.
        finest_step: the least mean quantization step that such a table can have, or 0.
        codes_jpeg: whether any stage is a JPEG of ours.
        codec: the encoder of a damage for clips, whose quantizer parameter is ``qp``.
    """

    tables: Tensor | None = None
    finest_step = 0.0
    codes_jpeg = False
    codec = ""
    qp = Span(0, 0)

    @abstractmethod
    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        """An image, or a part of it, in uint8. The same arguments give the same damage."""


class Synthetic(Damage):
    """A damage that can be done to any image."""

    subsampling = "420"

    @abstractmethod
    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        """Damage uint8 ``(C, H, W)``."""

    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        original = images.read(number)
        rng = np.random.default_rng([seed, number])
        reference, source, tables = self.spoil(region.of(original) if region else original, rng)
        if tables is not None and isinstance(source, Tensor):
            source = JPEG(subsampling=self.subsampling, tables=tables).encode(source)
        return Sample(reference.clone(), source)


class Steps(Synthetic):
    """A chain of stages. Cutting and scaling apply to the reference too."""

    def __init__(self, steps: Sequence[Step], subsampling: str = "420", codec: str = "") -> None:
        chroma_ratio(subsampling)
        self.steps, self.subsampling = tuple(steps), subsampling
        self.label = " ".join(map(str, steps))
        self.codes_jpeg = any(step.name in _TABLES for step in steps)
        name, (span, *others) = steps[-1]
        if name in _TABLES:
            self.tables = _TABLES[name](span.middle)
            self.finest_step = min(_TABLES[name](end)[0].mean().item() for end in span[:2])
        if codec or name in CODECS:
            self.codec, self.qp = name, span
        if len(steps) == 1 and not others and span.low == span.high:
            self.axis, self.value = "qp" if self.codec else _AXES.get(name, name), span.low
            if name in _PREFIXES:
                self.label = f"{_PREFIXES[name]}{span}"

    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        reference, pixels, tables = original, original, None
        for name, spans in self.steps:
            if tables is not None:
                pixels, tables = JPEG(subsampling=self.subsampling, tables=tables)(pixels), None
            value, *others = (span.draw(rng) for span in spans)
            if name in _TABLES:
                tables = _TABLES[name](value)
            elif name == "webp":
                pixels = edits.through_webp(pixels, value)
            elif name == "noise":
                pixels = edits.with_noise(pixels, value, rng)
            elif name == "resize":
                reference, pixels = (edits.resized(x, value) for x in (reference, pixels))
            else:
                reference, pixels = (
                    x[:, int(others[0]) :, int(value) :] for x in (reference, pixels)
                )
                if not pixels.numel():
                    raise InputError(f"nothing is left after {self.label!r}; crop less")
        return Spoiled(reference, pixels, tables)


class Custom(Synthetic):
    """A user's function from floats ``(1, C, H, W)`` in [0, 1] to as many, or to a ``Coded``."""

    def __init__(self, function: Spoiler) -> None:
        self.function = function
        self.label = getattr(function, "__name__", type(function).__name__).strip("<>")

    @torch.no_grad()
    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(1 << 62)))
            result = self.function(original[None] / PEAK)
        pixels = result.decode() if isinstance(result, Coded) else result
        if not isinstance(pixels, Tensor) or pixels.shape not in (
            original.shape,
            original[None].shape,
        ):
            found = tuple(pixels.shape) if isinstance(pixels, Tensor) else type(pixels).__name__
            raise UsageError(
                f"the damage {self.label!r} turned pixels of shape {tuple(original[None].shape)} "
                f"into {found}; it must return a tensor of its input's shape, or a Coded"
            )
        if isinstance(result, Coded):
            indices = tuple(plane.reshape(plane.shape[-4:]) for plane in result.indices)
            tables = tuple(table.reshape(table.shape[-2:]) for table in result.tables)
            return Spoiled(
                original, replace(result, indices=indices, tables=tables, dtype=torch.uint8)
            )
        return Spoiled(original, as_uint8(pixels).reshape(original.shape).cpu())


def described(damage: Damages, subsampling: str = "420") -> list[Damage]:
    """The conditions that ``--damage`` stands for, with distinct labels."""
    conditions: dict[str, Damage] = {}
    for each in [damage] if isinstance(damage, str) or callable(damage) else damage:
        if isinstance(each, str):
            condition: Damage = Steps(parse_steps(each), subsampling)
        elif callable(each):
            condition = Custom(each)
            if condition.label in conditions:
                condition.label += f" {len(conditions) + 1}"
        else:
            raise UsageError(f"a damage is text such as 'jpeg:20', or a callable; got {each!r}")
        conditions[condition.label] = condition
    if len({bool(condition.codec) for condition in conditions.values()}) > 1:
        raise UsageError("damages for clips and for pictures cannot be mixed; make two runs")
    return list(conditions.values())


def by_tables(kind: str, values: Iterable[float], subsampling: str = "420") -> list[Damage]:
    """One JPEG at each value. ``kind`` is ``jpeg`` (a quality), ``step`` or ``multiplier``."""
    return [Steps([Step(kind, (Span(v, v),))], subsampling) for v in dict.fromkeys(values)]


def by_codec(codec: str, qps: Iterable[int]) -> list[Damage]:
    """What ``--codec`` and ``--qp`` stand for. The codec may be any encoder that PyAV has."""
    conditions: list[Damage] = []
    for qp in dict.fromkeys(qps):
        conditions.append(Steps([Step(codec, (Span(qp, qp, whole=True),))], codec=codec))
        conditions[-1].label = f"qp{qp}"
    return conditions
