"""The all-phase DCT filter (Malhotra)."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchdeblock.core.precision import exact_product
from torchdeblock.core.tensors import Constant
from torchdeblock.filters.lowpass import smoothing_change
from torchdeblock.filters.luo_ward import LuoWard
from torchdeblock.layer.full_chroma import treated_as
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import Setting

_N = 4


def _all_phase_matrix() -> np.ndarray:
    m, n = np.mgrid[:_N, 1:_N]
    angle = n * np.pi / _N
    rest = (_N - m) * np.cos(m * angle) - np.sin(m * angle) / np.sin(angle)
    return np.hstack([_N - m[:, :1], rest]) / _N**2


_K = Constant(_all_phase_matrix())


def all_phase_quadrant(response: Tensor) -> Tensor:
    """One quadrant, from the centre on, of the 7×7 kernel with this 4×4 frequency response."""
    return exact_product(exact_product(_K.like(response), response), _K.like(response).T)


class APDCT(LuoWard):
    """A 7×7 all-phase low-pass, then :class:`LuoWard`.

    ``response`` starts with ones in its top-left 2×2, and ``smoothing`` scales the low-pass's
    change. It takes the arguments of ``LuoWard``, such as ``edges``.
    """

    def __init__(self, *, smoothing: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.response = Setting(np.pad(np.ones((2, 2)), (0, 2)), signed=True, by_table=False)
        self.smoothing = Setting(1.0, explicit=smoothing, signed=True)

    @property
    def reach(self) -> int:
        return super().reach + _N

    def filter_plane(self, plane: Plane) -> Tensor:
        plane = treated_as(plane, self.full_chroma)
        quadrant = all_phase_quadrant(self.response.shared(plane))
        change = self.smoothing(plane) * smoothing_change(plane.pixels - plane.middle, quadrant)
        return super().filter_plane(replace(plane, pixels=plane.pixels + change))
