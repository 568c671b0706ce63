"""Luo and Ward's DCT-domain filter."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK, block_dct
from torchdeblock.core.precision import exact_product
from torchdeblock.core.surrogates import below
from torchdeblock.core.tensors import Constant
from torchdeblock.layer.filter import Filter, check_choice
from torchdeblock.layer.full_chroma import FULL_CHROMA, treated_as
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import LEVELS, Setting
from torchdeblock.layer.straddling import change_straddling

# Spreads values for the frequencies 0, 1, 3, 5 and 7 over a row of coefficients.
_TO_ROW = Constant(np.eye(BLOCK)[[0, 1, 3, 5, 7]])


class LuoWard(Filter):
    """Where two blocks are alike, mix their coefficients into the block that straddles them.

    With Fa, Fb and Fc the DCTs of the left, the right and the straddling block:
    ``Fc(0, v) ← a·Fc(0, v) + b·(Fa(0, v) + Fb(0, v))`` for v = 0, 1, 3, 5 and 7, if
    ``|Fa(0,0) − Fb(0,0)| < dc_limit``, ``|Fa(0,1) − Fb(0,1)| < ac_limit`` and
    ``|Fc(3,3)| < texture_limit``. For v = 0, a is 1 − 2b, so that tuning keeps the brightness.
    ``blend`` scales the change.

    Args:
        edges: which block edges to treat: ``"both"``, ``"vertical"`` or ``"horizontal"``. The
            printed figures are nearer to those of one kind.
        full_chroma: whose values chroma takes at 4:4:4: ``"chroma"`` or ``"luma"``.
    """

    def __init__(
        self,
        *,
        dc_limit: float | None = None,
        ac_limit: float | None = None,
        texture_limit: float | None = None,
        blend: float | None = None,
        edges: str = "both",
        full_chroma: str = "chroma",
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_choice("full_chroma", full_chroma, FULL_CHROMA)
        self.full_chroma = full_chroma
        check_choice("edges", edges, ("both", "vertical", "horizontal"))
        self.edges = edges
        self.dc_limit = Setting(350.0, explicit=dc_limit, unit=LEVELS)
        self.ac_limit = Setting(120.0, explicit=ac_limit, unit=LEVELS)
        self.texture_limit = Setting(60.0, explicit=texture_limit, unit=LEVELS)
        self.a = Setting([0.6, 0.5, 0.5, 0.5], signed=True, by_table=False)
        self.b = Setting([0.2, 0.2, 0.25, 0.25, 0.25], signed=True, by_table=False)
        self.blend = Setting(1.0, explicit=blend, signed=True)

    @property
    def reach(self) -> int:
        return 3 * BLOCK

    def filter_plane(self, plane: Plane) -> Tensor:
        plane = treated_as(plane, self.full_chroma)
        b, to_row = self.b(plane), _TO_ROW.like(plane.pixels)
        own_share = exact_product(torch.cat([-2 * b[..., :1], self.a(plane) - 1], dim=-1), to_row)
        limits = self.dc_limit(plane), self.ac_limit(plane), self.texture_limit(plane)

        def change(pixels: Tensor, straddling: Tensor) -> Tensor:
            first_rows = block_dct(pixels)[..., 0, :]
            left, right = first_rows[..., :-1, :], first_rows[..., 1:, :]
            difference = (left - right).abs()
            measures = difference[..., 0], difference[..., 1], straddling[..., 3, 3].abs()
            weight = self.blend(plane)
            for measure, limit in zip(measures, limits, strict=True):
                weight = weight * below(measure, limit, width=limit / 4)
            row = own_share * straddling[..., 0, :] + exact_product(b, to_row) * (left + right)
            return F.pad((weight[..., None] * row)[..., None, :], (0, 0, 0, BLOCK - 1))

        return change_straddling(plane.pixels, change, self.edges)
