"""Decoding JPEG's Huffman-coded scans (ITU-T T.81, F.2.2 and G.2), a restart interval at a time.

Each function takes:

- ``data``: the interval's bytes without stuffing, and then ``PADDING`` zeros;
- ``units``: the first unit, the one after the last, and the number in a row;
- ``band``: the first and last frequency, the lowest bit, and whether the file is progressive;
- ``layout``: for each block of a unit, its place in ``blocks`` for the first unit, the steps to
  the next row and column of units, and its component;
- ``tables``: each component's DC and AC table, from :func:`lookup_table`;
- ``order``: each frequency's place in its block, and 16 more for a run past the last.

It returns the unit that it stopped at, which is early on a fault, and the bits that it read.
"""

from functools import lru_cache

import numpy as np

from torchdeblock.kernels.cpu.compiling import compiled, inline

#: More than a block can take, so that bounds need to be checked only between blocks.
PADDING = 512
_QUICK_BITS = 10
_QUICK = 1 << _QUICK_BITS

Units = tuple[int, int, int]
Band = tuple[int, int, int, int]


@lru_cache(maxsize=16)
def lookup_table(counts: bytes, symbols: bytes) -> np.ndarray | None:
    """256·length + symbol by the next 10 bits, and then by the next 16. 0 stands for no code."""
    lengths = np.repeat(np.arange(1, 17), list(counts))
    shares = 1 << 16 - lengths
    if len(lengths) != len(symbols) or shares.sum() > 1 << 16:
        return None
    full = np.zeros(1 << 16, np.uint16)
    full[: shares.sum()] = np.repeat(256 * lengths + np.frombuffer(symbols, np.uint8), shares)
    quick = full[:: 1 << 16 - _QUICK_BITS]
    return np.concatenate([quick * (quick >> 8 <= _QUICK_BITS), full])


@inline
def _peek(data: np.ndarray, position: int) -> int:
    """The next 32 bits."""
    word = 0
    for byte in range(5):
        word = word << 8 | data[np.uint64((position >> 3) + byte)]
    return word >> 8 - (position & 7) & 0xFFFFFFFF


@inline
def _code(tables: np.ndarray, table: int, word: int) -> tuple[int, int, int]:
    """The length of the code that ``word`` starts with, and the halves of its symbol."""
    entry = tables[np.uint64(table), np.uint64(word >> 32 - _QUICK_BITS)]
    if entry == 0:
        entry = tables[np.uint64(table), np.uint64(_QUICK + (word >> 16))]
    return np.int64(entry) >> 8, np.int64(entry) >> 4 & 15, np.int64(entry) & 15  # type: ignore[return-value]


@inline
def _bits(word: int, skip: int, count: int) -> int:
    return word >> 32 - skip - count & (1 << count) - 1


@inline
def _signed(word: int, skip: int, size: int) -> int:
    value = _bits(word, skip, size)
    return value - ((1 << size) - 1) * (2 * value < 1 << size)


@compiled
def first_bits(
    data: np.ndarray,
    units: Units,
    band: Band,
    layout: np.ndarray,
    tables: np.ndarray,
    order: np.ndarray,
    blocks: np.ndarray,
) -> tuple[int, int]:
    """A sequential scan, or a progressive one that is the first for its frequencies."""
    (start, stop, across), (first, last, low, progressive) = units, band
    position, limit, empty_blocks = 0, 8 * (len(data) - PADDING), 0
    previous = np.zeros(4, np.int64)
    for unit in range(start, stop):
        row, column = unit // across, unit % across
        for member in range(len(layout)):
            block = layout[member, 0] + row * layout[member, 1] + column * layout[member, 2]
            component, k = layout[member, 3], first
            if first == 0:
                word = _peek(data, position)
                length, run, size = _code(tables, 2 * component, word)
                if length == 0 or run:
                    return unit, position
                previous[component] += _signed(word, length, size)
                blocks[block] = previous[component] << low
                position, k = position + length + size, 1
            if empty_blocks:
                empty_blocks -= 1
                continue
            while k <= last:
                word = _peek(data, position)
                length, run, size = _code(tables, 2 * component + 1, word)
                position += length + size
                if size:
                    place = block + order[np.uint64(k + run)]
                    blocks[np.uint64(place)] = _signed(word, length, size) << low
                elif length == 0:
                    return unit, position
                elif run < 15:
                    if progressive:
                        empty_blocks = (1 << run) + _bits(word, length, run) - 1
                        position += run
                    break
                k += run + 1
            if position > limit:
                return unit, position
    return stop, position


@compiled
def next_bit(
    data: np.ndarray,
    units: Units,
    band: Band,
    layout: np.ndarray,
    tables: np.ndarray,
    order: np.ndarray,
    blocks: np.ndarray,
) -> tuple[int, int]:
    """A progressive scan that adds one bit to its frequencies."""
    (start, stop, across), (first, last, low, _) = units, band
    position, limit, bit, empty_blocks = 0, 8 * (len(data) - PADDING), 1 << low, 0
    for unit in range(start, stop):
        row, column = unit // across, unit % across
        for member in range(len(layout)):
            block = layout[member, 0] + row * layout[member, 1] + column * layout[member, 2]
            k = first
            if first == 0:
                blocks[block] |= bit * (_peek(data, position) >> 31)
                position, k = position + 1, 1
            while k <= last:
                zeros, new = 64, 0
                if not empty_blocks:
                    word = _peek(data, position)
                    length, run, size = _code(tables, 1, word)
                    if length == 0 or size > 1:
                        return unit, position
                    position += length + size
                    if size or run == 15:
                        zeros, new = run, bit * _signed(word, length, size)
                    else:
                        empty_blocks = (1 << run) + _bits(word, length, run)
                        position += run
                # Values that are there already get their bit on the way past the zeros.
                while k <= last:
                    place = np.uint64(block + order[np.uint64(k)])
                    k += 1
                    if blocks[place]:
                        is_set = data[np.uint64(position >> 3)] >> 7 - (position & 7) & 1
                        blocks[place] += is_set * (bit if blocks[place] > 0 else -bit)
                        position += 1
                    elif zeros:
                        zeros -= 1
                    else:
                        blocks[place] = new
                        break
            empty_blocks = max(empty_blocks - 1, 0)
            if position > limit:
                return unit, position
    return stop, position
