"""The loop of the trellis. Its nodes are the coefficients that do not round to zero."""

import math

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.cpu.compiling import compiled


@compiled
def choose(
    bands: ndarray,
    blocks: ndarray,
    weights: ndarray,
    zigzag: ndarray,
    bits: ndarray,
    end_bits: float,
    result: ndarray,
) -> None:
    place, before, level = np.zeros(64, np.int64), np.zeros(64, np.int64), np.zeros(64, np.int64)
    cost = np.zeros(64)
    for band in range(len(bands)):
        for row in range(bands[band, 1], bands[band, 2]):
            for column in range(blocks.shape[1]):
                block, nodes = blocks[row, column], 1
                last, lowest = 0, end_bits
                for at in range(1, 64):
                    value = abs(block[zigzag[at]])
                    if value < 0.5:
                        continue
                    nearest = int(value + 0.5)
                    place[nodes], cost[nodes] = at, np.inf
                    for index in range(nearest, max(nearest - 2, 0), -1):
                        error = weights[row, column, zigzag[at]] * index * (index - 2 * value)
                        size = math.frexp(index)[1]
                        for origin in range(nodes):
                            total = cost[origin] + bits[at - place[origin] - 1, size] + error
                            if total < cost[nodes]:
                                cost[nodes], before[nodes], level[nodes] = total, origin, index
                    if cost[nodes] + end_bits * (at < 63) < lowest:
                        last, lowest = nodes, cost[nodes] + end_bits * (at < 63)
                    nodes += 1
                result[row, column, 0] = math.copysign(int(abs(block[0]) + 0.5), block[0])
                while last:
                    at = zigzag[place[last]]
                    result[row, column, at] = math.copysign(level[last], block[at])
                    last = before[last]
