"""Projection onto convex sets."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.filters.lowpass import LowPass
from torchdeblock.layer.filter import check_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.projection import IntervalProjection, project


class POCS(LowPass):
    """Alternate :class:`LowPass` with clipping each DCT coefficient into its quantization interval.

    Args:
        iterations: how many times to do both.
    """

    reads_table = True

    def __init__(self, *, iterations: int = 3, **options: Any) -> None:
        super().__init__(**options)
        check_whole("iterations", iterations, 1, 100)
        self.iterations = iterations
        self.cell = IntervalProjection()

    @property
    def reach(self) -> int:
        return BLOCK * (self.iterations + 1)

    def filter_plane(self, plane: Plane) -> Tensor:
        intervals = self.cell.intervals(plane)
        for _ in range(self.iterations):
            smooth = super().filter_plane(plane) - plane.middle
            plane = replace(plane, pixels=project(smooth, *intervals) + plane.middle)
        return plane.pixels
