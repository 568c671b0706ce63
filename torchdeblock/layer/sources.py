"""Taking a ``Coded`` or pixels apart into planes, and putting filtered planes back together."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import ink_to_rgb, mix_planes, rgb_to_ycbcr, ycbcr_to_rgb
from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.sampling import FULL, Ratio, interpolate_up, plane_size, undo_libjpeg_up
from torchdeblock.codec.tables import plane_table
from torchdeblock.core.surrogates import clip, clip_between
from torchdeblock.core.tensors import (
    PEAK,
    fit_to,
    from_levels,
    pad_to_multiple,
    stacked,
    to_levels,
    working_dtype,
)
from torchdeblock.core.value_range import ValueRange, ends
from torchdeblock.layer.fading import largest
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.tiles import Tile

Result = TypeVar("Result")


class Source(ABC, Generic[Result]):
    """Something to filter: a ``Coded``, pixels, or a video's frames."""

    @abstractmethod
    def split(self) -> list[Plane]:
        """Its planes."""

    @abstractmethod
    def join(self, planes: Sequence[Plane], strength: float) -> Result:
        """What the filtered planes stand for, blended with the source by ``strength``."""


def split_coded(coded: Coded) -> list[Plane]:
    """The planes of ``coded``, each at its own resolution."""
    planes = []
    for number, decoded in enumerate(coded.planes()):
        indices = coded.indices[number]
        table = coded.tables[number].to(decoded.dtype).expand(*decoded.shape[:-2], BLOCK, BLOCK)
        batch = _as_batch(decoded)
        planes.append(
            Plane(
                pixels=batch,
                decoded=batch,
                table=_as_batch(table),
                chroma=coded.is_chroma(number),
                ratio=coded.ratios[number],
                middle=coded.middle,
                stored_indices=indices.reshape(-1, 1, *indices.shape[-4:]),
            )
        )
    return planes


@dataclass(frozen=True, eq=False)
class CodedSource(Source[Tensor]):
    """A ``Coded``, and the pixels that are wanted of it.

    Attributes:
        keeps_ink: give CMYK channels as they are, and not as RGB.
    """

    coded: Coded
    dtype: torch.dtype
    value_range: ValueRange | None = None
    keeps_ink: bool = False

    @property
    def size(self) -> tuple[int, int]:
        return self.coded.size

    @property
    def shape(self) -> tuple[int, ...]:
        channels = min(len(self.coded.indices), 4 if self.keeps_ink else 3)
        return (*self.coded.indices[0].shape[:-4], channels, *self.size)

    @property
    def ratios(self) -> Sequence[Ratio]:
        return self.coded.ratios

    @property
    def tensors(self) -> Sequence[Tensor]:
        return (*self.coded.indices, *self.coded.tables)

    def part(self, area: Tile, device: torch.device) -> "CodedSource":
        return replace(self, coded=area.crop(self.coded).to(device))

    def split(self) -> list[Plane]:
        return split_coded(self.coded)

    def channels(self, planes: Sequence[Plane], strength: float) -> Tensor:
        """The gray, RGB or CMYK channels that filtered planes stand for, in gray levels."""
        mixed = self._mixed(planes)
        weight = largest([plane.share for plane in planes])
        if weight is None:
            return mixed if strength == 1 else self.coded.channels().lerp(mixed, strength)
        # libjpeg rounds as it upsamples and mixes, and that comes back as the filter fades.
        plain = self.coded.channels()
        unrounded = self._mixed([replace(p, pixels=p.decoded, detail=None) for p in planes])
        weight = weight.reshape(*self.shape[:-3], 1, 1, 1)
        return plain.add(mixed - unrounded + weight * (unrounded - plain), alpha=strength)

    def _mixed(self, planes: Sequence[Plane]) -> Tensor:
        shape = (*self.shape[:-3], *self.size)
        full = [_enlarge(plane.pixels, plane, self.size).reshape(shape) for plane in planes]
        return mix_planes(full, self.coded.colour, self.coded.middle)

    def join(self, planes: Sequence[Plane], strength: float) -> Tensor:
        channels = self.channels(planes, strength)
        channels = channels if self.keeps_ink else ink_to_rgb(channels)
        return from_levels(channels, self.dtype, self.value_range)


@dataclass(frozen=True, eq=False)
class PixelSource(Source[Tensor]):
    """Pixels, padded so that the blocks of ``grid`` start at their corner.

    Three channels are RGB. Of any other number, each is filtered by itself, as gray is.
    The filter's correction is added to them, so that no correction is exactly the identity.

    Attributes:
        bounds: what the result is clipped to, if not 0 and 1.
    """

    pixels: Tensor
    grid: Grid
    dtype: torch.dtype
    needs_blocks: bool
    value_range: ValueRange | None
    bounds: tuple[Tensor, Tensor] | None

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[-2], self.pixels.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape)

    @property
    def ratios(self) -> Sequence[Ratio]:
        return [self.grid.ratio]

    @property
    def tensors(self) -> Sequence[Tensor]:
        return [self.pixels]

    def part(self, area: Tile, device: torch.device) -> "PixelSource":
        cut = self.pixels[(..., *area.outer)].to(device)
        if cut.dtype != self.dtype:
            cut = from_levels(to_levels(cut, self.value_range), self.dtype, self.value_range)
        bounds = self.bounds and (self.bounds[0].to(device), self.bounds[1].to(device))
        return replace(self, pixels=cut, bounds=bounds)

    def split(self) -> list[Plane]:
        """The planes that the pixels were decoded from, as well as they can be had."""
        levels, tables = to_levels(self.pixels, self.value_range), self.grid.tables
        is_rgb = levels.shape[-3] == 3
        if not is_rgb:
            channels = [levels] if levels.shape[-3] == 1 else levels.unbind(-3)
            samples = [self._in_blocks(_as_batch(channel)) for channel in channels]
        else:
            luma, *chroma = map(_as_batch, rgb_to_ycbcr(levels))
            both = self._in_blocks(undo_libjpeg_up(torch.stack(chroma), self.grid.ratio))
            samples = [self._in_blocks(luma), *both.unbind()]
        planes = []
        for place, own in enumerate(samples):
            number = place if is_rgb else 0
            table, ratio = None, self.grid.ratio if number else FULL
            if tables is not None:
                table = _as_batch(plane_table(tables.to(levels), number, levels.shape[:-3]))
            planes.append(Plane(own, own, table, chroma=number > 0, ratio=ratio))
        return planes

    def _in_blocks(self, samples: Tensor) -> Tensor:
        wanted = self.needs_blocks or self.grid.tables is not None
        return pad_to_multiple(samples, BLOCK, BLOCK) if wanted else samples

    def join(self, planes: Sequence[Plane], strength: float) -> Tensor:
        changes = [_enlarge(p.pixels - p.decoded, p, self.size).squeeze(1) for p in planes]
        is_rgb = len(planes) == 3
        mixed = ycbcr_to_rgb(changes, neutral=0) if is_rgb else stacked(changes).transpose(0, 1)
        values, correction = self.pixels.to(working_dtype(self.dtype)), mixed.reshape(self.shape)
        if self.dtype == torch.uint8:
            return from_levels(values.add(correction, alpha=strength), torch.uint8)
        if self.bounds is None:
            return clip(values.add(correction, alpha=strength / PEAK), 1).to(self.dtype)
        black, white = ends(self.value_range, values)
        if self.value_range is not None:
            correction = correction * (white - black)
        corrected = values.add(correction, alpha=strength / PEAK)
        return clip_between(corrected, *self.bounds, margin=(white - black) * 1e-6).to(self.dtype)


def clipping_bounds(
    pixels: Tensor, value_range: ValueRange | None, open_ended: bool
) -> tuple[Tensor, Tensor] | None:
    """With ``open_ended``, an image that passes an end of its range is not clipped there."""
    if value_range is None and not open_ended:
        return None
    values = pixels.to(working_dtype(pixels.dtype))
    black, white = ends(value_range, values)
    if not open_ended:
        return black, white
    # An end that is passed only by rounding still holds.
    slack = (white - black) * 1e-5
    below = (values.amin((-2, -1), keepdim=True) < black - slack).any(-3, keepdim=True)
    above = (values.amax((-2, -1), keepdim=True) > white + slack).any(-3, keepdim=True)
    return torch.where(below, -torch.inf, black), torch.where(above, torch.inf, white)


def _as_batch(planes: Tensor) -> Tensor:
    return planes.reshape(-1, 1, *planes.shape[-2:])


def _enlarge(samples: Tensor, plane: Plane, size: tuple[int, int]) -> Tensor:
    """Samples at the resolution of ``plane``, upsampled to an image of ``size``."""
    if plane.detail is not None:
        return fit_to(interpolate_up(samples, plane.ratio) + plane.detail, size)
    return fit_to(interpolate_up(fit_to(samples, plane_size(size, plane.ratio)), plane.ratio), size)
