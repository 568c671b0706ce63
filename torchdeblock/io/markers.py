"""The structure of a JPEG file, read without decoding it."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchdeblock.codec.colour import Colour
from torchdeblock.codec.tables import ZIGZAG
from torchdeblock.core.errors import InputError
from torchdeblock.io.content import Bytes, damaged

SOI, EOI, SOS, DQT, DNL, DRI, DHT, DAC = 0xD8, 0xD9, 0xDA, 0xDB, 0xDC, 0xDD, 0xC4, 0xCC
JFIF, EXIF, XMP, ICC, MPF, PHOTOSHOP, ADOBE, COM = 0xE0, 0xE1, 0xE1, 0xE2, 0xE2, 0xED, 0xEE, 0xFE
EXIF_PREFIX, ICC_PREFIX = b"Exif\0\0", b"ICC_PROFILE\0"
SIGNATURE = b"\xff\xd8\xff"
# Real files have a dozen scans. Each costs a pass over the image, so thousands would take hours.
MAX_SCANS = 256

PROCESSES = {
    0xC0: "baseline",
    0xC1: "extended",
    0xC2: "progressive",
    0xC3: "lossless",
    0xC9: "arithmetic",
    0xCA: "progressive arithmetic",
}
_OTHER_FRAMES = {0xC5, 0xC6, 0xC7, 0xCB, 0xCD, 0xCE, 0xCF, 0xF7}
# Stuffed zeros, restarts and fill bytes do not end a scan.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")


class Segment(NamedTuple):
    marker: int
    body: bytes
    #: After SOS, where the entropy-coded data lie. For others it is empty, at their end.
    scan: slice


@dataclass
class Component:
    identifier: int
    sampling: tuple[int, int]
    slot: int
    #: What its slot held at its first scan; a later table may take the slot.
    table: np.ndarray | None = None


@dataclass
class Structure:
    """What the segments of a file's first picture say."""

    process: str = ""
    precision: int = 8
    height: int = 0
    width: int = 0
    components: list[Component] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)

    def application(self, marker: int, prefix: bytes) -> list[bytes]:
        """What follows ``prefix`` in each APPn segment that starts with it."""
        bodies = (segment.body for segment in self.segments if segment.marker == marker)
        return [body[len(prefix) :] for body in bodies if body.startswith(prefix)]

    def scanned(self, header: bytes) -> list[int]:
        """The numbers of the components in the scan with this header."""
        unused, numbers = list(range(len(self.components))), []
        for identifier in header[1 : 1 + 2 * header[0] : 2]:
            # Some cameras give all components one identifier; they then count in order.
            number = next((n for n in unused if self.components[n].identifier == identifier), None)
            if number is None:
                raise damaged("a scan of an unknown component")
            unused.remove(number)
            numbers.append(number)
        return numbers

    @property
    def has_end(self) -> bool:
        return self.segments[-1].marker == EOI

    @property
    def end(self) -> int:
        """Where in the file the picture ends."""
        return self.segments[-1].scan.stop

    @property
    def scan_bytes(self) -> int:
        return sum(segment.scan.stop - segment.scan.start for segment in self.segments)

    @property
    def colour(self) -> Colour:
        """The colour space, by libjpeg's rules."""
        adobe = [body[6] for body in self.application(ADOBE, b"Adobe") if len(body) > 6]
        if len(self.components) == 1:
            return "gray"
        if len(self.components) == 4:
            return "ycck" if adobe and adobe[-1] else "cmyk"
        if self.application(JFIF, b"JFIF\0"):
            return "ycbcr"
        named_rgb = bytes(component.identifier for component in self.components) == b"RGB"
        return "rgb" if (adobe[-1] == 0 if adobe else named_rgb) else "ycbcr"


def segment_bytes(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def read_structure(data: Bytes) -> Structure:
    """Parse a file up to the end of its first picture."""
    if data[:3] != SIGNATURE:
        raise InputError("not a JPEG file; check that it is the right one")
    structure, tables, scans = Structure(), dict[int, np.ndarray](), 0
    try:
        for segment in _segments(data):
            structure.segments.append(segment)
            if segment.marker in _OTHER_FRAMES:
                raise InputError(
                    "a rare kind of JPEG that libjpeg cannot decode; convert it to PNG"
                )
            if segment.marker in PROCESSES:
                _read_frame(segment, structure)
            elif segment.marker == DQT:
                tables.update(_read_tables(segment.body))
            elif segment.marker == DNL and not structure.height:
                (structure.height,) = struct.unpack(">H", segment.body)
            elif segment.marker == SOS:
                _read_scan(segment.body, structure, tables)
                if (scans := scans + 1) > MAX_SCANS:
                    raise InputError(f"over {MAX_SCANS} scans; save it again with fewer")
    except (struct.error, IndexError):
        raise damaged("a header is too short") from None
    if not scans:
        raise damaged("the picture's data are missing")
    if not structure.height or not structure.width:
        raise damaged("the picture has no size")
    for component in structure.components:
        if component.table is None:  # It has no scan, so any table will do.
            component.table = tables.get(component.slot, np.ones((8, 8), np.float32))
    return structure


def essentials(data: Bytes, structure: Structure) -> bytes:
    """The file without what is not needed to decode it, and with its harmless faults mended."""
    parts = [b"\xff\xd8"]
    for marker, body, scan in structure.segments:
        if marker in PROCESSES:
            body = body[:1] + struct.pack(">H", structure.height) + body[3:]
        elif marker == SOS and structure.process in ("baseline", "extended", "arithmetic"):
            body = body[:-3] + bytes([0, 63, 0])
        elif marker not in (SOS, DQT, DHT, DAC, DRI, JFIF, ADOBE):
            continue
        parts += [segment_bytes(marker, body), data[scan]]
    return b"".join([*parts, b"\xff\xd9"])


def _segments(data: Bytes) -> Iterator[Segment]:
    position = 2
    while found := _MARKER.search(data, position):
        marker, position = data[found.start() + 1], found.end()
        if marker == EOI:
            yield Segment(EOI, b"", slice(position, position))
        if marker in (SOI, EOI):
            return
        length = int.from_bytes(data[position : position + 2])
        if position + max(length, 2) > len(data):
            return
        body, position = data[position + 2 : position + length], position + max(length, 2)
        if marker == SOS:
            following = _MARKER.search(data, position)
            scan = slice(position, following.start() if following else len(data))
            position = scan.stop
            yield Segment(marker, body, scan)
        else:
            yield Segment(marker, body, slice(position, position))


def _read_frame(segment: Segment, structure: Structure) -> None:
    if structure.components:
        raise damaged("two frame headers")
    structure.process = PROCESSES[segment.marker]
    precision, structure.height, structure.width, count = struct.unpack_from(">BHHB", segment.body)
    if count not in (1, 3, 4) or not (precision in (8, 12) or structure.process == "lossless"):
        raise damaged(f"{count} components of {precision} bits")
    structure.precision = precision
    for number in range(count):
        identifier, factors, slot = struct.unpack_from("BBB", segment.body, 6 + 3 * number)
        structure.components.append(Component(identifier, (factors & 15, factors >> 4), slot))
    for factors in zip(*(component.sampling for component in structure.components), strict=True):
        if min(factors) < 1 or max(factors) > 4 or any(max(factors) % f for f in factors):
            raise damaged(f"sampling factors {factors} that libjpeg cannot decode")


def _read_tables(body: bytes) -> Iterator[tuple[int, np.ndarray]]:
    while body:
        layout = ">64H" if body[0] >> 4 else "64B"
        table = np.empty(64, dtype=np.float32)
        table[ZIGZAG] = struct.unpack_from(layout, body, 1)
        yield body[0] & 15, table.reshape(8, 8)
        body = body[1 + struct.calcsize(layout) :]


def _read_scan(body: bytes, structure: Structure, tables: dict[int, np.ndarray]) -> None:
    if not body[0] or len(body) < 4 + 2 * body[0]:
        raise damaged("a scan's header is too short")
    for component in (structure.components[number] for number in structure.scanned(body)):
        if component.table is None and structure.process != "lossless":
            if component.slot not in tables:
                raise damaged("a quantization table is missing")
            component.table = tables[component.slot]
