"""Writing lossless WebP, and how coarsely a lossy file was coded (RFC 6386, section 9)."""

from typing import Any, BinaryIO

from torchdeblock.io import exif
from torchdeblock.io.content import Bytes
from torchdeblock.io.metadata import gathered
from torchdeblock.io.picture import Picture, to_pillow

_SEGMENTS = 4


def write(picture: Picture, file: BinaryIO) -> None:
    metadata, block = picture.metadata, picture.metadata.exif
    if metadata.dpi and gathered(block).dpi != metadata.dpi:
        block = exif.with_resolution(block, metadata.dpi)
    parts = {"exif": block, "icc_profile": metadata.icc, "xmp": metadata.xmp}
    options: dict[str, Any] = {name: part for name, part in parts.items() if part}
    to_pillow(picture).save(file, "WEBP", lossless=True, exact=True, method=2, **options)


def quantizer_of(data: Bytes) -> float | None:
    """The first picture's mean quantizer index, from 0 to 127; None if it is lossless."""
    position = 12
    while (name := data[position : position + 4]) and name not in (b"VP8 ", b"VP8L"):
        size = int.from_bytes(data[position + 4 : position + 8], "little")
        position += 24 if name == b"ANMF" else 8 + size + size % 2  # A frame holds chunks itself.
    if name != b"VP8 ":
        return None
    header, segments, is_absolute = _Header(data[position + 18 : position + 82]), [0], 0
    header.number(2)  # Colour space and clamping.
    if header.number(1):
        has_map, has_values = header.number(1), header.number(1)
        if has_values:
            is_absolute, segments = header.number(1), header.optional(_SEGMENTS, 7)
            header.optional(_SEGMENTS, 6)  # Loop filter levels.
        header.optional(3 * has_map, 7)
    header.number(10)  # The loop filter.
    if header.number(1) and header.number(1):
        header.optional(8, 6)
    header.number(2)  # Partitions.
    return header.number(7) * (not is_absolute) + sum(segments) / len(segments)


class _Header:
    """VP8's arithmetic decoder, for bits at even odds."""

    def __init__(self, data: bytes) -> None:
        self._value, self._range, self._shift = int.from_bytes(data.ljust(64, b"\0")), 255, 8 * 63

    def number(self, bits: int) -> int:
        result = 0
        for _ in range(bits):
            split = (self._range + 1) // 2
            bit = self._value >= split << self._shift
            self._value -= bit * split << self._shift
            self._range = self._range - split if bit else split
            while self._range < 128:
                self._range, self._shift = 2 * self._range, self._shift - 1
            result = 2 * result + bit
        return result

    def optional(self, count: int, bits: int) -> list[int]:
        """Numbers with a sign, each of which a flag may leave out."""
        return [
            self.number(1) and self.number(bits) * (1 - 2 * self.number(1)) for _ in range(count)
        ]
