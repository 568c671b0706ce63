"""Metadata as the application segments of a JPEG file."""

import struct
from collections.abc import Iterator
from dataclasses import replace

from torchdeblock.codec.coded import Coded
from torchdeblock.io import exif, markers, xmp
from torchdeblock.io.content import Bytes
from torchdeblock.io.directories import Tiff
from torchdeblock.io.markers import EXIF_PREFIX, ICC_PREFIX, Structure, segment_bytes
from torchdeblock.io.metadata import COMMENT, Metadata, gathered
from torchdeblock.io.profiles import with_profile

_LONGEST_BODY = 65533
_ICC_CHUNK = _LONGEST_BODY - len(ICC_PREFIX) - 2
_ADOBE_TRANSFORMS = {"rgb": 0, "cmyk": 0, "ycck": 2}
_XMP, _EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP, _ISO_GAIN_MAP = b"Photoshop 3.0\0", b"urn:iso:std:iso:ts:21496"
_LONGEST_PACKET, _EXTENSION_CHUNK = 65502, 65400
_UNDERSTOOD = (
    *(b"JFIF\0", b"JFXX\0", b"AVI1", b"Adobe", b"MPF\0", EXIF_PREFIX, ICC_PREFIX),
    *(_XMP, _EXTENSION, _PHOTOSHOP, _ISO_GAIN_MAP),
)
_GAIN_MAP_SIGNS = (b"hdr-gain-map", b"hdrgainmap", b"HDRGainMap", _ISO_GAIN_MAP)
_CENTIMETRES_PER_INCH = 2.54


def read_metadata(data: Bytes, structure: Structure) -> Metadata:
    dpi: tuple[float, ...] = ()
    for body in structure.application(markers.JFIF, b"JFIF\0"):
        unit, across, down = struct.unpack_from(">BHH", body.ljust(7, b"\0"), 2)
        scale = {1: 1, 2: _CENTIMETRES_PER_INCH}.get(unit, 0)
        dpi = (across * scale, down * scale)
    blocks = structure.application(markers.EXIF, EXIF_PREFIX)
    # A block that is too long for one segment goes on in the next ones.
    block = b"".join(blocks[:1] + [b for b in blocks[1:] if b[:2] not in (b"II", b"MM")])
    icc = b"".join(chunk[2:] for chunk in sorted(structure.application(markers.ICC, ICC_PREFIX)))
    packet, lost = _read_xmp(structure)
    comments = (body.rstrip(b"\0") for body in structure.application(markers.COM, b""))
    return replace(
        gathered(block, packet, icc, dpi),
        photoshop=b"".join(structure.application(markers.PHOTOSHOP, _PHOTOSHOP)) or None,
        texts=tuple((COMMENT, comment) for comment in comments if comment),
    ).losing(*lost, *_attachments(data, structure))


def has_gain_map(data: Bytes, structure: Structure) -> bool:
    follows = data.find(markers.SIGNATURE, structure.end) >= 0
    return follows and any(data.find(sign, 0) >= 0 for sign in _GAIN_MAP_SIGNS)


def for_jpeg(metadata: Metadata, channels: int) -> Metadata:
    """The metadata that a JPEG can hold. The rest is named as lost."""
    metadata = with_profile(metadata, channels)
    limit = _LONGEST_BODY - len(EXIF_PREFIX)
    if metadata.exif and len(metadata.exif) > limit:
        block, had_note = exif.extracted(Tiff(metadata.exif), with_note=False)
        name = "its EXIF maker's note" if had_note else "its EXIF thumbnail"
        if len(block or b"") > limit:
            block, name = None, "its EXIF"
        metadata = replace(metadata, exif=block).losing(f"{name} (too long for JPEG)")
    if len(metadata.icc or b"") > 255 * _ICC_CHUNK:
        metadata = replace(metadata, icc=None).losing("its colour profile (too long for JPEG)")
    if metadata.xmp and xmp.split(metadata.xmp, _LONGEST_PACKET) is None:
        metadata = replace(metadata, xmp=None).losing("its XMP (too long for JPEG)")
    return metadata


def application_segments(coded: Coded, metadata: Metadata) -> Iterator[bytes]:
    """All that comes before the tables, for metadata that went through :func:`for_jpeg`."""
    if coded.colour in _ADOBE_TRANSFORMS:
        body = struct.pack(">HHHB", 100, 0, 0, _ADOBE_TRANSFORMS[coded.colour])
        yield segment_bytes(markers.ADOBE, b"Adobe" + body)
    else:
        density = (1, *(min(round(d), 65535) for d in metadata.dpi)) if metadata.dpi else (0, 1, 1)
        yield segment_bytes(markers.JFIF, b"JFIF\0\1\1" + struct.pack(">BHHH", *density, 0))
    yield from metadata_segments(metadata)


def metadata_segments(metadata: Metadata) -> Iterator[bytes]:
    if metadata.exif:
        yield segment_bytes(markers.EXIF, EXIF_PREFIX + metadata.exif)
    if metadata.xmp and (parts := xmp.split(metadata.xmp, _LONGEST_PACKET)):
        packet, extension = parts
        yield segment_bytes(markers.XMP, _XMP + packet)
        name = _EXTENSION + xmp.digest(extension)
        for number, chunk in enumerate(_chunks(extension, _EXTENSION_CHUNK)):
            place = struct.pack(">II", len(extension), number * _EXTENSION_CHUNK)
            yield segment_bytes(markers.XMP, name + place + chunk)
    chunks = _chunks(metadata.icc, _ICC_CHUNK)
    for number, chunk in enumerate(chunks, start=1):
        yield segment_bytes(markers.ICC, ICC_PREFIX + bytes([number, len(chunks)]) + chunk)
    for chunk in _chunks(metadata.photoshop, _LONGEST_BODY - len(_PHOTOSHOP)):
        yield segment_bytes(markers.PHOTOSHOP, _PHOTOSHOP + chunk)
    for comment in metadata.comments:
        yield from (segment_bytes(markers.COM, chunk) for chunk in _chunks(comment, _LONGEST_BODY))


def _chunks(data: bytes | None, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)] if data else []


def _read_xmp(structure: Structure) -> tuple[bytes | None, list[str]]:
    """The packet with its extension, and the names of what is lost."""
    packet, *others = structure.application(markers.XMP, _XMP) or [b""]
    chunks = structure.application(markers.XMP, _EXTENSION)
    # A chunk starts with the extension's name, its length and the chunk's offset.
    extension = b"".join(chunk[40:] for chunk in sorted(chunks) if chunk[:32] in packet)
    lost = []
    for part in filter(None, (*others, extension)):
        if whole := xmp.joined(packet.rstrip(b"\0"), part.rstrip(b"\0")):
            packet = whole
        else:
            lost.append("a damaged part of its XMP")
    return packet or None, lost


def _attachments(data: Bytes, structure: Structure) -> Iterator[str]:
    if has_gain_map(data, structure):
        yield "its HDR gain map"
    if data.find(b"ftyp", structure.end) >= 0:
        yield "its motion photo's video"
    elif not structure.application(markers.MPF, b"MPF\0") and not has_gain_map(data, structure):
        size = len(data) - structure.end
        if data[structure.end : structure.end + 65536].strip(b"\0\xff\r\n "):
            yield f"the {size} bytes after its picture"
    for marker, body, _ in structure.segments:
        if markers.JFIF <= marker <= markers.JFIF + 15 and not body.startswith(_UNDERSTOOD):
            signed = body.startswith(b"JP") and marker == markers.JFIF + 11
            yield "its content credentials" if signed else f"its APP{marker - markers.JFIF} segment"
