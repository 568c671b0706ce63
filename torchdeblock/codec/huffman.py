"""JPEG's Huffman tables. A table is given by the code length of each of the 256 symbols."""

import heapq

import numpy as np

MAX_LENGTH = 16
SYMBOLS = 256
END_OF_BLOCK, SIXTEEN_ZEROS = 0x00, 0xF0


def _table(by_length: dict[int, str], rest_at_16: bool = False) -> np.ndarray:
    lengths = np.zeros(SYMBOLS, dtype=np.int64)
    if rest_at_16:
        lengths.reshape(16, 16)[:, 1:11] = MAX_LENGTH
    for length, symbols in by_length.items():
        lengths[list(bytes.fromhex(symbols))] = length
    return lengths


#: ITU-T T.81, tables K.3 to K.6, in the order luma DC, luma AC, chroma DC, chroma AC.
STANDARD = np.stack(
    [
        _table({2: "00", 3: "0102030405", **{n - 2: f"{n:02x}" for n in range(6, 12)}}),
        _table(
            {2: "0102", 3: "03", 4: "000411", 5: "051221", 6: "3141", 7: "06135161", 8: "072271"}
            | {9: "14328191a1", 10: "082342b1c1", 11: "1552d1f0", 12: "24336272", 15: "82"},
            rest_at_16=True,
        ),
        _table({2: "000102", **{n: f"{n:02x}" for n in range(3, 12)}}),
        _table(
            {2: "0001", 3: "02", 4: "0311", 5: "04052131", 6: "06124151", 7: "076171"}
            | {8: "13223281", 9: "08144291a1b1c1", 10: "09233352f0", 11: "156272d1"}
            | {12: "0a162434", 14: "e1", 15: "25f1"},
            rest_at_16=True,
        ),
    ]
)


def optimal_lengths(counts: np.ndarray) -> np.ndarray:
    """The table for these symbol counts, by the procedure of T.81 K.2."""
    used = np.flatnonzero(counts)
    # A spare symbol takes the code of all ones, which JPEG reserves.
    heap = [(1, -SYMBOLS, [SYMBOLS]), *((int(counts[s]), -int(s), [int(s)]) for s in used)]
    heapq.heapify(heap)
    depths = np.zeros(SYMBOLS + 1, dtype=np.int64)
    while len(heap) > 1:
        first, second = heapq.heappop(heap), heapq.heappop(heap)
        depths[first[2] + second[2]] += 1
        heapq.heappush(heap, (first[0] + second[0], first[1], first[2] + second[2]))
    per_length = np.bincount(depths[depths > 0], minlength=MAX_LENGTH + 1)
    for length in range(len(per_length) - 1, MAX_LENGTH, -1):
        while per_length[length]:
            shorter = np.flatnonzero(per_length[: length - 1])[-1]
            per_length[length] -= 2
            per_length[length - 1] += 1
            per_length[shorter + 1] += 2
            per_length[shorter] -= 1
    lengths = np.zeros(SYMBOLS, dtype=np.int64)
    in_order = used[np.argsort(depths[used], kind="stable")]
    lengths[in_order] = np.repeat(np.arange(len(per_length)), per_length)[: len(used)]
    return lengths


def symbols_in_order(lengths: np.ndarray) -> np.ndarray:
    """The used symbols, from the shortest code to the longest."""
    used = np.flatnonzero(lengths)
    return used[np.argsort(lengths[used], kind="stable")]


def codes(lengths: np.ndarray) -> np.ndarray:
    """The canonical code of each symbol."""
    order = symbols_in_order(lengths)
    shares = 1 << (MAX_LENGTH - lengths[order])
    result = np.zeros(SYMBOLS, dtype=np.int64)
    result[order] = (np.cumsum(shares) - shares) // shares
    return result
