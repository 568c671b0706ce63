"""Restoring a frame of MJPEG from its own coefficients and tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import repeat_up
from torchdeblock.core.errors import InputError
from torchdeblock.core.tensors import PEAK, fit_to, size_of
from torchdeblock.io.jpeg_reader import parse_jpeg
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.sources import Source, split_coded
from torchdeblock.video.clip import Changes, Clip
from torchdeblock.video.fields import by_fields

# The start of a picture that follows the end of another, and any padding.
_NEXT_PICTURE = re.compile(rb"\xff\xd9[\x00\xff]*?(?=\xff\xd8\xff)")
# In gray levels: two decoders' mean difference on one picture is well under this.
_SAME_PICTURE = 0.5
# The values of Q_av where trust begins, and where it is whole in luma and in chroma.
_FINE_STEP, _COARSE_STEPS = 3, (16, 56)
_MANY_COEFFICIENTS = 34


@dataclass(frozen=True, eq=False)
class _PictureSource(Source[list[Tensor]]):
    """A JPEG picture's planes, and the same as the video's decoder gave them."""

    planes: list[Plane]
    shown: list[Tensor]

    def split(self) -> list[Plane]:
        return self.planes

    def join(self, planes: Sequence[Plane], strength: float) -> list[Tensor]:
        """The changes to the planes that were shown."""
        trusted = (plane.decoded.lerp(plane.pixels, _trust(plane)) for plane in planes)
        return [
            old.lerp(fit_to(new, size_of(old)), strength) - old
            for new, old in zip(trusted, self.shown, strict=True)
        ]


def mjpeg_changes(model: Filter, frame: Clip, strength: float) -> Changes:
    """For a clip of one frame. None if its bytes do not account for its pixels."""
    (data,) = frame.jpegs

    def changes_of(part: Clip, pictures: Sequence[bytes]) -> Changes:
        source = next(filter(None, (_source(picture, part.planes) for picture in pictures)), None)
        return None if source is None else run_whole(model, source, strength)

    whole = changes_of(frame, [data])
    # An interlaced frame is two pictures, and either may be the upper field.
    if whole or not (boundary := _NEXT_PICTURE.search(data)):
        return whole
    pictures = data[: boundary.end()], data[boundary.end() :]
    return by_fields(frame, lambda field: changes_of(field, pictures), both=True)


def _source(data: bytes, shown: list[Tensor]) -> _PictureSource | None:
    try:
        coded = parse_jpeg(data).coded
    except InputError:
        return None
    if coded is None or coded.colour not in ("gray", "ycbcr") or len(coded.indices) != len(shown):
        return None
    planes = split_coded(coded.to(shown[0].device))
    for plane, samples in zip(planes, shown, strict=True):
        part = plane.decoded[..., : samples.shape[-2], : samples.shape[-1]].clamp(0, PEAK)
        if part.shape != samples.shape or (part - samples).abs().mean() > _SAME_PICTURE:
            return None
    return _PictureSource(planes, shown)


def _trust(plane: Plane) -> Tensor:
    """The blend weight of the filter's change at each sample.

    Filters for photos take grain, and the sharp chroma of video, for artifacts. Both survive in
    blocks that kept many coefficients, and under fine tables.
    """
    kept = plane.indices().count_nonzero((-2, -1))
    coarseness = (plane.mean_step - _FINE_STEP) / (_COARSE_STEPS[plane.chroma] - _FINE_STEP)
    weight = (1 - kept / _MANY_COEFFICIENTS).clamp(min=0) * coarseness.clamp(0, 1)
    return repeat_up(weight.to(plane.pixels.dtype), (BLOCK, BLOCK))
