"""Choosing indices for rate and distortion together, by dynamic programming along the zigzag."""

import numpy as np
import torch

from torchdeblock import kernels
from torchdeblock.codec import huffman
from torchdeblock.codec.tables import ZIGZAG
from torchdeblock.kernels import trellis as kernel

_BLOCKS_AT_ONCE = 16384
# What a symbol is taken to cost if the table lacks it.
_UNSEEN_LENGTH = 14


def optimal_indices(scaled: np.ndarray, weights: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The indices that minimize ``Σ weights·(scaled − indices)² + bits`` in each block.

    An AC index is the rounded value, the next one toward zero, or zero. DC is rounded.

    Args:
        scaled: coefficients over their steps, ``(..., 8, 8)``.
        weights: bits that a unit of squared error is worth; it broadcasts against ``scaled``.
        lengths: the AC Huffman table.
    """
    bits, end_bits = _symbol_bits(lengths)
    if kernels.usable(torch.from_numpy(scaled)):
        return kernel.optimal_indices(scaled, weights, ZIGZAG, bits, end_bits)
    blocks, weights = scaled.reshape(-1, 64), np.broadcast_to(weights, scaled.shape).reshape(-1, 64)
    result = np.empty(blocks.shape, dtype=np.int16)
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        part = slice(start, start + _BLOCKS_AT_ONCE)
        values, worth = (array[part].take(ZIGZAG, axis=1) for array in (blocks, weights))
        chosen = _search(np.abs(values), worth, bits, end_bits)
        result[part] = np.copysign(chosen, values).take(np.argsort(ZIGZAG), axis=1)
    return result.reshape(scaled.shape)


def _symbol_bits(lengths: np.ndarray) -> tuple[np.ndarray, float]:
    """What an index costs by the run of zeros before it and its size, and the end of a block."""
    lengths = np.where(lengths > 0, lengths, _UNSEEN_LENGTH)
    run, size = np.ogrid[:64, :16]
    bits = lengths[run % 16 * 16 + size] + run // 16 * lengths[huffman.SIXTEEN_ZEROS] + size
    return bits.astype(np.float32), float(lengths[huffman.END_OF_BLOCK])


def _search(size: np.ndarray, weights: np.ndarray, bits: np.ndarray, end_bits: float) -> np.ndarray:
    """Only a coefficient that does not round to zero can stay, so those are the trellis's nodes.

    Blocks are sorted by how many they have; at node k, the blocks that have one come first.
    """
    result = np.zeros_like(size)
    result[:, 0] = np.floor(size[:, 0] + 0.5)
    candidate = size[:, 1:] >= 0.5
    counts = candidate.sum(1)
    order = np.argsort(-counts, kind="stable")
    counts = counts[order]
    row, column = candidate[order].nonzero()
    shape = (counts[0] + 1, len(size))
    place, cost = np.zeros(shape, dtype=np.int16), np.full(shape, np.inf, dtype=np.float32)
    place[np.arange(len(row)) - (np.cumsum(counts) - counts)[row] + 1, row] = column + 1
    before, level = np.zeros_like(place), np.zeros_like(cost)
    cost[0] = 0
    for node in range(1, len(place)):
        active = np.arange(np.count_nonzero(counts >= node))
        live = slice(len(active))
        value, weight = (array[order[live], place[node, live]] for array in (size, weights))
        runs = (place[node, live] - place[:node, live] - 1) * 16
        nearest = np.floor(value + 0.5)
        for index in (nearest, np.maximum(nearest - 1, 1)):
            paths = cost[:node, live] + bits.take(runs + np.frexp(index)[1].astype(np.int16))
            origin = paths.argmin(0)
            total = paths[origin, active] + weight * index * (index - 2 * value)
            better = np.flatnonzero(total < cost[node, live])
            cost[node, better], before[node, better] = total[better], origin[better]
            level[node, better] = index[better]
    blocks = np.arange(len(size))
    nodes = (cost + np.float32(end_bits) * (place < 63)).argmin(0)
    while (kept := nodes > 0).any():
        blocks, nodes = blocks[kept], nodes[kept]
        result[order[blocks], place[nodes, blocks]] = level[nodes, blocks]
        nodes = before[nodes, blocks]
    return result
