"""The directories of tags that TIFF files and EXIF blocks are made of."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from PIL.ExifTags import Base

from torchdeblock.io.content import Bytes

BYTE, SHORT, LONG, RATIONAL, UNDEFINED = 1, 3, 4, 5, 7
EMPTY = b"II*\0\x08\0\0\0" + bytes(6)
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_SIZES |= {16: 8, 18: 8}  # BigTIFF's.
_CODES = {1: "B", 3: "H", 4: "I", 5: "I", 13: "I", 16: "Q", 18: "Q"}


class Entry(NamedTuple):
    kind: int
    value: bytes
    #: Where the value lies, or 0 if it is yet to be written.
    offset: int = 0


Directory = dict[int, Entry]


class Tiff:
    """The directories in an EXIF block or a TIFF file. What is broken reads as absent."""

    def __init__(self, data: Bytes | bytearray) -> None:
        self.data, self.order = data, "<" if data[:2] == b"II" else ">"
        big = data[2:4] in (b"+\0", b"\0+")
        self._count, self._word, self._size = ("Q", "Q", 8) if big else ("H", "I", 4)
        self.start = self._number(self._word, self._size)
        self.first = self.directory(self.start)
        #: Where the offset of the second directory, the thumbnail's, lies.
        self.link = self._places(self.start).stop
        self.second_start = self._number(self._word, self.link)

    def directory(self, offset: int) -> Directory:
        entries = {}
        for place in self._places(offset):
            tag, kind, count = struct.unpack_from(f"{self.order}HH{self._word}", self.data, place)
            size, at = _SIZES.get(kind, 0) * count, place + 4 + self._size
            at = self._number(self._word, at) if size > self._size else at
            if size and at + size <= len(self.data):
                entries[tag] = Entry(kind, bytes(self.data[at : at + size]), at)
        return entries

    def below(self, directory: Directory, pointer: int) -> Directory:
        return self.directory(int(self.number(directory, pointer)))

    def number(self, directory: Directory, tag: int, default: float = 0) -> float:
        entry = directory.get(tag)
        if entry is None or entry.kind not in _CODES:
            return default
        if entry.kind == RATIONAL:
            above, below = struct.unpack_from(f"{self.order}II", entry.value)
            return above / below if below else default
        return struct.unpack_from(self.order + _CODES[entry.kind], entry.value)[0]

    def entry(self, kind: int, *numbers: int) -> Entry:
        return Entry(kind, struct.pack(f"{self.order}{len(numbers)}{_CODES[kind]}", *numbers))

    def resolution(self, dpi: tuple[float, float]) -> Directory:
        across, down = (self.entry(RATIONAL, round(d * 10_000), 10_000) for d in dpi)
        unit = self.entry(SHORT, 2)
        return {Base.XResolution: across, Base.YResolution: down, Base.ResolutionUnit: unit}

    def append(self, block: bytearray, entries: Directory, following: int = 0) -> int:
        """Add a directory and its new values to ``block``, and return its offset."""
        rows = []
        for tag, (kind, value, offset) in sorted(entries.items()):
            if len(value) > 4 and not offset:
                offset = len(block) + len(block) % 2
                block += bytes(len(block) % 2) + value
            field = struct.pack(f"{self.order}I", offset) if len(value) > 4 else value
            count = len(value) // _SIZES[kind]
            rows.append(struct.pack(f"{self.order}HHI4s", tag, kind, count, field))
        block += bytes(len(block) % 2)
        start = len(block)
        block += self.entry(SHORT, len(rows)).value + b"".join(rows)
        block += self.entry(LONG, following).value
        return start

    def with_first(self, entries: Directory, following: int = 0) -> bytes:
        """The block with a new first directory."""
        block = bytearray(self.data)
        block[4:8] = self.entry(LONG, self.append(block, entries, following)).value
        return bytes(block)

    def _number(self, code: str, offset: int) -> int:
        fits = offset + struct.calcsize(code) <= len(self.data)
        return struct.unpack_from(self.order + code, self.data, offset)[0] if fits else 0

    def _places(self, offset: int) -> range:
        first, step = offset + struct.calcsize(self._count), 4 + 2 * self._size
        count = self._number(self._count, offset) if offset >= 8 else 0
        whole = count <= 4096 and first + count * step <= len(self.data)
        return range(first, first + count * step * whole, step)


def only(directory: Directory, tags: Iterable[int]) -> Directory:
    return {tag: directory[tag] for tag in tags if tag in directory}
