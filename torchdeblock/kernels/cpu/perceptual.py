"""The loop of SSIMULACRA 2's errors. Each inner loop runs along a row, so that it is vectorized."""

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.cpu.compiling import compiled
from torchdeblock.kernels.cpu.runtime import BAND

# Known when the loop is compiled, so that the taps are unrolled.
_RADIUS = 5
_TAPS = 2 * _RADIUS + 1


@compiled
def add_errors(
    bands: ndarray,
    first: ndarray,
    second: ndarray,
    start: int,
    taps: ndarray,
    stabilizer: float,
    sums: ndarray,
) -> None:
    height, width = first.shape[1:]
    zero, half, two, least = np.float32(0), np.float32(0.5), np.float32(2), np.float32(stabilizer)
    # Sum, difference and their squares: of a row, of the last rows blurred across, and blurred.
    row = np.zeros((4, width + 2 * _RADIUS), np.float32)
    across, means = np.zeros((4, _TAPS, width), np.float32), np.zeros((4, width), np.float32)
    errors = np.zeros((2, width), np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], start + bands[band, 1], start + bands[band, 2]
        result = sums[n, bands[band, 1] // BAND]
        for y in range(top - _RADIUS, bottom + _RADIUS):
            mirrored = min(max(y, -1 - y), 2 * height - 1 - y)
            a, b = first[n, mirrored], second[n, mirrored]
            for x in range(width):
                row[0, x + _RADIUS], row[1, x + _RADIUS] = a[x] + b[x], a[x] - b[x]
            for x in range(width + 2 * _RADIUS):
                row[2, x], row[3, x] = row[0, x] * row[0, x], row[1, x] * row[1, x]
            for moment in range(4):
                source, target = row[moment], across[moment, (y + _TAPS) % _TAPS]
                for x in range(width):
                    blurred = zero
                    for tap in range(_TAPS):
                        blurred += taps[tap] * source[x + tap]
                    target[x] = blurred
            if y < top + _RADIUS:
                continue
            means[:] = 0
            for moment in range(4):
                for tap in range(_TAPS):
                    source, weight = across[moment, (y + 1 + tap + _TAPS) % _TAPS], taps[tap]
                    for x in range(width):
                        means[moment, x] += weight * source[x]
            a, b = first[n, y - _RADIUS], second[n, y - _RADIUS]
            for x in range(width):
                shift = means[1, x] * means[1, x]
                error = max(means[3, x] - shift, zero)
                masking = (means[2, x] - means[0, x] * means[0, x] + error) * half + least
                errors[0, x] = (error + shift * (masking - error)) / masking
            for x in range(width):
                detail, change = a[x] + b[x] - means[0, x], a[x] - b[x] - means[1, x]
                before = abs(detail - change)
                errors[1, x] = (abs(detail + change) - before) / (two + before)
            for kind in range(3):
                source, sign = errors[min(kind, 1)], np.float32(-1 if kind == 2 else 1)
                plain, fourth = result[kind], result[kind + 3]
                for x in range(width):
                    value = sign * source[x]
                    value = zero if value < 0 else value
                    plain[x] += value
                    fourth[x] += (value * value) * (value * value)
