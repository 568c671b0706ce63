"""The block Wiener filter on shifted grids (Ota, Yoshida and Ikehara)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.dct import AC, BLOCK, block_dct, block_idct, from_blocks, to_blocks
from torchdeblock.core.recording import at_once, recomputed
from torchdeblock.core.surrogates import soft_staircase, with_gradient_of
from torchdeblock.core.tensors import pad_mirrored, stacked
from torchdeblock.kernels.constants import TIE_BREAK, WIENER_FLOOR
from torchdeblock.kernels.gpu.trials import Draw
from torchdeblock.kernels.wiener import requantize_grids, shrink_grids
from torchdeblock.layer.filter import Filter, check_choice, check_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import Setting

# All 64 shifts, in an order whose first 8, 16 and 32 are each evenly spread.
_BIT_REVERSED = (0, 4, 2, 6, 1, 5, 3, 7)
_OFFSETS = [(y, (3 * y + turn) % BLOCK) for turn in _BIT_REVERSED for y in _BIT_REVERSED]


def requantized_mean(planes: Tensor, steps: Tensor, grids: int) -> Tensor:
    """Stage 1: the mean over the grids of ``(N, 1, H, W)`` quantized with ``steps (N, 8, 8)``."""
    padded = pad_mirrored(planes, BLOCK, BLOCK)
    if kernels.usable(planes, steps, trial=_trial):
        return _inside(requantize_grids(padded.squeeze(1), steps, _flat(grids))[:, None]) / grids

    def requantize(steps: Tensor, view: Tensor) -> list[Tensor]:
        coefficients, step = block_dct(view), steps[:, None, None, None]
        exact = coefficients.detach()
        nearest = ((exact.abs() + TIE_BREAK) / step.detach() + 0.5).floor() * exact.sign()
        indices = with_gradient_of(nearest, soft_staircase(coefficients / step, nearest))
        return [block_idct(indices * step)]

    return _sum_over_grids(requantize, [steps], [padded], grids)[0] / grids


def wiener_mean(
    source: Tensor, pilot: Tensor, error: Tensor, slope: Tensor, floor: Tensor, grids: int
) -> Tensor:
    """Stage 2: shrink the coefficients of ``source`` on each grid, and average by 1/ΣW².

    With C the pilot's coefficients and ``σ = slope · (the block's sum of error) + floor``, the gain
    is ``W = C² / (C² + σ²)``. ``slope`` and ``floor`` are ``(N, 8, 8)``.
    """
    padded = [pad_mirrored(planes, BLOCK, BLOCK) for planes in (source, pilot, error)]
    if kernels.usable(source, slope, floor, trial=_trial):
        sums = shrink_grids(*(p.squeeze(1) for p in padded), slope, floor, _flat(grids))
        return (_inside(sums[0]) / _inside(sums[1]))[:, None]

    def shrink(slope: Tensor, floor: Tensor, *views: Tensor) -> list[Tensor]:
        error_sum = to_blocks(views[2]).sum((-2, -1), keepdim=True)
        sigma = slope[:, None, None, None] * error_sum + floor[:, None, None, None]
        signal = block_dct(views[1]) ** 2 + WIENER_FLOOR
        gain = signal / (signal + sigma**2)
        weight = 1 / (gain**2).sum((-2, -1), keepdim=True)
        return [
            block_idct(weight * gain * block_dct(views[0])),
            from_blocks(weight.expand_as(gain)),
        ]

    weighted, weights = _sum_over_grids(shrink, [slope, floor], padded, grids)
    return weighted / weights


def _sum_over_grids(
    function: Callable[..., list[Tensor]], tables: list[Tensor], padded: list[Tensor], grids: int
) -> list[Tensor]:
    """Apply ``function`` to the tables and the planes as each grid sees them, and add up."""

    def on_grids(offsets: list[tuple[int, int]], *inputs: Tensor) -> list[Tensor]:
        views = [
            stacked([_shifted(planes, y, x) for y, x in offsets])
            for planes in inputs[len(tables) :]
        ]
        sums = []
        for result in function(*inputs[: len(tables)], *views):
            placed = zip(result.unbind(), offsets, strict=True)
            insides = [_shifted(one, BLOCK - y, BLOCK - x) for one, (y, x) in placed]
            sums.append(stacked(insides).sum(0))
        return sums

    count = at_once(grids, padded[0], traced=8)
    if count == grids:
        return on_grids(_OFFSETS[:grids], *tables, *padded)
    sums = recomputed(on_grids, _OFFSETS[:count], *tables, *padded)
    for first in range(count, grids, count):
        parts = recomputed(on_grids, _OFFSETS[first : min(first + count, grids)], *tables, *padded)
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
    return sums


def _shifted(planes: Tensor, top: int, left: int) -> Tensor:
    """The part that starts at a place in the first block, and is one block smaller each way."""
    return planes[..., top : top - BLOCK or None, left : left - BLOCK or None]


def _trial(draw: Draw) -> list[Tensor]:
    source, pilot, error = (draw((2, 1, 8, 16), low, 30) for low in (-30, -30, 0))
    steps, slope, floor = (draw((2, BLOCK, BLOCK), low, 2 * low) for low in (10, 0.01, 1))
    return [requantized_mean(source, steps, 3), wiener_mean(source, pilot, error, slope, floor, 3)]


def _inside(padded: Tensor) -> Tensor:
    return padded[..., BLOCK:-BLOCK, BLOCK:-BLOCK]


def _flat(grids: int) -> list[int]:
    return [shift for offset in _OFFSETS[:grids] for shift in offset]


class BlockWiener(Filter):
    """A Wiener filter on shifted block grids, steered by a pilot that is quantized on each grid.

    ``step`` scales the table for the pilot, ``kappa`` is σ's slope, and ``floor`` is σ's floor in
    eighths of a step. Each has a ``…_shape`` with one factor for each frequency.

    Args:
        grids: how many shifted grids, up to 64.
        stages: 1 gives the pilot alone.
        apply_to: the gain applies to the ``"decoded"`` coefficients, or as printed to the
            ``"pilot"``'s. It sets the start of the learnable ``pilot_share``.
        kappa: an explicit value. The paper prints 1, which is far worse than no filter.
    """

    reads_table = True
    batches = True

    def __init__(
        self,
        *,
        grids: int = 32,
        stages: int = 2,
        apply_to: str = "decoded",
        step: float | None = None,
        kappa: float | None = None,
        floor: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_whole("grids", grids, 1, len(_OFFSETS))
        check_whole("stages", stages, 1, 2)
        check_choice("apply_to", apply_to, ("decoded", "pilot"))
        self.grids, self.stages, self._apply_to = grids, stages, apply_to
        ones = np.ones((BLOCK, BLOCK))
        self.step = Setting(1.0, explicit=step, unit="× table")
        self.step_shape = Setting(ones, by_table=False)
        if stages == 2:
            self.kappa = Setting(1 / 32, explicit=kappa)
            self.kappa_shape = Setting(ones, by_table=False)
            self.floor = Setting(0.0, explicit=floor, signed=True, unit="eighths of a step")
            self.floor_shape = Setting(ones, by_table=False)
            self.pilot_share = Setting(float(apply_to == "pilot"), signed=True)

    @property
    def apply_to(self) -> str:
        """It only sets the start of ``pilot_share``, so it cannot be assigned."""
        return self._apply_to

    def filter_plane(self, plane: Plane) -> Tensor:
        def by_frequency(scale: Setting, shape: Setting) -> Tensor:
            return scale(plane).squeeze(1) * shape(plane).flatten(0, 3)

        decoded, table = plane.pixels - plane.middle, plane.steps.flatten(0, 3)
        steps = F.threshold(table * by_frequency(self.step, self.step_shape), 1e-2, 1e-2)
        pilot = requantized_mean(decoded, steps, self.grids)
        if self.stages == 1:
            return pilot + plane.middle
        slope = by_frequency(self.kappa, self.kappa_shape) * AC.like(table)
        floor = by_frequency(self.floor, self.floor_shape) * (AC.like(table) * table / 8)
        change = pilot - decoded
        source = decoded + self.pilot_share(plane) * change
        return wiener_mean(source, pilot, change.abs(), slope, floor, self.grids) + plane.middle
