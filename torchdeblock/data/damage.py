"""A damage as a condition of ``tune``, ``sweep`` and ``evaluate``.

It runs the stages that the layer runs. It also keeps the reference, and a last JPEG's indices.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdeblock.codec import JPEG, Coded
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import as_uint8
from torchdeblock.data.edits import Region
from torchdeblock.data.originals import Images
from torchdeblock.data.sample import Sample, rounded
from torchdeblock.data.stages import (
    TABLES,
    Function,
    Item,
    Spoiler,
    apply_stages,
    check_channels,
    in_8_bits,
    like,
    stage_named,
)
from torchdeblock.io.round_trips import require_encoder
from torchdeblock.jobs.damage_steps import Span, Step, listed, parse_steps

#: A chain such as ``"jpeg:20 resize:1.5"`` or a callable; or several, each a condition of its own.
Damages = str | Spoiler | Sequence[str | Spoiler]

_PREFIXES = {"jpeg": "q", "step": "step", "multiplier": "k"}
_AXES = {
    "jpeg": "quality",
    "webp": "WebP quality",
    "avif": "AVIF quality",
    "jxl": "JPEG XL quality",
    "resize": "scale",
}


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


class DamageCondition(Condition, ABC):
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
        """An image, or a part of it. The same arguments give the same damage."""


class Synthetic(DamageCondition):
    """A damage that can be done to any image."""

    subsampling = "420"

    @abstractmethod
    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        """Damage a picture ``(C, H, W)`` or a volume ``(D, C, H, W)``, and keep its dtype."""

    def sample(
        self, images: Images, number: int, region: Region | None = None, seed: int = 0
    ) -> Sample:
        original = images.read(number)
        rng = np.random.default_rng([seed, number])
        reference, source, tables = self.spoil(region.of(original) if region else original, rng)
        if tables is not None and isinstance(source, Tensor):
            source = JPEG(subsampling=self.subsampling, tables=tables).encode(source)
        whole = images.whole[number] if reference.is_floating_point() else None
        source = rounded(source, whole) if isinstance(source, Tensor) else source
        return Sample(reference.clone(), source, whole=whole)


class Steps(Synthetic):
    """A chain of stages. Cutting and scaling apply to the reference too."""

    def __init__(
        self, steps: Sequence[Step], subsampling: str = "420", codec: str = "", level: float = 1.0
    ) -> None:
        chroma_ratio(subsampling)
        for step in steps:
            require_encoder(step.name)
        self.steps, self.subsampling, self.level = tuple(steps), subsampling, level
        self.label = " ".join(map(str, steps))
        self.codes_jpeg = any(step.name in TABLES for step in steps)
        name, (span, *others) = steps[-1]
        if name in TABLES:
            self.tables = TABLES[name](span.middle)
            self.finest_step = min(TABLES[name](end)[0].mean().item() for end in span[:2])
        if codec:
            self.codec, self.qp = name, span
        if len(steps) == 1 and not others and span.low == span.high:
            self.axis, self.value = "qp" if self.codec else _AXES.get(name, name), span.low
            if name in _PREFIXES:
                self.label = f"{_PREFIXES[name]}{span}"

    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        reference = pixels = original.reshape(-1, *original.shape[-3:])
        if in_8_bits(step.name for step in self.steps):
            pixels = as_uint8(pixels)
        tables, ratio = None, chroma_ratio(self.subsampling)
        for number, (name, spans) in enumerate(self.steps, 1):
            values = [span.draw(rng) / (self.level if name == "noise" else 1) for span in spans]
            if name in TABLES and number == len(self.steps):
                check_channels("jpeg", pixels.shape[-3])
                tables = TABLES[name](*values)
                break
            stage = stage_named(name, ratio)
            (pixels,) = apply_stages([(stage, [Item(pixels, values, rng)])])
            if stage.resizes:
                (reference,) = apply_stages([(stage, [Item(reference, values, rng)])])
        shape = *original.shape[:-2], *pixels.shape[-2:]
        return Spoiled(reference.reshape(shape), like(pixels, original).reshape(shape), tables)


class Custom(Synthetic):
    """A user's function. It gets ``(1, C, H, W)``, or a volume as ``(1, C, D, H, W)``."""

    def __init__(self, function: Spoiler) -> None:
        self.stage = Function(function)
        self.label = self.stage.name

    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        given = original.movedim(-3, 0)
        result = self.stage.call(given[None], rng)
        if isinstance(result, Coded):
            indices = tuple(plane.reshape(plane.shape[-4:]) for plane in result.indices)
            tables = tuple(table.reshape(table.shape[-2:]) for table in result.tables)
            return Spoiled(
                original, replace(result, indices=indices, tables=tables, dtype=original.dtype)
            )
        return Spoiled(original, like(result, original).reshape(given.shape).movedim(0, -3))


def described(
    damage: Damages, subsampling: str = "420", level: float = 1.0
) -> list[DamageCondition]:
    """The conditions that ``--damage`` stands for, with distinct labels.

    ``level`` is a gray level in the data's units, which are those of noise's σ. In a ``td.Damage``
    σ is in gray levels, so it is converted.
    """
    conditions: dict[str, DamageCondition] = {}
    for entry in listed(damage):
        entry.check_subsampling(subsampling, "the run")
        each, for_clips, layer = entry
        if layer is not None and layer.clips and not for_clips:
            raise UsageError(
                "a run on clips takes a video codec by itself, such as 'h264:30'; "
                "to damage single pictures, make the td.Damage without clips=True"
            )
        if callable(each):
            condition: DamageCondition = Custom(each)
            if condition.label in conditions:
                condition.label += f" {len(conditions) + 1}"
        else:
            steps = parse_steps(each, level) if layer is None else _in_units(each, level)
            condition = Steps(steps, subsampling, steps[0].name if for_clips else "", level)
        conditions[condition.label] = condition
    if len({bool(condition.codec) for condition in conditions.values()}) > 1:
        raise UsageError("damages for clips and for pictures cannot be mixed; make two runs")
    return list(conditions.values())


def _in_units(text: str, level: float) -> tuple[Step, ...]:
    return tuple(
        Step(name, tuple(Span(low * level, high * level) for low, high, _ in spans))
        if name == "noise"
        else Step(name, spans)
        for name, spans in parse_steps(text)
    )


def by_tables(
    kind: str, values: Iterable[float], subsampling: str = "420"
) -> list[DamageCondition]:
    """One JPEG at each value. ``kind`` is ``jpeg`` (a quality), ``step`` or ``multiplier``."""
    return [Steps([Step(kind, (Span(v, v),))], subsampling) for v in dict.fromkeys(values)]


def by_codec(codec: str, qps: Iterable[int]) -> list[DamageCondition]:
    """What ``--codec`` and ``--qp`` stand for. The codec may be any encoder that PyAV has."""
    conditions: list[DamageCondition] = []
    for qp in dict.fromkeys(qps):
        conditions.append(Steps([Step(codec, (Span(qp, qp, whole=True),))], codec=codec))
        conditions[-1].label = f"qp{qp}"
    return conditions
