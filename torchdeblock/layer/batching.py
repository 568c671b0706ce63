"""Fewer and larger operations, since on a GPU each one costs a launch whatever its size.

Cb and Cr go through a filter as one batch, and all its settings are evaluated at once.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from torchdeblock.core.tensors import Constant
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import Setting, bent, knot_weights


def can_pair(planes: Sequence[Plane]) -> bool:
    """Whether the second and third plane are chroma of one kind."""
    if len(planes) < 3 or planes[0].chroma:
        return False
    cb, cr = planes[1:3]
    alike = cb.ratio == cr.ratio and cb.pixels.shape == cr.pixels.shape
    return cb.chroma and cr.chroma and alike and cb.detail is None and cr.detail is None


def paired(planes: Sequence[Plane]) -> list[Plane]:
    """The planes, with Cb's images and then Cr's in the second."""
    luma, cb, cr, *rest = planes
    pixels = torch.cat([cb.pixels, cr.pixels])
    fresh = cb.decoded is cb.pixels and cr.decoded is cr.pixels
    both = replace(
        cb,
        pixels=pixels,
        decoded=pixels if fresh else torch.cat([cb.decoded, cr.decoded]),
        table=_joined(cb.table, cr.table),
        stored_indices=_joined(cb.stored_indices, cr.stored_indices),
        qp=_joined(cb.qp, cr.qp),
        statistics={
            key: torch.cat([cb.statistics[key], cr.statistics[key]]) for key in cb.statistics
        },
    )
    return [luma, both, *rest]


def parted(filtered: Sequence[Plane], planes: Sequence[Plane]) -> list[Plane]:
    """The results for ``paired(planes)``, as one for each of ``planes``."""
    luma, both, *rest = filtered
    weights = (None, None) if both.share is None else _halves(both.share)
    chroma = zip(planes[1:3], _halves(both.pixels), weights, strict=True)
    return [luma, *(replace(plane, pixels=own, share=kept) for plane, own, kept in chroma), *rest]


def _joined(cb: Tensor | None, cr: Tensor | None) -> Tensor | None:
    return None if cb is None or cr is None else torch.cat([cb, cr])


def _halves(values: Tensor) -> Sequence[Tensor]:
    return values.unflatten(0, (2, values.shape[0] // 2)).unbind()


def with_values(planes: Sequence[Plane], settings: Iterable[Setting]) -> list[Plane]:
    """The planes, each with the values that the settings have for it."""
    groups: dict[object, list[Setting]] = {}
    for setting in settings:
        if type(setting) is Setting and (setting.by_table or not setting.per_step):
            groups.setdefault(setting.bend.shape, []).append(setting)
    stacks = [_Stack(group) for group in groups.values()]
    steps = [Setting.step_of(plane) for plane in planes]
    return [
        replace(plane, known={k: v for stack in stacks for k, v in stack.at(step, plane).items()})
        for plane, step in zip(planes, steps, strict=True)
    ]


class _Stack:
    """Settings of one shape."""

    def __init__(self, settings: Sequence[Setting]) -> None:
        self.settings = settings
        self.starts = torch.stack([setting.start for setting in settings])
        self.bends = torch.stack([setting.bend for setting in settings]).unbind(1)

    def at(self, step: Tensor, plane: Plane) -> dict[tuple[int, int, bool], Tensor]:
        """What ``Setting.at`` gives for each, where ``step`` is ``(N, 1, 1, 1)``."""
        trailing, count = (1,) * (self.starts.ndim - 1), len(self.settings)

        def spread(values: Tensor) -> Tensor:
            return values.to(step.dtype).reshape(count, 1, 1, 1, 1, *values.shape[1:])

        def each(numbers: Iterable[float]) -> Tensor:
            return _constant(tuple(numbers)).like(step).reshape(count, 1, 1, 1, 1, *trailing)

        bends, handcrafted = spread(self.bends[plane.chroma]), spread(self.starts)
        if self.settings[0].by_table:
            weights, slopes = knot_weights(step), each(s.per_step for s in self.settings)
            bend = (weights.reshape(*weights.shape, *trailing) * bends).sum(5)
            handcrafted = handcrafted + slopes * step.reshape(*step.shape, *trailing)
        else:
            bend = bends.squeeze(5)
        signs = [setting.signed for setting in self.settings]
        values = bent(handcrafted, bend, signs[0])
        if len(set(signs)) > 1:
            values = values.where(each(signs) == signs[0], bent(handcrafted, bend, not signs[0]))
        parts = values.expand(count, *step.shape, *self.starts.shape[1:]).unbind()
        return {plane.key(s): value for s, value in zip(self.settings, parts, strict=True)}


@lru_cache(maxsize=64)
def _constant(numbers: tuple[float, ...]) -> Constant:
    return Constant(numbers)
