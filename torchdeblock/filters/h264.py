"""H.264's edge filter for intra pictures (ITU-T H.264, 8.7), as a post-filter."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdeblock.core.errors import UsageError
from torchdeblock.core.surrogates import below, floor_through, with_gradient_of
from torchdeblock.core.tensors import PEAK, Constant, fit_to, pad_to_multiple
from torchdeblock.layer.filter import Filter, check_choice
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import LEVELS, Setting

MAX_QP = 51

# Tables 8-16 and 8-17 from QP 16 on: α, β, and tc0 for boundary strength 3.
_FROM_16 = (
    "4 4 5 6 7 8 9 10 12 13 15 17 20 22 25 28 32 36 40 45 50 56 63 71 80 90 101 113 127 144 162 "
    "182 203 226 255 255",
    "2 2 2 3 3 3 3 4 4 4 6 6 7 7 8 8 9 9 10 10 11 11 12 12 13 13 14 14 15 15 16 16 17 17 18 18",
    "0 1 1 1 1 1 1 1 1 1 1 2 2 2 2 3 3 3 4 4 4 5 6 6 7 8 9 10 11 13 14 16 18 20 23 25",
)
LIMITS_BY_QP = [[0] * 16 + [int(word) for word in row.split()] for row in _FROM_16]
_LIMITS, _QPS = Constant(LIMITS_BY_QP), Constant(np.arange(MAX_QP + 1))

# The samples on one side of an edge, nearest first.
Side = list[Tensor]
Sides = tuple[Side, Side]


class Limits(NamedTuple):
    alpha: Tensor
    beta: Tensor
    tc0: Tensor


def limits_at(qp: Tensor) -> Limits:
    """The standard's limits at the nearest QP, with the gradient of a smooth curve through them."""
    distance = qp.clamp(0, MAX_QP)[..., None, None] - _QPS.like(qp)
    nearest = ((distance >= -0.5) & (distance < 0.5)).to(qp.dtype)
    weights = with_gradient_of(nearest, torch.softmax(-(distance**2) / 4, dim=-1))
    return Limits(*(weights * _LIMITS.like(qp)).sum(-1).unbind(-1))


def filter_normally(p: Side, q: Side, present: Tensor, limits: Limits, chroma: bool) -> Sides:
    """The three samples on each side of an edge of boundary strength 3, after filtering."""
    gap = q[0] - p[0]
    active = _is_artifact(p, q, gap.abs(), limits) * present
    smooth = [] if chroma else [_is_smooth(side, limits) for side in (p, q)]
    tc = limits.tc0 + (1 if chroma else smooth[0] + smooth[1])
    delta = active * floor_through((p[1] - q[1]).add(gap, alpha=4) / 8 + 0.5).clamp(-tc, tc)
    result = [(p[0] + delta).clamp(0, PEAK), *p[1:3]], [(q[0] - delta).clamp(0, PEAK), *q[1:3]]
    if not chroma:
        middle = floor_through((p[0] + q[0] + 1) / 2)
        for side, new, is_smooth in zip((p, q), result, smooth, strict=True):
            pull = floor_through((side[2] + middle) / 2 - side[1]).clamp(-limits.tc0, limits.tc0)
            new[1] = side[1].addcmul(active * is_smooth, pull)
    return result


def filter_strongly(p: Side, q: Side, present: Tensor, limits: Limits, chroma: bool) -> Sides:
    """The same for boundary strength 4."""
    gap = (q[0] - p[0]).abs()
    active = _is_artifact(p, q, gap, limits) * present
    small = None if chroma else active * _under(gap, floor_through(limits.alpha / 4) + 2)

    def filter_side(own: Side, other: Side) -> Side:
        short = floor_through((own[0] + other[1]).add(own[1], alpha=2) / 4 + 0.5)
        nearest = own[0].lerp(short, active)
        if small is None:
            return [nearest, *own[1:3]]
        wide = small * _is_smooth(own, limits)
        four = own[2] + own[1] + own[0] + other[0]
        means = (
            (other[1] - own[2]).add(four, alpha=2) / 8,
            four / 4,
            four.add(own[3] + own[2], alpha=2) / 8,
        )
        olds = (nearest, own[1], own[2])
        return [a.lerp(floor_through(b + 0.5), wide) for a, b in zip(olds, means, strict=True)]

    return filter_side(p, q), filter_side(q, p)


def _is_artifact(p: Side, q: Side, gap: Tensor, limits: Limits) -> Tensor:
    beside = (p[1] - p[0]).abs().maximum((q[1] - q[0]).abs())
    return _under(gap, limits.alpha) * _under(beside, limits.beta)


def _is_smooth(side: Side, limits: Limits) -> Tensor:
    return _under((side[2] - side[0]).abs(), limits.beta)


def _step_at(qp: float) -> float:
    return 2 ** ((qp - 4) / 6)


def _under(difference: Tensor, limit: Tensor) -> Tensor:
    return below(difference, limit, width=limit / 4 + 0.25)


class H264Deblock(Filter):
    """Filter all vertical block edges, then all horizontal ones, as H.264 does in an intra picture.

    For JPEG, ``QP = 4 + 6·log2(step)``, and the handcrafted step is Q_av. ``alpha``, ``beta`` and
    ``tc0`` multiply the standard's limits, and ``blend`` scales the change.

    Args:
        qp: an explicit quantizer parameter, from 0 to 51.
        grid: the distance between edges, 8 or 4.
        strong: which edges may get the strong mode: ``"macroblock"`` edges as in the standard,
            ``"none"``, or with a grid of 8, ``"all"``.
    """

    def __init__(
        self,
        *,
        qp: float | None = None,
        grid: int = 8,
        strong: str = "macroblock",
        alpha: float | None = None,
        beta: float | None = None,
        tc0: float | None = None,
        blend: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_choice("grid", grid, (4, 8))
        check_choice("strong", strong, ("macroblock", "none", "all")[: 3 if grid == 8 else 2])
        if qp is not None and not 0 <= qp <= MAX_QP:
            raise UsageError(f"qp must be from 0 to {MAX_QP}, got {qp}")
        self.grid, self.strong = grid, strong
        step, live = None if qp is None else _step_at(qp), (_step_at(17), _step_at(MAX_QP - 0.1))
        # Below QP 17 the standard's limits are 0, so that nothing is filtered and nothing learned.
        self.step = Setting(0.0, per_step=1.0, explicit=step, unit=LEVELS, limits=live)
        self.alpha = Setting(1.0, explicit=alpha)
        self.beta = Setting(1.0, explicit=beta)
        self.tc0 = Setting(1.0, explicit=tc0)
        self.blend = Setting(1.0, explicit=blend, signed=True)

    @property
    def reach(self) -> int:
        return 32

    def filter_plane(self, plane: Plane) -> Tensor:
        alpha, beta, tc0 = limits_at(4 + 6 * self.step(plane).log2())
        limits = Limits(alpha * self.alpha(plane), beta * self.beta(plane), tc0 * self.tc0(plane))
        pixels = plane.pixels
        for _ in range(2):
            pixels = self._filter_rows(pixels.mT, limits, plane.chroma)
        return plane.pixels.lerp(pixels, self.blend(plane))

    def _filter_rows(self, pixels: Tensor, limits: Limits, chroma: bool) -> Tensor:
        """Filter the horizontal edges. Each row of all the macroblocks is one tensor."""
        height, period = pixels.shape[-2], 8 if chroma or self.strong == "all" else 16
        padded = pad_to_multiple(pixels, period, 1).unflatten(-2, (-1, period))
        rows = list(padded.movedim(-2, 0).contiguous())
        top = torch.arange(0, height, period, device=pixels.device)[:, None]
        opening = filter_normally if self.strong == "none" else filter_strongly
        first = rows[:4]

        def filter_opening_edge() -> Sides:
            above = [row.roll(1, dims=-2) for row in rows[:-5:-1]]
            return opening(above, first, top > 0, limits, chroma)

        upper, rows[:3] = filter_opening_edge()
        for edge in range(self.grid, period, self.grid):
            p, q, present = rows[edge - 4 : edge][::-1], rows[edge : edge + 4], top + edge < height
            p, rows[edge : edge + 3] = filter_normally(p, q, present, limits, chroma)
            rows[edge - 3 : edge] = p[::-1]
        if self.grid == 4:
            # The standard goes edge by edge, so the macroblock above has changed by now. Of the
            # rows below the opening edge, only the first depends on that, and no edge reads it.
            upper, (rows[0], *_) = filter_opening_edge()
        rows[-3:] = [row.roll(-1, dims=-2) for row in upper[::-1]]
        return fit_to(torch.stack(rows, dim=-2).flatten(-3, -2), (height, pixels.shape[-1]))
