"""Decoding JPEG's arithmetic-coded scans (ITU-T T.81, D.2, F.2.4 and G.2).

The arguments are as in ``huffman_scan``, but that a row of ``tables`` holds a table's number and
its conditioning, and that ``data`` goes on with zeros for ever.
"""

import numpy as np

from torchdeblock.kernels.cpu.compiling import compiled
from torchdeblock.kernels.cpu.huffman_scan import Band, Units

# Table D.3, and a last state that stays at even odds: the probability of the less likely
# decision, and the states that follow the less likely and the likelier one.
_PROBABILITY = np.frombuffer(
    bytes.fromhex(
        "5a1d 2586 1114 080b 03d8 01da 00e5 006f 0036 001a 000d 0006 0003 0001 5a7f 3f25 2cf2"
        "207c 17b9 1182 0cef 09a1 072f 055c 0406 0303 0240 01b1 0144 00f5 00b7 008a 0068 004e"
        "003b 002c 5ae1 484c 3a0d 2ef1 261f 1f33 19a8 1518 1177 0e74 0bfb 09f8 0861 0706 05cd"
        "04de 040f 0363 02d4 025c 01f8 01a4 0160 0125 00f6 00cb 00ab 008f 5b12 4d04 412c 37d8"
        "2fe8 293c 2379 1edf 1aa9 174e 1424 119c 0f6b 0d51 0bb6 0a40 5832 4d1c 438e 3bdd 34ee"
        "2eae 299a 2516 5570 4ca9 44d9 3e22 3824 32b4 2e17 56a8 4f46 47e5 41cf 3c3d 375e 5231"
        "4c0f 4639 415e 5627 50e7 4b85 5597 504f 5a10 5522 59eb 5a1d"
    ),
    ">u2",
).astype(np.int64)
_AFTER_RARE, _AFTER_USUAL = (
    np.frombuffer(bytes.fromhex(states), np.uint8).astype(np.int64)
    for states in (
        "01 0e 10 12 14 17 19 1c 1e 21 23 09 0a 0c 0f 24 26 27 28 2a 2b 2d 2e 30 31 33 34 36 38"
        "39 3b 3c 3e 3f 20 21 25 40 41 43 44 45 46 48 49 4a 4b 4d 4e 4f 30 32 32 33 34 35 36 37"
        "38 39 3a 3b 3d 3d 41 50 51 52 53 54 56 57 57 48 48 4a 4a 4b 4d 4d 50 58 59 5a 5b 5c 5d"
        "56 58 5f 60 61 63 63 5d 5f 65 66 67 68 63 69 6a 6b 67 69 6c 6d 6e 6f 6e 70 70 71",
        "01 02 03 04 05 06 07 08 09 0a 0b 0c 0d 0d 0f 10 11 12 13 14 15 16 17 18 19 1a 1b 1c 1d"
        "1e 1f 20 21 22 23 09 25 26 27 28 29 2a 2b 2c 2d 2e 2f 30 31 32 33 34 35 36 37 38 39 3a"
        "3b 3c 3d 3e 3f 20 41 42 43 44 45 46 47 48 49 4a 4b 4c 4d 4e 4f 30 51 52 53 54 55 56 57"
        "47 59 5a 5b 5c 5d 5e 56 60 61 62 63 64 5d 66 67 68 63 6a 6b 67 6d 6b 6f 6d 6f 71",
    )
)
_SWAPS = np.isin(np.arange(114), [0, 14, 36, 64, 80, 88, 95, 105, 110, 112])

# The coder's array holds its registers, the state for even odds, and each table's statistics.
_CODE, _WIDTH, _POSITION, _EVEN, _TABLES, _TABLE_SIZE = 0, 1, 2, 3, 4, 256
_TOO_LARGE = 1 << 15


@compiled
def _decide(data: np.ndarray, coder: np.ndarray, context: int) -> int:
    """One binary decision. A context holds twice its state, plus the likelier decision."""
    state, usual = coder[context] >> 1, coder[context] & 1
    share, code = _PROBABILITY[state], coder[_CODE]
    width = coder[_WIDTH] - share
    if code < width and width >= 0x8000:
        coder[_WIDTH] = width
        return usual
    rare = (code < width) == (width < share)
    if code >= width:
        code, width = code - width, share
    if rare:
        coder[context] = 2 * _AFTER_RARE[state] + (usual ^ _SWAPS[state])
    else:
        coder[context] = 2 * _AFTER_USUAL[state] + usual
    position = coder[_POSITION]
    while width < 0x8000:
        byte = data[min(position >> 3, len(data) - 1)]
        code, width, position = 2 * code + (byte >> 7 - (position & 7) & 1), 2 * width, position + 1
    coder[_CODE], coder[_WIDTH], coder[_POSITION] = code, width, position
    return usual ^ rare


@compiled
def _magnitude(data: np.ndarray, coder: np.ndarray, context: int, top: int) -> int:
    """A number of at least ``top``: how many more bits it has, and then those."""
    while top < _TOO_LARGE and _decide(data, coder, context):
        top, context = 2 * top, context + 1
    value = top
    while 1 < top < _TOO_LARGE:
        top >>= 1
        value |= top * _decide(data, coder, context + 14)
    return value


@compiled
def any_bits(
    data: np.ndarray,
    units: Units,
    band: Band,
    layout: np.ndarray,
    tables: np.ndarray,
    order: np.ndarray,
    blocks: np.ndarray,
    refines: bool,
    limit: int,
) -> tuple[int, int]:
    """Any scan. It stops early at a unit that needs more than ``limit`` bits."""
    (start, stop, across), (first, last, low, _) = units, band
    coder = np.zeros(_TABLES + 32 * _TABLE_SIZE, np.int64)
    coder[_CODE], coder[_WIDTH], coder[_POSITION] = 256 * data[0] + data[1], 0x10000, 16
    coder[_EVEN], even, bit = 2 * 113, np.int64(_EVEN), 1 << low
    previous, category = np.zeros(4, np.int64), np.zeros(4, np.int64)
    for unit in range(start, stop):
        row, column = unit // across, unit % across
        for member in range(len(layout)):
            block = layout[member, 0] + row * layout[member, 1] + column * layout[member, 2]
            component = layout[member, 3]
            if first == 0 and refines:
                blocks[block] |= bit * _decide(data, coder, even)
            elif first == 0:
                table = _TABLES + _TABLE_SIZE * tables[2 * component, 0]
                context, bounds = table + category[component], tables[2 * component, 1]
                category[component] = 0
                if _decide(data, coder, context):
                    sign = _decide(data, coder, context + 1)
                    is_large = _decide(data, coder, context + 2 + sign)
                    size = _magnitude(data, coder, table + 20, is_large) if is_large else 0
                    if size >= _TOO_LARGE:
                        return unit, coder[_POSITION]
                    if size >= 1 << (bounds & 15) >> 1:
                        category[component] = 4 * sign + (12 if size >= 1 << (bounds >> 4) else 4)
                    previous[component] += (size + 1) * (1 - 2 * sign)
                blocks[block] = previous[component] << low
            table = _TABLES + _TABLE_SIZE * tables[2 * component + 1, 0]
            k, known = max(first, 1), last if refines else 0
            while known and not blocks[block + order[known]]:
                known -= 1
            may_end = True
            while k <= last:
                place, context = block + order[k], table + 3 * (k - 1)
                if may_end and k > known and _decide(data, coder, context):
                    break
                may_end = True
                if refines and blocks[place]:
                    change = bit if blocks[place] > 0 else -bit
                    blocks[place] += change * _decide(data, coder, context + 2)
                elif _decide(data, coder, context + 1):
                    sign, size = _decide(data, coder, even), 0
                    if not refines and _decide(data, coder, context + 2):
                        size = top = 1 + _decide(data, coder, context + 2)
                        if top == 2:
                            is_low = k <= tables[2 * component + 1, 1]
                            size = _magnitude(data, coder, table + (189 if is_low else 217), top)
                    if size >= _TOO_LARGE:
                        return unit, coder[_POSITION]
                    blocks[place] = (size + 1) * (1 - 2 * sign) << low
                else:
                    may_end = False
                k += 1
            if not may_end or coder[_POSITION] > limit:
                return unit, coder[_POSITION]
    return stop, coder[_POSITION]
