"""Decoding a JPEG's scans to quantization indices, as far as they go."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchdeblock.codec.entropy import MAX_UNIT_BLOCKS
from torchdeblock.codec.huffman import STANDARD, symbols_in_order
from torchdeblock.codec.tables import ZIGZAG
from torchdeblock.io import markers
from torchdeblock.io.content import Bytes, damaged
from torchdeblock.io.markers import Structure
from torchdeblock.kernels.cpu import arithmetic_scan, huffman_scan
from torchdeblock.kernels.cpu.huffman_scan import PADDING

#: What a frequency lacks before its first scan: all the bits that an index can have.
ALL_BITS = 15
# As in libjpeg, a run past the last frequency ends on it.
_ORDER = np.concatenate([ZIGZAG, np.full(16, 63)]).astype(np.uint8)
_RESTART = re.compile(rb"\xff([\xd0-\xd7])")
_AC = 16  # What a table's number has added if it is for AC.
# Frames of Motion JPEG leave the standard's tables out.
_STANDARD_TABLES = {
    number: (bytes(np.bincount(t, minlength=17)[1:].tolist()), bytes(symbols_in_order(t).tolist()))
    for number, t in zip((0, _AC, 1, _AC + 1), STANDARD, strict=True)
}


@dataclass
class PlaneData:
    """What the scans hold of one plane.

    Attributes:
        indices: ``(rows, columns, 8, 8)``, zero where there were no data.
        present: ``(rows, columns)``, whether any data of a block were there.
        lacking: ``(64,)``, how many low bits each frequency lacks, in some blocks at least.
    """

    indices: np.ndarray
    present: np.ndarray
    lacking: np.ndarray = field(default_factory=lambda: np.full(64, ALL_BITS))


class Scans:
    """The planes of a file, and what is wrong with them."""

    def __init__(self, data: Bytes, structure: Structure) -> None:
        self._faults, self._has_stray_bytes = list[str](), False
        self._structure, self._interval = structure, 0
        self._huffman, self._conditioning = dict(_STANDARD_TABLES), dict[int, int]()
        self._allocate()
        for marker, body, scan in structure.segments:
            if marker == markers.DHT:
                self._huffman.update(_huffman_tables(body))
            elif marker == markers.DAC:
                self._conditioning.update(zip(body[::2], body[1::2], strict=False))
            elif marker == markers.DRI:
                self._interval = int.from_bytes(body[:2])
            elif marker == markers.SOS:
                self._decode(body, data[scan], is_cut=scan.stop == len(data))

    @property
    def fault(self) -> str:
        """The first thing that keeps the picture from being whole, if there is any."""
        if not self._structure.has_end and any(plane.lacking.any() for plane in self.planes):
            return "the file ends early"
        if self._faults:
            return self._faults[0]
        return "" if all(plane.present.all() for plane in self.planes) else "a scan is missing"

    def notes(self) -> list[str]:
        """How much is missing, and whether there are stray bytes."""
        notes, planes = [], self.planes
        if missing := 1 - planes[0].present.mean():
            notes.append(f"lacks {_percent(missing)} of its picture, which is left gray")
        elif missing := max(1 - plane.present.mean() for plane in planes):
            notes.append(f"lacks the colour of {_percent(missing)} of its picture")
        if any(plane.lacking[0] == ALL_BITS and plane.present.any() for plane in planes):
            notes.append("lacks the scan of its blocks' means, so its tones or colours are wrong")
        coarse = sum((plane.lacking > 0).mean() for plane in planes) / len(planes)
        if coarse and self._structure.process.startswith("progressive"):
            part = _percent(coarse)
            notes.append(f"lacks scans, so {part} of its frequencies are coarse or missing")
        if self._has_stray_bytes:
            notes.append("has stray bytes in its data, so check the result")
        return notes

    def _allocate(self) -> None:
        """One array for all planes, each in whole units."""
        structure = self._structure
        self._sampling = np.array([component.sampling for component in structure.components])
        size, unit = np.array([structure.height, structure.width]), 8 * self._sampling.max(0)
        self._units = -(-size // unit)
        self._shapes = self._units * self._sampling
        self._starts = np.cumsum([0, *self._shapes.prod(1)])
        self._blocks = np.zeros((self._starts[-1], 64), np.int16)
        self._present = np.zeros(self._starts[-1], bool)
        self.planes = []
        for number, shape in enumerate(self._shapes):
            own = slice(*self._starts[number : number + 2])
            inside = tuple(map(slice, -(-size * self._sampling[number] // unit)))
            indices = self._blocks[own].reshape(*shape, 8, 8)[inside]
            self.planes.append(PlaneData(indices, self._present[own].reshape(shape)[inside]))

    def _layout(self, numbers: list[int]) -> tuple[np.ndarray, int, int]:
        """Where a unit's blocks lie, and the rows and columns of units."""
        rows = []
        for member, number in enumerate(numbers):
            down, across = self._sampling[number] if len(numbers) > 1 else (1, 1)
            start, width = self._starts[number], self._shapes[number, 1]
            places = (start + y * width + x for y in range(down) for x in range(across))
            rows += [(64 * place, 64 * down * width, 64 * across, member) for place in places]
        if len(rows) > MAX_UNIT_BLOCKS:
            raise damaged("too many blocks in a unit")
        high, wide = self._units if len(numbers) > 1 else self.planes[numbers[0]].present.shape
        return np.array(rows, np.int64), int(high), int(wide)

    def _decode(self, header: bytes, data: bytes, *, is_cut: bool) -> None:
        numbers, process = self._structure.scanned(header), self._structure.process
        first, last, high, low = _band(header, len(numbers), process.startswith("progressive"))
        frequencies, planes = ZIGZAG[first : last + 1], [self.planes[n] for n in numbers]
        expected = (high,) if high else (0, ALL_BITS)
        # A DC refinement has one bit for each block, so it can be read without its first scan.
        refines_dc = first == 0 and high > 0
        in_order = all(np.isin(plane.lacking[frequencies], expected).all() for plane in planes)
        if not (in_order or refines_dc):
            self._faults.append("a scan is missing or out of order")
            return
        layout, rows, across = self._layout(numbers)
        tables = self._tables(header, first == high == 0, last > 0)
        band = (first, last, low, int(process.startswith("progressive")))
        done, step = np.zeros(rows * across, bool), self._interval or rows * across
        huffman = huffman_scan.next_bit if high else huffman_scan.first_bits
        blocks = self._blocks.reshape(-1)
        for start, part, is_last in _intervals(data, step, len(done)):
            units = (start, min(start + step, len(done)), across)
            padded = np.frombuffer(part + bytes(PADDING), np.uint8)
            arguments = (padded, units, band, layout, tables, _ORDER, blocks)
            if "arithmetic" in process:
                # Its encoder leaves final zeros out, so only a file's end tells of a cut.
                limit = 8 * len(part) if is_cut and is_last else 1 << 62
                stop, bits = arithmetic_scan.any_bits(*arguments, high > 0, limit)
            else:
                stop, bits = huffman(*arguments)
            done[start:stop] = True
            if stop < units[1] and not high:  # What was read of the faulty unit may be wrong.
                self._blocks[np.ix_(_places(layout, across, np.array([stop])), frequencies)] = 0
            self._has_stray_bytes |= len(part) - bits // 8 > 8 and not (is_cut and is_last)
        if first == high == 0 or all(plane.lacking[0] == ALL_BITS for plane in planes):
            self._present[_places(layout, across, np.flatnonzero(done))] = True
        if not done.all():
            self._faults.append("the file ends early" if is_cut else "a scan breaks off")
        # A sequential scan's loss is in whole blocks, which ``present`` tells.
        if in_order and (done.all() or not band[3] or first == high == 0):
            for plane in planes:
                plane.lacking[frequencies] = low

    def _tables(self, header: bytes, needs_dc: bool, needs_ac: bool) -> np.ndarray:
        selectors = header[2 : 2 + 2 * header[0] : 2]
        numbers = [number for both in selectors for number in (both >> 4, _AC + (both & 15))]
        if "arithmetic" in self._structure.process:
            rows = [(n, self._conditioning.get(n, 5 if n >= _AC else 0x10)) for n in numbers]
            return np.array(rows, np.int64)
        tables = []
        for number in numbers:
            is_used = needs_ac if number >= _AC else needs_dc
            coded = self._huffman.get(number) if is_used else _STANDARD_TABLES[0]
            if coded is None or (table := huffman_scan.lookup_table(*coded)) is None:
                raise damaged("a Huffman table is missing or impossible")
            tables.append(table)
        return np.stack(tables)


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.0f}%" if fraction >= 0.01 else "under 1%"


def _band(header: bytes, components: int, progressive: bool) -> tuple[int, int, int, int]:
    """The first and last frequency, the lowest bit that earlier scans sent, and this one's."""
    if not progressive:
        return 0, 63, 0, 0  # Some encoders write nonsense there.
    first, last, bits = header[1 + 2 * components : 4 + 2 * components]
    high, low = divmod(bits, 16)
    valid = first <= last < 64 and (components == 1 if first else last == 0)
    if not valid or low > 13 or high not in (0, low + 1):
        raise damaged("an impossible progressive scan")
    return first, last, high, low


def _huffman_tables(body: bytes) -> Iterator[tuple[int, tuple[bytes, bytes]]]:
    while len(body) > 16:
        end = 17 + sum(body[1:17])
        yield body[0], (body[1:17], body[17:end])
        body = body[end:]


def _intervals(data: bytes, step: int, units: int) -> Iterator[tuple[int, bytes, bool]]:
    """Each restart interval's first unit, its bytes without stuffing, and if it is the last."""
    parts, number = _RESTART.split(data), 0
    for place in range(0, len(parts), 2):
        if place:  # Markers count from 0 to 7, which tells of intervals that were lost.
            number += (parts[place - 1][0] - number) % 8 + 1
        if number * step >= units:
            return
        bare = parts[place].rstrip(b"\xff").replace(b"\xff\0", b"\xff")
        yield number * step, bare, place == len(parts) - 1


def _places(layout: np.ndarray, across: int, units: np.ndarray) -> np.ndarray:
    """The numbers of these units' blocks."""
    rows, columns = np.divmod(units[:, None], across)
    return (layout[:, 0] + rows * layout[:, 1] + columns * layout[:, 2]).ravel() // 64
