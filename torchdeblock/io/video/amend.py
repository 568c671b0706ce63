"""Adding to a written file what PyAV cannot hand to its muxer."""

import io
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO

# Matroska's elements.
_SEGMENT, _TRACKS, _ENTRY, _VIDEO = b"\x18\x53\x80\x67", b"\x16\x54\xae\x6b", b"\xae", b"\xe0"
_WIDTH, _HEIGHT, _VOID, _CHECKSUM = b"\xb0", b"\xba", b"\xec", b"\xbf"
_SHOWN_WIDTH, _SHOWN_HEIGHT, _SHOWN_UNIT = b"\x54\xb0", b"\x54\xba", b"\x54\xb2"
_UNIT_IS_RATIO = b"\x03"
# iTunes's numbers for the kinds of a cover.
_JPEG, _PNG, _BMP = 13, 14, 27


def state_aspect(path: Path, aspect: Fraction) -> None:
    """Give the first track this shape of pixels in the container, where many players look."""
    ways = {".mkv": _shape_matroska, ".mp4": _shape_mp4, ".avi": _shape_avi}
    if aspect and (shape := ways.get(path.suffix.lower())):
        with path.open("r+b") as file:
            shape(file, aspect)


def _shape_avi(file: IO[bytes], aspect: Fraction) -> None:
    """Adds OpenDML's video properties, in room taken from the padding before the frames."""
    file.seek(12)
    headers, *others = _chunks(file)
    main, video, *rest = _chunks(io.BytesIO(headers[1][4:]))
    width, height = struct.unpack_from("<2I", main[1], 32)
    across, down = (aspect * width / height).limit_denominator(1 << 12).as_integer_ratio()
    field = (height, width, height, width, 0, 0, 0, 0)
    shape = struct.pack("<5I2H11I", 0, 0, 0, width, height, down, across, width, height, 1, *field)
    added = _chunk(b"vprp", shape)
    if others and others[-1][0] == b"JUNK" and len(others[-1][1]) >= len(added):
        others[-1] = b"JUNK", others[-1][1][len(added) :]
        parts = b"".join(_chunk(*part) for part in (main, (b"LIST", video[1] + added), *rest))
        file.seek(12)
        file.writelines(_chunk(*part) for part in ((b"LIST", b"hdrl" + parts), *others))


def _shape_mp4(file: IO[bytes], aspect: Fraction) -> None:
    """A track's header ends with its shown width and height, in 65536ths."""
    for name in (b"moov", b"trak"):
        _enter_box(file, name)
    file.seek(_enter_box(file, b"tkhd") - 8, io.SEEK_CUR)
    width = int.from_bytes(file.read(4))
    file.seek(-4, io.SEEK_CUR)
    if (shown := round(width * aspect)) < 1 << 32:
        file.write(shown.to_bytes(4))


def _shape_matroska(file: IO[bytes], aspect: Fraction) -> None:
    """The tracks are written again, in the room that FFmpeg leaves among them."""
    while (header := _header(file))[0] != _TRACKS:
        if header[0] != _SEGMENT:
            file.seek(header[1], io.SEEK_CUR)
    start, size = file.tell(), header[1]
    first, *others = (data for name, data in _elements(file.read(size)) if name == _ENTRY)
    shaped = b"".join(
        _element(name, _shaped(data, aspect) if name == _VIDEO else data)
        for name, data in _elements(first)
        if name != _VOID
    )
    tracks = b"".join(_element(_ENTRY, entry) for entry in (shaped, *others))
    spare = size - len(tracks) - len(_element(_CHECKSUM, bytes(4)))
    if spare == 1:  # No element is that short, so the first entry's size takes a byte more.
        tracks = _element(_ENTRY, shaped, 1) + tracks[len(_element(_ENTRY, shaped)) :]
    elif spare > 1:
        width = min(spare - 1, 8)
        tracks += _element(_VOID, bytes(spare - 1 - width), width - 1)
    tracks = _element(_CHECKSUM, zlib.crc32(tracks).to_bytes(4, "little")) + tracks
    if len(tracks) == size:
        file.seek(start)
        file.write(tracks)


def _shaped(video: bytes, aspect: Fraction) -> bytes:
    parts = dict(_elements(video))
    if _SHOWN_WIDTH in parts:
        return video
    shown = aspect * Fraction(int.from_bytes(parts[_WIDTH]), int.from_bytes(parts[_HEIGHT]))
    shown = shown.limit_denominator(1 << 14)
    for name, side in ((_SHOWN_WIDTH, shown.numerator), (_SHOWN_HEIGHT, shown.denominator)):
        parts[name] = side.to_bytes(-(-side.bit_length() // 8))
    parts[_SHOWN_UNIT] = _UNIT_IS_RATIO
    return b"".join(_element(name, data) for name, data in parts.items())


def _header(file: IO[bytes]) -> tuple[bytes, int]:
    """An element's name and size. In each, the first bit that is set tells the length."""
    name, size = ((first := file.read(1)) + file.read(8 - first[0].bit_length()) for _ in range(2))
    return name, int.from_bytes(size) - (1 << 7 * len(size))


def _elements(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    file = io.BytesIO(data)
    while file.tell() < len(data):
        name, size = _header(file)
        yield name, file.read(size)


def _element(name: bytes, data: bytes, padding: int = 0) -> bytes:
    width = -(-(len(data) + 1).bit_length() // 7) + padding
    return name + (len(data) + (1 << 7 * width)).to_bytes(width) + data


def _chunks(file: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """An AVI's, up to the list of its frames."""
    while header := file.read(8):
        size = int.from_bytes(header[4:], "little")
        start = file.read(min(size, 4))
        if start == b"movi":
            return
        yield header[:4], start + file.read(size - len(start))
        file.read(size % 2)


def _chunk(name: bytes, data: bytes) -> bytes:
    return name + len(data).to_bytes(4, "little") + data + bytes(len(data) % 2)


def add_covers(path: Path, covers: list[bytes]) -> None:
    """FFmpeg gives an MP4 either free tags or covers, in one place.

    The tags move to where phones put them, which leaves that place to the covers.
    """
    with path.open("r+b") as file:
        _enter_box(file, b"moov")
        start, movie = file.tell() - 8, b""
        # It is the last box, so it can grow.
        for name, data in _boxes(file.read()):
            if name == b"udta":
                parts = dict(_boxes(data))
                movie += _box(b"meta", parts[b"meta"][4:])
                parts[b"meta"] = _cover_list(covers)
                data = b"".join(_box(*part) for part in parts.items())
            movie += _box(name, data)
        file.seek(start)
        file.write(_box(b"moov", movie))


def _cover_list(covers: list[bytes]) -> bytes:
    def item(cover: bytes) -> bytes:
        kind = {b"\x89P": _PNG, b"BM": _BMP}.get(cover[:2], _JPEG)
        return _box(b"data", kind.to_bytes(4) + bytes(4) + cover)

    handler = _box(b"hdlr", bytes(8) + b"mdirappl" + bytes(9))
    return bytes(4) + handler + _box(b"ilst", _box(b"covr", b"".join(map(item, covers))))


def _enter_box(file: IO[bytes], name: bytes) -> int:
    """Go on to the content of the next box of this name, and return its size."""
    while True:
        size, found = struct.unpack(">I4s", file.read(8))
        size = int.from_bytes(file.read(8)) - 16 if size == 1 else size - 8
        if found == name:
            return size
        file.seek(size, io.SEEK_CUR)


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    file = io.BytesIO(data)
    while header := file.read(8):
        yield header[4:], file.read(int.from_bytes(header[:4]) - 8)


def _box(name: bytes, data: bytes) -> bytes:
    return (8 + len(data)).to_bytes(4) + name + data


class Y4mRelay:
    """Passes what the muxer writes to ``buffer`` on to a file or a pipe, with the pixels' shape.

    Attributes:
        head: the first frame or more, by which a pipe's video can be read back.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.buffer, self.head = file, io.BytesIO(), b""
        self.aspect, self.pixels = Fraction(0), 0

    def flush(self) -> None:
        data = self.buffer.getvalue()
        self.buffer.seek(0)
        self.buffer.truncate()
        if self.aspect and not self.head:
            header, line_end, rest = data.partition(b"\n")
            stated = b" A%d:%d" % self.aspect.as_integer_ratio()
            data = header.replace(b" A0:0", stated) + line_end + rest
        # A pixel takes 8 bytes at most.
        if len(self.head) < 8 * self.pixels + 1024:
            self.head += data
        self.file.write(data)
        self.file.flush()
