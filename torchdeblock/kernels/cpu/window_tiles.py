"""The part of an image that one band of windows reads, copied with its mirrored border.

A *tile* is ``(channels, slices · rows, columns)``: the image's channels, and then the guide's. Its
rows have ``LANES`` columns on either side, so that a window's centres are aligned in memory.
Images are ``(N·C, D·H, W)``, and ``shape`` is as ``kernels.window.shape_of`` gives it.
"""

import numpy as np
from numpy import ndarray

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.cpu.compiling import compiled, inline
from torchdeblock.kernels.cpu.runtime import BAND
from torchdeblock.kernels.cpu.simd import load_row, load_within, store_row, store_within

Shape = tuple[int, ...]
#: An image, the ends of its slices, and the ends of their rows.
Part = tuple[int, int, int, int, int]

_FLOATS_IN_CACHE_LINE = 16


@compiled
def aligned_zeros(planes: int, height: int, width: int) -> ndarray:
    """Stores that straddle cache lines would cost more than the weights do."""
    size = planes * height * width
    room = np.zeros(size + _FLOATS_IN_CACHE_LINE, dtype=np.float32)
    start = -(np.intp(room.ctypes.data) // room.itemsize) % _FLOATS_IN_CACHE_LINE
    return room[start : start + size].reshape(planes, height, width)


@inline
def rows_in_a_slice(shape: Shape) -> int:
    return min(BAND, shape[3]) + 2 * shape[6]


@compiled
def new_tile(shape: Shape) -> ndarray:
    channels, guides, depth, _, width, slices, _, _ = shape
    thickest = min(max(2 * slices, 1), depth) + 2 * slices
    columns = -(-width // LANES) * LANES + 2 * LANES
    return aligned_zeros(channels + guides, thickest * rows_in_a_slice(shape), columns)


@inline
def part_of(bands: ndarray, band: int, slabs: ndarray) -> Part:
    slab = bands[band, 0]
    return slabs[slab, 0], slabs[slab, 1], slabs[slab, 2], bands[band, 1], bands[band, 2]


@inline
def line_of(shape: Shape, part: Part, z: int, y: int) -> int:
    """The tile's row that holds row ``y`` of slice ``z``."""
    return (z - part[1] + shape[5]) * rows_in_a_slice(shape) + y - part[3] + shape[6]


@inline
def _mirror(place: int, length: int) -> int:
    while length > 1 and not 0 <= place < length:
        place = -place if place < 0 else 2 * length - 2 - place
    return place if length > 1 else 0


@compiled
def fill(tile: ndarray, images: ndarray, guide: ndarray, shape: Shape, part: Part) -> None:
    """Copy a part and its margins into the tile."""
    channels, guides, depth, height, width, slices, rows, columns = shape
    n, front, back, top, bottom = part
    for c in range(channels + guides):
        source = images if c < channels else guide
        plane = n * channels + c if c < channels else n * guides + c - channels
        for z in range(front - slices, back + slices):
            for y in range(top - rows, bottom + rows):
                line = line_of(shape, part, z, y)
                row = _mirror(z, depth) * height + _mirror(y, height)
                for x in range(0, width, LANES):
                    store_row(tile, c, line, LANES + x, load_within(source, plane, row, x, width))
                for beyond in range(1, columns + 1):
                    for x in (-beyond, width - 1 + beyond):
                        tile[c, line, LANES + x] = source[plane, row, _mirror(x, width)]


@compiled
def drain(tile: ndarray, images: ndarray, guide: ndarray, shape: Shape, part: Part) -> None:
    """The adjoint of :func:`fill`: add the tile to where it was copied from, and clear it."""
    channels, guides, depth, height, width, slices, rows, columns = shape
    n, front, back, top, bottom = part
    for c in range(channels + guides):
        target = images if c < channels else guide
        plane = n * channels + c if c < channels else n * guides + c - channels
        for z in range(front - slices, back + slices):
            for y in range(top - rows, bottom + rows):
                line = line_of(shape, part, z, y)
                row = _mirror(z, depth) * height + _mirror(y, height)
                for x in range(0, width, LANES):
                    before = load_within(target, plane, row, x, width)
                    added = load_row(tile, c, line, LANES + x)
                    store_within(target, plane, row, x, width, before + added)
                for beyond in range(1, columns + 1):
                    for x in (-beyond, width - 1 + beyond):
                        target[plane, row, _mirror(x, width)] += tile[c, line, LANES + x]
    tile[:] = 0
