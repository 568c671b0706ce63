"""Reading the description of a damage, such as ``jpeg:10-30 crop:5,3 jpeg:75``."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numpy.random import Generator

from torchdeblock.core.errors import UsageError, unknown


class _Kind(NamedTuple):
    example: str
    lowest: float
    highest: float
    whole: bool = True


_PICTURE_STEPS = {
    "jpeg": _Kind("jpeg:20", 1, 100),
    "webp": _Kind("webp:80", 0, 100),
    "avif": _Kind("avif:50", 0, 100),
    "jxl": _Kind("jxl:50", 0, 100),
    "crop": _Kind("crop:5,3", 0, 4096),
    "resize": _Kind("resize:0.75", 0.05, 8, whole=False),
    "shrink": _Kind("shrink:0.5", 0.05, 1, whole=False),
    "blur": _Kind("blur:1.5", 0, 64, whole=False),
    "noise": _Kind("noise:15", 0, 255, whole=False),
}
# The lowest and highest quantizer parameter of each video codec.
CODECS = {
    **dict.fromkeys(("mpeg1video", "mpeg2video", "mpeg4", "h263", "h263p"), (1, 31)),
    "h264": (0, 51),
    "hevc": (0, 51),
    "vp9": (0, 63),
}
_ALIASES = {
    "jpg": "jpeg",
    "jpegxl": "jxl",
    "mpeg1": "mpeg1video",
    "mpeg2": "mpeg2video",
    "libx264": "h264",
    "h265": "hevc",
}
_KINDS = _PICTURE_STEPS | {name: _Kind(f"{name}:10", *ends) for name, ends in CODECS.items()}
_NUMBER = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_SPAN = re.compile(rf"{_NUMBER}(?:[-–]{_NUMBER})?")


class Span(NamedTuple):
    """One value, or a range to draw from evenly."""

    low: float
    high: float
    whole: bool = False

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    def draw(self, rng: Generator) -> float:
        if self.low == self.high:
            return self.low
        if self.whole:
            return int(rng.integers(round(self.low), round(self.high) + 1))
        return rng.uniform(self.low, self.high)

    def __str__(self) -> str:
        return f"{self.low:g}" if self.low == self.high else f"{self.low:g}-{self.high:g}"


class Step(NamedTuple):
    name: str
    values: tuple[Span, ...]

    def __str__(self) -> str:
        return f"{self.name}:{','.join(map(str, self.values))}"


def parse_steps(text: str, level: float = 1) -> tuple[Step, ...]:
    """The steps of a chain, from left to right. ``level`` is a gray level in noise's units.

    >>> [str(step) for step in parse_steps("JPEG:10-30  crop:5, 3")]
    ['jpeg:10-30', 'crop:5,3']
    """
    words = re.sub(r"\s*([:,])\s*", r"\1", text.lower()).split()
    steps = tuple(_parse_step(word, level) for word in words)
    if not steps:
        raise UsageError("a damage is empty; write steps such as 'jpeg:20 resize:0.75'")
    return steps


class Listed(NamedTuple):
    """A description or a function, and the ``td.Damage`` that it came in, if any."""

    damage: str | Callable[..., Any]
    for_clips: bool = False
    layer: Any = None

    def check_subsampling(self, subsampling: str, taker: str) -> None:
        if self.layer is not None and self.layer.subsampling not in ("420", subsampling):
            raise UsageError(
                f"this td.Damage has subsampling={self.layer.subsampling!r}; give {taker} that too"
            )


def listed(damage: Any) -> Iterator[Listed]:
    """Each description or function in one, a list or a ``td.Damage``.

    A command takes a video codec by itself to mean clips. In a chain it codes single pictures, and
    so it does in a layer, unless that was made for clips.
    """
    if hasattr(damage, "damages"):
        for each, for_clips, _ in listed(damage.damages):
            yield Listed(each, for_clips and damage.clips, damage)
    elif isinstance(damage, str):
        first, *others = parse_steps(damage, level=math.inf)  # The units are not known here.
        yield Listed(damage, first.name in CODECS and not others)
    elif callable(damage):
        yield Listed(damage)
    elif isinstance(damage, Sequence):
        for each in damage:
            yield from listed(each)
    else:
        raise UsageError(f"a damage is text such as 'jpeg:20', or a callable; got {damage!r}")


def _parse_step(word: str, level: float) -> Step:
    name, _, text = word.partition(":")
    name = _ALIASES.get(name, name)
    if name not in _KINDS:
        raise unknown("damage step", name, _KINDS)
    kind = _KINDS[name]
    if name == "noise":
        kind = kind._replace(highest=kind.highest * level)
    found = [_SPAN.fullmatch(part) for part in text.split(",")]
    spans = tuple(Span(float(m[1]), float(m[2] or m[1]), kind.whole) for m in found if m)
    if not len(spans) == len(found) == kind.example.count(",") + 1:
        raise UsageError(
            f"cannot read the damage step {word!r}; write it like {kind.example}, "
            "with A-B for a range and spaces between steps"
        )
    for low, high, _ in spans:
        if not kind.lowest <= low <= high <= kind.highest or (kind.whole and low % 1 + high % 1):
            raise UsageError(
                f"the damage step {word!r} needs {'whole ' * kind.whole}numbers from "
                f"{kind.lowest:g} to {kind.highest:g}, the lower one first"
            )
    return Step(name, spans)
