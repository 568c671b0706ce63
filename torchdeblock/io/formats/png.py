"""PNG. Libraries code the pixels, and the other chunks are read and written here."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

from torchdeblock.core.limits import check_size
from torchdeblock.io import iptc
from torchdeblock.io.content import Bytes
from torchdeblock.io.formats import pillow
from torchdeblock.io.metadata import Metadata, decoded, gathered
from torchdeblock.io.picture import (
    PEAK_16,
    SEVERAL_PICTURES,
    Picture,
    from_samples,
    to_pillow,
    to_samples,
)

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER_END = 33
# Pillow tries every predictor on each row, which saves a photo 4% and doubles the time.
_LARGE = 4_000_000
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_COLOUR = (b"cICP", b"mDCV", b"cLLI", b"sRGB", b"gAMA", b"cHRM")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
# These speak of how the old file was coded or shown, or are covered by another note.
_OBSOLETE = (b"bKGD", b"sBIT", b"hIST", b"sPLT", b"tIME", b"iDOT", b"fcTL", b"fdAT", b"gmAP")
_NAMES = {b"caBX": "its content credentials", b"gdAT": "its HDR gain map"}
_XMP, _RAW = "XML:com.adobe.xmp", "Raw profile type "
# ImageMagick and exiftool keep these in texts, as hexadecimal digits.
_RAW_BLOCKS = {name: name for name in ("exif", "xmp", "icc", "iptc", "8bim")} | {"app1": "exif"}
_MAX_INFLATED = 64 << 20
_INCHES_PER_METRE = 1 / 0.0254


def read(data: Bytes, max_megapixels: float) -> Picture:
    width, height, bits = struct.unpack_from(">IIB", data, 16)
    check_size(height, width, max_megapixels)
    essentials, others = [SIGNATURE], []
    for kind, start, end in _chunks(data):
        if kind in _PIXELS:
            essentials.append(data[start - 8 : end + 4])
        elif kind not in _OBSOLETE:
            others.append((kind, data[start:end]))
    bare = b"".join(essentials)
    del essentials
    if bits == 16:
        import imagecodecs  # Pillow would cut colour to 8 bits.

        picture = from_samples(imagecodecs.png_decode(bare), PEAK_16)
    else:
        with pillow.opened(bare, max_megapixels) as image:
            picture = pillow.pixels_of(image)
    picture = replace(picture, metadata=_metadata(others), format="png")
    frames = int.from_bytes(dict(others).get(b"acTL", b"")[:4])
    return picture.noting(SEVERAL_PICTURES) if frames > 1 else picture


def write(picture: Picture, file: BinaryIO, *, deep: bool) -> None:
    if deep or picture.channels[0].numel() > _LARGE:
        import imagecodecs

        predictor = imagecodecs.PNG.FILTER.SUB if deep else imagecodecs.PNG.FILTER.PAETH
        samples = to_samples(picture, deep=deep)
        bare = memoryview(imagecodecs.png_encode(samples, level=4, filter=predictor))
    else:
        to_pillow(picture).save(buffer := io.BytesIO(), "PNG", compress_level=4)
        bare = buffer.getbuffer()
    file.write(bare[:_HEADER_END])
    for kind, body in _metadata_chunks(picture.metadata):
        file.write(len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4))
    file.write(bare[_HEADER_END:])


def _chunks(data: Bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's type, and where its body lies."""
    position, kind = len(SIGNATURE), b""
    while position + 8 <= len(data) and kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, position)
        if not kind.isalpha():
            return
        yield kind, position + 8, position + 8 + length
        position += length + 12


def _metadata(chunks: list[tuple[bytes, bytes]]) -> Metadata:
    blocks: dict[str, bytes] = {}
    texts, lost, room = [], [], _MAX_INFLATED
    dpi: tuple[float, ...] = ()
    for kind, body in chunks:
        try:
            if kind in (*_TEXTS, b"iCCP"):
                key, value = _keyed(kind, body, room)
                room -= len(value)
                if kind == b"iCCP" or key == _XMP:
                    blocks["icc" if kind == b"iCCP" else "xmp"] = value
                elif (name := key.removeprefix(_RAW).lower()) in _RAW_BLOCKS and _RAW in key:
                    digits = value.split(b"\n", 3)[3].decode()
                    blocks.setdefault(_RAW_BLOCKS[name], bytes.fromhex(digits))
                else:
                    texts.append((key, value))
            elif kind == b"eXIf":
                blocks["exif"] = body
            elif kind == b"pHYs":
                *density, in_metres = struct.unpack(">IIB", body)
                dpi = tuple(in_metres * value / _INCHES_PER_METRE for value in density)
            elif kind not in (*_COLOUR, b"acTL"):
                lost.append(_NAMES.get(kind, f"its {kind.decode()} chunk"))
        except (zlib.error, ValueError, IndexError, struct.error):
            lost.append(f"a {kind.decode()} chunk that is damaged or over {_MAX_INFLATED >> 20} MB")
    records = blocks.get("8bim") or blocks.get("iptc")
    return replace(
        gathered(blocks.get("exif"), blocks.get("xmp"), blocks.get("icc"), dpi),
        png_colour=tuple({kind: body for kind, body in chunks if kind in _COLOUR}.items()),
        photoshop=iptc.as_resource(records) if records and records[0] == 0x1C else records,
        texts=tuple(texts),
    ).losing(*lost)


def _keyed(kind: bytes, body: bytes, room: int) -> tuple[str, bytes]:
    """The keyword and the value, which is UTF-8 if it is text."""
    key, value = body.split(b"\0", 1)
    packed = kind != b"tEXt" and (kind != b"iTXt" or value[0])
    if kind != b"tEXt":
        value = value[2:].split(b"\0", 2)[2] if kind == b"iTXt" else value[1:]
    if packed:
        stream = zlib.decompressobj()
        value = stream.decompress(value, max(room, 1))
        if not stream.eof:
            raise ValueError
    return key.decode("latin-1"), value if kind in (b"iCCP", b"iTXt") else decoded(value).encode()


def _metadata_chunks(metadata: Metadata) -> Iterator[tuple[bytes, bytes]]:
    yield from metadata.png_colour
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(d * _INCHES_PER_METRE) for d in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", _XMP.encode() + bytes(5) + metadata.xmp
    if resources := metadata.photoshop:
        digits = resources.hex("\n", -36)
        yield b"tEXt", f"{_RAW}iptc\0\nIPTC profile\n{len(resources):8}\n{digits}\n".encode()
    for key, value in metadata.texts:
        text = decoded(value).replace("\0", " ")
        kind, gap = (b"tEXt", 1) if text.isascii() else (b"iTXt", 5)
        yield kind, key.encode("latin-1") + bytes(gap) + text.encode()
