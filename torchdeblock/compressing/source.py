"""Reading any picture as the source of a JPEG file."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.progressive import shortest_script
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.compressing.config import CompressOptions
from torchdeblock.core.tensors import PEAK, as_uint8, to_levels
from torchdeblock.io.images import read_picture
from torchdeblock.io.jpeg_metadata import for_jpeg, metadata_segments
from torchdeblock.io.jpeg_reader import read_jpeg_file
from torchdeblock.io.jpeg_writer import jpeg_bytes
from torchdeblock.io.metadata import Metadata, upright
from torchdeblock.io.picture import Picture, in_srgb
from torchdeblock.io.profiles import has_unusual_tones
from torchdeblock.layer.tiles import decode_in_tiles

# sRGB's many profiles differ by up to this many levels.
_SAME_COLOURS = 3
_RIVALS = {"avif": "AVIF", "heic": "HEIC", "webp": "WebP"}
_DESCRIPTIONS = {"xmp": "its XMP", "photoshop": "its IPTC", "texts": "its comments and texts"}


@dataclass(frozen=True)
class Kept:
    """A file that decodes to the input's pixels. A ``copy`` is the input itself."""

    coded: Coded
    data: bytes
    copy: bool = False


@dataclass(frozen=True)
class Source:
    """Upright uint8 pixels ``(C, H, W)``. Of a JPEG file, also its size and its lossless form."""

    pixels: Tensor
    metadata: Metadata = Metadata()  # noqa: RUF009 (It is frozen.)
    notes: tuple[str, ...] = ()
    jpeg_size: int | None = None
    kept: Kept | None = None
    #: The name of a format that may well be smaller than JPEG, and the file's size.
    rival: tuple[str, int] | None = None

    def notes_on(self, size: int) -> list[str]:
        """What someone who publishes a JPEG of this size would want to know."""
        notes, extra = [], sum(map(len, metadata_segments(self.metadata)))
        if self.metadata.tells_position:
            notes.append("keeps the GPS position of where it was taken; --no-metadata drops it")
        if extra > size / 10:
            notes.append(f"spends {extra} of {size} bytes on metadata; --no-metadata drops them")
        if self.rival and self.rival[1] < size:
            name, own = self.rival
            notes.append(f"grows from {own} bytes as {name} to {size}; keep it if {name} will do")
        return notes


def budget_for(pixels: Tensor, options: CompressOptions) -> int:
    """The bytes that ``max_bytes`` or ``bpp`` allow, or 0 if neither is given."""
    allowed = options.max_bytes or (options.bpp or 0) * pixels[0].numel() / 8
    return max(1, int(min(allowed, sys.maxsize))) if allowed else 0


def read_source(path: Path, options: CompressOptions) -> Source:
    """Its notes say what is not kept. XMP, IPTC and texts get half of a budget at most."""
    picture = read_picture(path, options.max_megapixels).turned_upright()
    if picture.channels.is_floating_point():
        picture = picture.noting("has more than the 8 bits that the JPEG gets")
    picture = _in_usable_colours(picture, options.metadata)
    if picture.alpha is not None and not picture.is_opaque:
        ink = (PEAK - to_levels(picture.channels)) * to_levels(picture.alpha) / PEAK**2
        note = "has transparency, which JPEG cannot hold, so it is laid on white"
        picture = replace(picture, channels=1 - ink).noting(note)
    pixels = as_uint8(picture.channels).contiguous()
    metadata = picture.metadata if options.metadata else Metadata(lost=picture.metadata.lost)
    metadata = for_jpeg(metadata, len(pixels))
    if budget := budget_for(pixels, options):
        metadata = _within(metadata, budget / 2)
    source = Source(pixels, metadata, (*picture.notes, *metadata.notes()))
    if picture.format in _RIVALS:
        return replace(source, rival=(_RIVALS[picture.format], path.stat().st_size))
    if picture.format != "jpeg":
        return source
    kept = _without_loss(path, pixels, metadata, options)
    return replace(source, jpeg_size=path.stat().st_size, kept=kept)


def _without_loss(
    path: Path, pixels: Tensor, metadata: Metadata, options: CompressOptions
) -> Kept | None:
    """The JPEG at ``path`` with new Huffman codes, or as it is if those make it no smaller.

    Coding it again could only lose. None if the options ask for other coefficients, or if
    common decoders could not show these.
    """
    jpeg = read_jpeg_file(path, options.max_megapixels)
    coded = jpeg.coded
    if not coded or coded.precision != 8 or coded.colour not in ("gray", "ycbcr"):
        return None
    layouts = {chroma_ratio(options.subsampling)} if options.subsampling else set(coded.ratios)
    if options.prefilter or not layouts.issuperset(coded.ratios[1:]):
        return None
    if options.metadata and jpeg.metadata.orientation != 1:
        # The coefficients are not turned upright, so their own tags must stay with them.
        metadata = for_jpeg(jpeg.metadata, len(pixels))
    # The pixels differ if they were converted to sRGB, or turned for want of those tags.
    if torch.equal(upright(decode_in_tiles(coded), metadata.orientation), pixels):
        script = shortest_script(coded) if options.progressive else []
        data = jpeg_bytes(coded, metadata, script=script)
        if len(data) <= path.stat().st_size:
            return Kept(coded, data)
    is_common = jpeg.structure.process in ("baseline", "extended", "progressive")
    return Kept(coded, path.read_bytes(), copy=True) if options.metadata and is_common else None


def _in_usable_colours(picture: Picture, keeps_profile: bool) -> Picture:
    if len(picture.channels) == 4:
        return in_srgb(picture).noting("is converted from CMYK to sRGB")
    # In linear light, JPEG's errors would be several times as large in the shadows.
    if keeps_profile and not has_unusual_tones(picture.metadata, len(picture.channels)):
        return picture
    if not (picture.metadata.icc or picture.metadata.png_colour):
        return picture
    converted = in_srgb(picture)
    channels = as_uint8(converted.channels[: len(picture.channels)])
    if (channels.short() - as_uint8(picture.channels)).abs().max() <= _SAME_COLOURS:
        return picture
    return replace(converted, channels=channels).noting("is converted to sRGB, to look the same")


def _within(metadata: Metadata, room: float) -> Metadata:
    """Without the largest descriptions, until the others fit."""
    sizes = {
        name: sum(map(len, metadata_segments(Metadata(**{name: getattr(metadata, name)}))))
        for name in _DESCRIPTIONS
    }
    while sum(sizes.values()) > room:
        name = max(sizes, key=sizes.__getitem__)
        lost = f"{_DESCRIPTIONS[name]} ({sizes.pop(name)} bytes, too many for the budget)"
        metadata = replace(metadata, **{name: getattr(Metadata(), name)}).losing(lost)
    return metadata
