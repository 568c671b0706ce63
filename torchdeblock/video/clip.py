"""Frames in a row with what their stream says of them, and the filters that read several."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.sampling import FULL, Ratio
from torchdeblock.codec.video import VideoCodec, video_codec
from torchdeblock.layer.filter import Filter

UNKNOWN_TYPE = "?"
# Small frames go through a filter together, up to this many pixels, to spread its overhead.
_PIXELS_AT_ONCE = 600_000

#: What a filter adds to each plane of some frames, or None for nothing.
Changes = list[Tensor] | None


@dataclass(frozen=True, eq=False)
class Clip:
    """Decoded frames in the order of display.

    Attributes:
        planes: luma and any chroma, each ``(frames, 1, H, W)`` in gray levels, of any dtype.
        ratio: the chroma planes' subsampling.
        qp: ``(frames, 2, rows, columns)``, H.263's quantizer parameter for each macroblock: as
            stated, and the finest that it may owe its pixels to. None if the stream gives none.
        types: a letter for each frame: I, P, B, or ? if it is not known.
        codec: FFmpeg's name for it, if it is known.
        bits: the mean bits per pixel, if it comes from a stream that predicts its frames.
        interlaced: whether each frame holds two fields.
        jpegs: in MJPEG, each frame's bytes.
        field: for one field of interlaced frames, its first row: 0 or 1.
        start: the number of the first frame, in the stream that this is a part of.
        memory: what a filter has worked out about that stream, for the parts that overlap this.
    """

    planes: list[Tensor]
    ratio: Ratio
    qp: Tensor | None
    types: str
    codec: str = ""
    bits: float | None = None
    memory: dict[Any, Any] = dataclasses.field(default_factory=dict)
    field: int | None = None
    start: int = 0
    interlaced: bool = False
    jpegs: tuple[bytes, ...] = ()

    def __len__(self) -> int:
        return len(self.types)

    @property
    def stop(self) -> int:
        return self.start + len(self)

    @property
    def traits(self) -> VideoCodec:
        return video_codec(self.codec)

    @property
    def ratios(self) -> list[Ratio]:
        return [FULL, self.ratio, self.ratio][: len(self.planes)]

    def part(self, first: int, stop: int) -> "Clip":
        return replace(
            self,
            planes=[plane[first:stop] for plane in self.planes],
            qp=None if self.qp is None else self.qp[first:stop],
            types=self.types[first:stop],
            jpegs=self.jpegs[first:stop],
            start=self.start + first,
        )

    def remembered(self, topic: str) -> dict[int, Any]:
        """Notes on one topic by the frames' numbers in the stream, less those now behind."""
        notes = self.memory.setdefault((topic, self.field), {})
        for number in [number for number in notes if number < self.start]:
            del notes[number]
        return notes

    def fields(self) -> list["Clip"]:
        """The upper fields and the lower ones, as two clips."""
        return [
            replace(self, planes=[plane[..., first::2, :] for plane in self.planes], field=first)
            for first in (0, 1)
        ]

    def to(self, device: torch.device) -> "Clip":
        qp = None if self.qp is None else self.qp.to(device)
        return replace(self, planes=[plane.to(device) for plane in self.planes], qp=qp)


def joined(clips: Sequence[Clip]) -> Clip:
    """The first clip, with the frames of the others after its own."""
    if len(clips) == 1:
        return clips[0]
    maps = [clip.qp for clip in clips if clip.qp is not None]
    return replace(
        clips[0],
        planes=[torch.cat(same) for same in zip(*(clip.planes for clip in clips), strict=True)],
        qp=torch.cat(maps) if maps else None,
        types="".join(clip.types for clip in clips),
        jpegs=tuple(data for clip in clips for data in clip.jpegs),
        bits=clips[-1].bits,
    )


def frames_at_once(clip: Clip) -> int:
    return max(_PIXELS_AT_ONCE // clip.planes[0].shape[1:].numel(), 1)


class ClipFilter(Filter):
    """A filter that, in a video, also reads the frames before and after."""

    radius = 0
    """How many frames it reads to each side."""

    def clip_changes(self, clip: Clip, wanted: range) -> Changes:
        """What to add to each plane of the frames ``wanted`` at full strength, if anything."""
        raise NotImplementedError
