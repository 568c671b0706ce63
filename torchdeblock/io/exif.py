"""EXIF blocks, which are TIFF files without pixels.

Makers' notes hold offsets from the block's start, in formats of their own. So a block is only
ever patched or added to, and nothing in it moves.
"""

import io
import struct
from collections.abc import Iterable
from contextlib import suppress

from PIL import Image, ImageOps
from PIL.ExifTags import IFD, Base

from torchdeblock.io.directories import BYTE, EMPTY, LONG, SHORT, Directory, Tiff, only

_POINTERS = (IFD.Exif, IFD.GPSInfo, IFD.Interop)
#: The tags of a first directory that describe the picture, and not how a file lays it out.
DESCRIPTIVE = frozenset(
    {Base.DocumentName, Base.ImageDescription, Base.Make, Base.Model, Base.Orientation}
    | {Base.XResolution, Base.YResolution, Base.PageName, Base.ResolutionUnit, Base.Software}
    | {Base.DateTime, Base.Artist, Base.HostComputer, Base.WhitePoint, Base.PrimaryChromaticities}
    | {Base.Rating, Base.RatingPercent, Base.Copyright, Base.PrintImageMatching, *_POINTERS}
    | {Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject}
)
# These makers count offsets from their note's own start, so it may move.
_MOVABLE = (b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"Apple iOS", b"PENTAX \0")
# A note that may not move keeps its place, if that leaves the block small enough for a JPEG.
_FARTHEST_NOTE = 56_000


def extracted(tiff: Tiff, *, with_note: bool = True) -> tuple[bytes | None, bool]:
    """A block of the descriptive tags alone, and whether the maker's note had to be left out."""
    block = bytearray(b"II*\0" if tiff.order == "<" else b"MM\0*") + bytes(4)
    note = tiff.below(tiff.first, IFD.Exif).get(Base.MakerNote)
    kept = {}
    if note and with_note and (note.value.startswith(_MOVABLE) or len(note.value) <= 4):
        kept[Base.MakerNote.value] = note._replace(offset=0)
    elif note and with_note and 8 <= note.offset <= _FARTHEST_NOTE - len(note.value):
        block += bytes(note.offset - len(block)) + note.value
        kept[Base.MakerNote.value] = note

    def copy(directory: Directory, pointers: Iterable[int]) -> int:
        entries = {
            tag: entry._replace(offset=0)
            for tag, entry in directory.items()
            if tag not in (*_POINTERS, Base.MakerNote)
        }
        for pointer in pointers:
            if inner := tiff.below(directory, pointer):
                deeper = [IFD.Interop] if pointer == IFD.Exif else []
                entries[pointer] = tiff.entry(LONG, copy(inner, deeper))
        return tiff.append(block, entries | only(kept, directory))

    described = only(tiff.first, DESCRIPTIVE)
    block[4:8] = tiff.entry(LONG, copy(described, (IFD.Exif, IFD.GPSInfo))).value
    return bytes(block) if described else None, bool(note and not kept)


def with_resolution(block: bytes | None, dpi: tuple[float, float]) -> bytes:
    """A block that states ``dpi``, for formats that have no other place for it."""
    tiff = Tiff(block or EMPTY)
    return tiff.with_first(tiff.first | tiff.resolution(dpi), tiff.second_start)


def turned_upright(block: bytes, orientation: int) -> bytes:
    """The block for pixels that were turned by ``orientation``."""
    tiff, patched = Tiff(block), bytearray(block)

    def put(directory: Directory, tag: int, number: float) -> None:
        if (entry := directory.get(tag)) and entry.kind in (BYTE, SHORT, LONG):
            with suppress(struct.error):
                value = tiff.entry(entry.kind, int(number)).value
                patched[entry.offset : entry.offset + len(value)] = value

    second, inner = tiff.directory(tiff.second_start), tiff.below(tiff.first, IFD.Exif)
    put(tiff.first, Base.Orientation, 1)
    put(second, Base.Orientation, 1)
    if orientation >= 5:
        for directory, pair in (
            (tiff.first, (Base.ImageWidth, Base.ImageLength)),
            (inner, (Base.ExifImageWidth, Base.ExifImageHeight)),
        ):
            for tag, other in (pair, pair[::-1]):
                put(directory, tag, tiff.number(directory, other, tiff.number(directory, tag)))
        across, down = (tiff.first.get(tag) for tag in (Base.XResolution, Base.YResolution))
        if across and down and len(across.value) == len(down.value) == 8:
            patched[across.offset : across.offset + 8] = down.value
            patched[down.offset : down.offset + 8] = across.value
    start = int(tiff.number(second, Base.JpegIFOffset))
    old = block[start : start + int(tiff.number(second, Base.JpegIFByteCount))]
    if new := _turned_thumbnail(old, orientation):
        patched[start : start + len(old)] = new.ljust(len(old), b"\0")
        put(second, Base.JpegIFByteCount, len(new))
    elif second:
        patched[tiff.link : tiff.link + 4] = bytes(4)
    return bytes(patched)


def _turned_thumbnail(old: bytes, orientation: int) -> bytes | None:
    """A turned copy that fits in the place of the old one."""
    with suppress(OSError, ValueError, Image.DecompressionBombError):
        image = Image.open(io.BytesIO(old), formats=["JPEG"])
        if max(image.size) > 1024:
            return None
        image.getexif()[Base.Orientation] = orientation
        turned = ImageOps.exif_transpose(image)
        for quality in (90, 75, 50, 25):
            turned.save(new := io.BytesIO(), "JPEG", quality=quality, optimize=True)
            if new.tell() <= len(old):
                return new.getvalue()
    return None
