"""Finding the pictures on a page: rectangles that are bounded by blank lines on all sides."""

from typing import NamedTuple

import numpy as np

_SEED, _SMALLEST, _MOST = 32, 40, 256
_LARGEST_PAGE = 50_000_000
# In gray levels: the slope of a page's gradient, and a change from one line to the next that no
# picture's own flat blocks make.
_SMOOTH, _JUMP = 1, 12
_LINES = 64
_FRAMED = 0.6


class Box(NamedTuple):
    top: int
    left: int
    bottom: int
    right: int

    @property
    def area(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def __str__(self) -> str:
        return f"{self.shape[1]}x{self.shape[0]} at x {self.left}, y {self.top}"

    def meets(self, other: "Box") -> bool:
        pairs = zip(self.area, other.area, strict=True)
        return all(a.start < b.stop and b.start < a.stop for a, b in pairs)


def find_boxes(page: np.ndarray) -> list[Box]:
    """The pictures on uint8 ``(C, H, W)``, which do not overlap; none if it is one picture."""
    height, width = page.shape[1:]
    if min(height, width) < _SMALLEST or height * width > _LARGEST_PAGE:
        return []
    boxes: list[Box] = []
    seeds = _seeds(page[len(page) // 2])
    while seeds.any() and len(boxes) < _MOST:
        row, column = (_SEED * int(n) for n in np.unravel_index(seeds.argmax(), seeds.shape))
        box = _grown(page, Box(row, column, row + _SEED, column + _SEED))
        while met := [other for other in boxes if other.meets(box)]:
            boxes = [other for other in boxes if other not in met]
            tops, lefts, bottoms, rights = zip(box, *met, strict=True)
            box = _grown(page, Box(min(tops), min(lefts), max(bottoms), max(rights)))
        if box.shape == (height, width):
            return []
        seeds[*(slice(span.start // _SEED, -(-span.stop // _SEED)) for span in box.area)] = False
        if min(box.shape) >= _SMALLEST:
            boxes.append(box)
    return sorted(boxes)


def is_framed(page: np.ndarray, box: Box) -> bool:
    """Whether the box ends in straight edges, unlike an object before a plain background."""
    edges = [
        np.abs(view[:, edge, along].astype(int) - view[:, edge - 1, along]).max(0) > _SMOOTH
        for view, across, along in ((page, *box.area), (page.swapaxes(1, 2), *box.area[::-1]))
        for edge in (across.start, across.stop)
        if 0 < edge < view.shape[1]
    ]
    return bool(np.concatenate(edges).mean() > _FRAMED)


def page_inside(page: np.ndarray, box: Box) -> np.ndarray:
    """Where the page shows inside the box, as it does beside round corners."""
    inside, found = page[:, *box.area], np.zeros(box.shape, bool)
    for y, outer_y in ((0, box.top - 1), (-1, box.bottom)):
        for x in (0, -1):
            if not 0 <= outer_y < page.shape[1] or found[y, x]:
                continue
            colour = page[:, outer_y, box.area[1]][:, x]
            if (inside[:, y, x] == colour).all():
                from scipy import ndimage  # Slow to import.

                patches = ndimage.label((inside == colour[:, None, None]).all(0))[0]
                found |= patches == patches[y, x]
    return found


def _seeds(plane: np.ndarray) -> np.ndarray:
    """The squares without one blank row or column, which a line of text would have beside it."""
    rows, columns = (side // _SEED for side in plane.shape)
    squares = plane[: rows * _SEED, : columns * _SEED].reshape(rows, _SEED, columns, _SEED)
    # In uint8, adding _SMOOTH wraps small changes of either sign to small numbers.
    across, down = (np.diff(squares, axis=axis) + _SMOOTH > 2 * _SMOOTH for axis in (3, 1))
    return np.asarray(np.all(across.any(3), 1) & np.all(down.any(1), 2))


def _grown(page: np.ndarray, box: Box) -> Box:
    height, width = page.shape[1:]
    turned = page.swapaxes(1, 2)
    while True:
        top, left, bottom, right = box
        bottom = _first_blank(page, bottom, left, right)
        top = height - _first_blank(page[:, ::-1], height - top, left, right)
        right = _first_blank(turned, right, top, bottom)
        left = width - _first_blank(turned[:, ::-1], width - left, top, bottom)
        if box == (box := Box(top, left, bottom, right)):
            return box


def _first_blank(page: np.ndarray, start: int, left: int, right: int) -> int:
    """The first row from ``start`` that is page between the columns, or else the height.

    A picture's own flat rows differ from the page at their ends, and little from the row before.
    """
    before, after = min(left, 1), min(page.shape[2] - right, 1)
    for top in range(start, page.shape[1], _LINES):
        rows = page[:, top - 1 : top + _LINES, left - before : right + after].astype(np.int16)
        rough = np.abs(np.diff(rows[:, 1:])).max(0) > _SMOOTH
        smooth = ~rough[:, before : rough.shape[1] - after].any(1)
        if not smooth.any():
            continue
        jumps = np.abs(np.diff(rows, axis=1)).max(0).mean(1) > _JUMP
        if (blank := smooth & (jumps | ~rough.any(1))).any():
            return top + int(blank.argmax())
    return page.shape[1]
