"""A filter's parameter: a learnable function of the quantization table."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdeblock.codec.tables import mean_step, quality_tables
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import Constant, working_dtype
from torchdeblock.layer.plane import Plane

# The values of Q_av at which a setting can bend: libjpeg's qualities 100 down to 1.
KNOTS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
STEP_WITHOUT_TABLE = 32.0
PLANES = ("luma", "chroma")
LEVELS, PIXELS = "gray levels", "pixels"

_KNOT_OCTAVES = Constant(np.log2(KNOTS))
# A signed value moves this much for the step that multiplies a positive one by e.
_SIGNED_SCALE = 0.25
_MAX_LOG_FACTOR = 12.0
_SHOWN_QUALITIES = (10, 30, 50, 75, 90)


class Setting(nn.Module):
    """The handcrafted value ``start + per_step·Q_av``, bent by a learned curve over log Q_av.

    Q_av is the mean of the top-left 3×3 steps of a plane's table. The curve has a knot at each
    power of two from 1 to 256 and is level beyond them, and luma and chroma have one each. It
    multiplies a positive setting, which therefore stays positive, and is added to a signed one.
    Call the setting with a ``Plane`` to get its value.

    Args:
        start: a number, or an array such as one value for each frequency.
        per_step: the handcrafted slope against Q_av.
        explicit: a user's value, which replaces the formula and needs no table.
        signed: whether the value may be negative.
        by_table: False for one value at every Q_av.
        unit: what tables and figures call its unit, such as ``"gray levels"``.
        limits: the lowest and highest value that still have a gradient. ``tune`` stays within them.

    >>> Setting(2.0, by_table=False, unit="pixels")
    Setting(luma 2; chroma 2; in pixels)
    >>> sigma = Setting(3.0, per_step=0.5)
    >>> sigma.at(torch.tensor([10.0, 20.0]), chroma=False).tolist()
    [8.0, 13.0]
    """

    start: Tensor

    def __init__(
        self,
        start: ArrayLike,
        per_step: float = 0.0,
        *,
        explicit: ArrayLike | None = None,
        signed: bool = False,
        by_table: bool = True,
        unit: str = "",
        limits: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        super().__init__()
        values = np.asarray(start, dtype=np.float64)
        self.explicit = explicit is not None
        if explicit is not None:
            values = _checked(explicit, values.shape, signed)
        self.signed, self.unit, self.limits = signed, unit, limits
        self.per_step = 0.0 if self.explicit else per_step
        self.by_table = by_table and not self.explicit
        self.register_buffer("start", torch.tensor(values, dtype=torch.float32))
        self.bend = nn.Parameter(torch.zeros(2, len(KNOTS) if self.by_table else 1, *values.shape))

    def forward(self, plane: Plane) -> Tensor:
        """The value for each image: ``(N, 1, 1, 1)``, followed by the shape of an array."""
        known = plane.known.get(plane.key(self)) if plane.known else None
        return self.at(self.step_of(plane), plane.chroma) if known is None else known

    @staticmethod
    def step_of(plane: Plane) -> Tensor:
        """The Q_av that a plane's values are taken at."""
        if plane.table is None:
            return plane.pixels.new_full((plane.pixels.shape[0], 1, 1, 1), STEP_WITHOUT_TABLE)
        return plane.mean_step

    def shared(self, plane: Plane) -> Tensor:
        """The one value that all images share, for a setting that ignores the table."""
        return self.at(plane.pixels.new_ones(()), plane.chroma)

    def at(self, step: Tensor, chroma: bool) -> Tensor:
        """The value at each Q_av in ``step``."""
        bend = self.bend[int(chroma)].to(step.dtype)
        trailing = (1,) * self.start.ndim
        if self.by_table:
            weights = knot_weights(step)
            bend = (weights.reshape(*weights.shape, *trailing) * bend).sum(step.ndim)
        else:
            bend = bend[0]
        return bent(self._handcrafted(step), bend, self.signed)

    @torch.no_grad()
    def values(self) -> Tensor:
        """The values at the knots, ``(2, knots, ...)``: luma, then chroma."""
        return torch.stack([self.at(self._knots(), chroma) for chroma in (False, True)])

    @torch.no_grad()
    def set_values(self, values: Tensor) -> None:
        """The inverse of :meth:`values`."""
        handcrafted = self._handcrafted(self._knots())
        self.bend.copy_(self._bend_between(handcrafted, values.to(handcrafted)))

    @torch.no_grad()
    def move_to(self, value: float, step: float, chroma: bool) -> None:
        """Shift one plane's whole curve, so that it has ``value`` where Q_av is ``step``."""
        target = _checked(value, tuple(self.start.shape), self.signed)
        present = self.at(self._knots().new_tensor(step), chroma)
        self.bend[int(chroma)] += self._bend_between(present, present.new_tensor(target.tolist()))

    @torch.no_grad()
    def keep_within_limits(self, lowest: bool = True) -> None:
        """Bring back any knot that lies above the limits, or with ``lowest`` below them."""
        handcrafted = self._handcrafted(self._knots())
        low = max(self.limits[0] if lowest else -math.inf, -math.inf if self.signed else 0)
        self.bend.clamp_(*(self._bend_between(handcrafted, end) for end in (low, self.limits[1])))

    @torch.no_grad()
    def fix(self, value: ArrayLike) -> None:
        """Take this value for every table and plane."""
        self.start.copy_(torch.tensor(_checked(value, tuple(self.start.shape), self.signed)))
        self.per_step = 0.0
        self.bend.zero_()

    def extra_repr(self) -> str:
        """The values by libjpeg's quality. An array shows its mean."""
        if type(self.bend.data) is not Tensor or self.bend.is_meta:
            return ""
        qualities = _SHOWN_QUALITIES if self.by_table else _SHOWN_QUALITIES[:1]
        steps = mean_step(quality_tables(qualities)).to(self._knots())
        parts = [f"quality {_listed(qualities)}"] if self.by_table else []
        for number, plane in enumerate(PLANES):
            values = self.at(steps[:, number], chroma=number > 0).reshape(len(qualities), -1)
            parts.append(f"{plane} {_listed(values.mean(1).tolist())}")
        if self.start.ndim:
            parts.append(f"means of {'×'.join(map(str, self.start.shape))}")
        return "; ".join(parts + ([f"in {self.unit}"] if self.unit else []))

    def _bend_between(self, start: Tensor, end: Tensor | float) -> Tensor:
        if self.signed:
            return (end - start) / _SIGNED_SCALE
        factor = torch.where(start > 0, end / start, 1)
        return factor.log().clamp(-_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)

    def _handcrafted(self, step: Tensor) -> Tensor:
        step = step.reshape((*step.shape, *(1,) * self.start.ndim))
        return self.start.to(step.dtype) + self.per_step * step

    def _knots(self) -> Tensor:
        knots = KNOTS if self.by_table else KNOTS[:1]
        return torch.tensor(knots, dtype=working_dtype(self.bend.dtype), device=self.bend.device)


def knot_weights(step: Tensor) -> Tensor:
    """The weight of each knot at each Q_av, in a new last dimension."""
    octave = step.log2().clamp(0, len(KNOTS) - 1)[..., None]
    return (1 - (octave - _KNOT_OCTAVES.like(step)).abs()).clamp(min=0)


def bent(handcrafted: Tensor, bend: Tensor, signed: bool) -> Tensor:
    if signed:
        return handcrafted + _SIGNED_SCALE * bend
    return handcrafted * F.hardtanh(bend, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR).exp()


def _listed(values: Sequence[float]) -> str:
    return " / ".join(f"{value:.3g}" for value in values)


def _checked(explicit: ArrayLike, shape: tuple[int, ...], signed: bool) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(explicit, dtype=np.float64), shape)
    except (TypeError, ValueError, OverflowError):
        wanted = f"an array of shape {shape}" if shape else "a number"
        raise UsageError(f"expected {wanted} for a filter's value, got {explicit!r}") from None
    if not np.isfinite(values).all() or not (signed or (values >= 0).all()):
        wanted = "finite" if signed else "finite and not negative"
        raise UsageError(f"this filter's value must be {wanted}, got {explicit!r}")
    return values
