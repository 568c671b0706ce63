"""Loops of one diffusion step, on planes with a margin of two pixels."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import FLAT_GRADIENT, GAUSSIAN_SIDE, LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.runtime import BAND, add_row, exp2
from torchdeblock.kernels.cpu.simd import load_row, row_of, store_row, total

_LOG2_E = math.log2(math.e)
_SIDE, _MIDDLE = GAUSSIAN_SIDE, 1 - 2 * GAUSSIAN_SIDE


@inline
def _slope(u: ndarray, n: int, y: int, x: int, dy: int, dx: int) -> Any:
    """The central difference along (dy, dx), after smoothing along it."""
    near = load_row(u, n, y + dy, x + dx) - load_row(u, n, y - dy, x - dx)
    far = load_row(u, n, y + 2 * dy, x + 2 * dx) - load_row(u, n, y - 2 * dy, x - 2 * dx)
    return near * (_MIDDLE / 2) + far * (_SIDE / 2)


@inline
def _gradient(u: ndarray, n: int, y: int, x: int, dy: int, dx: int) -> Any:
    """:func:`_slope`, also smoothed across its direction."""
    beside = _slope(u, n, y - dx, x - dy, dy, dx) + _slope(u, n, y + dx, x + dy, dy, dx)
    return _slope(u, n, y, x, dy, dx) * _MIDDLE + beside * _SIDE


@inline
def _second(u: ndarray, n: int, y: int, x: int, dy: int, dx: int) -> Any:
    ends = load_row(u, n, y - dy, x - dx) + load_row(u, n, y + dy, x + dx)
    return ends - load_row(u, n, y, x) * 2.0


@inline
def _mixed(u: ndarray, n: int, y: int, x: int) -> Any:
    below = load_row(u, n, y + 1, x + 1) - load_row(u, n, y + 1, x - 1)
    above = load_row(u, n, y - 1, x + 1) - load_row(u, n, y - 1, x - 1)
    return (below - above) * 0.25


@inline
def _derivatives(u: ndarray, n: int, y: int, x: int) -> tuple[Any, Any, Any, Any, Any]:
    gx, gy = _gradient(u, n, y, x, 0, 1), _gradient(u, n, y, x, 1, 0)
    return gx, gy, _second(u, n, y, x, 0, 1), _second(u, n, y, x, 1, 0), _mixed(u, n, y, x)


@compiled
def forward(bands: ndarray, u: ndarray, settings: ndarray, result: ndarray) -> None:
    """``settings`` holds each image's time step, α and 1/K. ``result`` has a margin too."""
    for band in range(len(bands)):
        n = bands[band, 0]
        time, alpha, stopping = settings[n, 0], settings[n, 1], settings[n, 2]
        for y in range(bands[band, 1] + 2, bands[band, 2] + 2):
            for x in range(2, u.shape[2] - 2, LANES):
                gx, gy, uxx, uyy, uxy = _derivatives(u, n, y, x)
                g2 = gx * gx + gy * gy
                along = (uxx * gy * gy - uxy * gx * gy * 2.0 + uyy * gx * gx) / (g2 + FLAT_GRADIENT)
                flow = (uxx + uyy) * alpha + along * (1 - 2 * alpha)
                rate = exp2(g2 * (stopping * -_LOG2_E)) * (2 * time)
                store_row(result, n, y, x, load_row(u, n, y, x) + rate * flow)


@compiled
def backward(
    bands: ndarray,
    grad: ndarray,
    u: ndarray,
    settings: ndarray,
    grad_u: ndarray,
    grad_settings: ndarray,
) -> None:
    # The gradients of a band's five derivatives, inside a margin of four zeros.
    by = np.zeros((5, BAND + 8, u.shape[2] + 4), dtype=np.float32)
    line = np.empty((1, 1, u.shape[2]), dtype=np.float32)
    for band in range(len(bands)):
        n, top, bottom = bands[band, 0], bands[band, 1], bands[band, 2]
        time, alpha, stopping = settings[n, 0], settings[n, 1], settings[n, 2]
        by_time, by_alpha, by_stopping = row_of(0.0), row_of(0.0), row_of(0.0)
        for y in range(top + 2, bottom + 2):
            for x in range(2, u.shape[2] - 2, LANES):
                gx, gy, uxx, uyy, uxy = _derivatives(u, n, y, x)
                g2 = gx * gx + gy * gy
                reciprocal = 1.0 / (g2 + FLAT_GRADIENT)
                along = (uxx * gy * gy - uxy * gx * gy * 2.0 + uyy * gx * gx) * reciprocal
                flow = (uxx + uyy) * alpha + along * (1 - 2 * alpha)
                incoming = load_row(grad, n, y, x)
                weighted = incoming * exp2(g2 * (stopping * -_LOG2_E)) * 2.0
                by_flow = weighted * time
                by_time += weighted * flow
                by_alpha += by_flow * (uxx + uyy - along * 2.0)
                by_stopping -= by_flow * flow * g2
                by_top = by_flow * reciprocal * (1 - 2 * alpha)
                by_g2 = by_flow * flow * -stopping - by_top * along
                by_gx = (by_top * (uyy * gx - uxy * gy) + by_g2 * gx) * 2.0
                by_gy = (by_top * (uxx * gy - uxy * gx) + by_g2 * gy) * 2.0
                row = y - top + 2
                store_row(by, 0, row, x + 2, by_gx)
                store_row(by, 1, row, x + 2, by_gy)
                store_row(by, 2, row, x + 2, by_flow * alpha + by_top * gy * gy)
                store_row(by, 3, row, x + 2, by_flow * alpha + by_top * gx * gx)
                store_row(by, 4, row, x + 2, by_top * gx * gy * -2.0)
                add_row(grad_u, n, y, x, incoming)
        # Each derivative is its own adjoint, but for the sign of the first-order ones.
        by[:, bottom - top + 4 :] = 0
        for row in range(2, bottom - top + 6):
            for start in range(2, u.shape[2] + 2, LANES):
                x = min(start, u.shape[2] + 2 - LANES)
                spread = _second(by, 2, row, x, 0, 1) + _second(by, 3, row, x, 1, 0)
                spread += _mixed(by, 4, row, x) - _gradient(by, 0, row, x, 0, 1)
                store_row(line, 0, 0, x - 2, spread - _gradient(by, 1, row, x, 1, 0))
            target = grad_u[n, top + row - 2]
            for x in range(len(target)):
                target[x] += line[0, 0, x]
        sums = grad_settings[n, top // BAND]
        sums[0], sums[1], sums[2] = total(by_time), total(by_alpha), total(by_stopping)
