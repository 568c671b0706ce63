"""Fuzzy deblocking in Triton. A program takes the samples v1…v8 of 32 lines across block edges."""

import torch
import triton.language as tl
from torch import Tensor

from torchdeblock.core.surrogates import NARROWEST
from torchdeblock.kernels.gpu.runtime import add_to, inline, kernel, launch, with_sign
from torchdeblock.kernels.gpu.window import fuzzy_gradients, fuzzy_weight
from torchdeblock.kernels.jpeg_constants import BLOCK

_LINES, _RADIUS, _SETTINGS = tl.constexpr(32), tl.constexpr(4), tl.constexpr(5)
_NARROWEST = tl.constexpr(NARROWEST)


def fuzzy_deblock(planes: Tensor, settings: Tensor) -> Tensor:
    result, settings = planes.contiguous(), settings.contiguous()
    for direction in _directions(planes, settings):
        result = _filtered(result, settings, direction)
    return result


def fuzzy_deblock_backward(grad: Tensor, planes: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
    planes, settings = planes.contiguous(), settings.contiguous()
    down, across = _directions(planes, settings)
    grad, grad_settings = grad.contiguous(), torch.zeros_like(settings)
    for source, direction in ((_filtered(planes, settings, down), across), (planes, down)):
        incoming, grad = grad, grad.clone()
        arrays = (source, settings, incoming, grad, grad_settings)
        launch(_backward, len(planes) * direction[0], *arrays, *direction)
    return grad, grad_settings


def _directions(planes: Tensor, settings: Tensor) -> list[tuple[int, ...]]:
    """For each pass: a plane's programs, edges and lines to an edge, and the two strides."""
    images, height, width = planes.shape
    if height % BLOCK or width % BLOCK or settings.shape != (images, _SETTINGS.value):
        raise ValueError("expected planes in whole blocks, and five settings for each")
    passes = (height // BLOCK - 1, width, width, 1), (width // BLOCK - 1, height, 1, width)
    return [(-(-each[0] * each[1] // _LINES.value), *each) for each in passes]


def _filtered(planes: Tensor, settings: Tensor, direction: tuple[int, ...]) -> Tensor:
    result = planes.clone()
    launch(_forward, len(planes) * direction[0], planes, settings, result, *direction)
    return result


@inline
def _own_lines(programs: int, edges: int, lines: int, along: int, beside: int) -> tl.tuple:
    """This program's plane, where its samples ``(8, 32)`` lie, and which of them exist."""
    n = (tl.program_id(0) // programs).to(tl.int64)
    line = tl.program_id(0) % programs * _LINES + tl.arange(0, _LINES)[None, :]
    exists, line = line < edges * lines, tl.minimum(line, edges * lines - 1)
    sample = line // lines * 8 + 4 + tl.arange(0, 8)[:, None]
    return n, n * (edges + 1) * 8 * lines + sample * along + line % lines * beside, exists


@inline
def _decisions(samples: tl.tensor, along: int, own: tl.tensor) -> tl.tuple:
    value, row = tl.load(samples), tl.arange(0, 8)[:, None]
    before, after = value - tl.load(samples - along), tl.load(samples + along) - value
    flat_step = tl.load(own + 2)
    last = (row == 7) & (tl.abs(after) <= flat_step)
    small = tl.where(tl.abs(before) <= flat_step, 1.0, 0.0) + tl.where(last, 1.0, 0.0)
    count, span = tl.sum(small, 0)[None, :], (tl.max(value, 0) - tl.min(value, 0))[None, :]
    step = tl.sum(tl.where(row == 4, tl.abs(before), 0.0), 0)[None, :]
    upper = tl.max(tl.where(row < 4, tl.abs(before), 0.0), 0)[None, :] < step
    lower = tl.max(tl.where(row >= 4, tl.abs(after), 0.0), 0)[None, :] < step
    three = (upper & (row >= 2) & (row <= 4)) | (lower & (row >= 3) & (row <= 5))
    flat = tl.where(count >= tl.load(own + 3), 1.0, 0.0)
    narrow = tl.where(span < tl.load(own + 1), 1.0, 0.0)
    return flat, narrow, tl.where(three, 1.0, 0.0), count, span, before, after


@inline
def _change(samples: tl.tensor, along: int, b: tl.tensor) -> tl.tuple:
    value = tl.load(samples)
    moved, weights = tl.full(value.shape, 0, tl.float32), tl.full(value.shape, 0, tl.float32)
    for shift in range(-_RADIUS, _RADIUS + 1):
        step = tl.load(samples + shift * along) - value
        weight = fuzzy_weight(step, b)
        moved += weight * step
        weights += weight
    return value, moved / weights, weights


@inline
def _slope(margin: tl.tensor, width: tl.tensor) -> tl.tensor:
    """That of the sigmoid which stands in for ``margin > 0``."""
    falling = tl.exp(-tl.abs(margin) / (width + _NARROWEST))
    return falling / ((1 + falling) * (1 + falling) * (width + _NARROWEST))


@kernel
def _forward(
    planes: tl.tensor,
    settings: tl.tensor,
    result: tl.tensor,
    programs: int,
    edges: int,
    lines: int,
    along: int,
    beside: int,
) -> None:
    n, place, exists = _own_lines(programs, edges, lines, along, beside)
    own = settings + n * _SETTINGS
    found = _decisions(planes + place, along, own)
    share = tl.load(own + 4) * (found[0] * found[1] + (1 - found[0]) * found[2])
    value, change, _weights = _change(planes + place, along, tl.load(own))
    tl.store(result + place, value + share * change, mask=exists)


@kernel
def _backward(
    planes: tl.tensor,
    settings: tl.tensor,
    grad: tl.tensor,
    grad_planes: tl.tensor,
    grad_settings: tl.tensor,
    programs: int,
    edges: int,
    lines: int,
    along: int,
    beside: int,
) -> None:
    n, place, exists = _own_lines(programs, edges, lines, along, beside)
    own, samples, target = settings + n * _SETTINGS, planes + place, grad_planes + place
    b, limit, flat_step, blend = tl.load(own), tl.load(own + 1), tl.load(own + 2), tl.load(own + 4)
    flat, narrow, three, count, span, before, after = _decisions(samples, along, own)
    value, change, weights = _change(samples, along, b)
    incoming, chosen = (
        tl.load(grad + place, mask=exists, other=0.0),
        flat * narrow + (1 - flat) * three,
    )
    by_share, by_change = incoming * change, incoming * blend * chosen
    by_value, sum_b = -by_change, tl.full(value.shape, 0, tl.float32)
    for shift in range(-_RADIUS, _RADIUS + 1):
        step = tl.load(samples + shift * along) - value
        weight = fuzzy_weight(step, b)
        by_step, by_b = fuzzy_gradients(step, b, by_change / weights * (step - change))
        add_to(target + shift * along, by_change / weights * weight + by_step, exists)
        by_value -= by_step
        sum_b += by_b
    by_flat = blend * tl.sum(by_share * (narrow - three), 0)[None, :]
    by_count = by_flat * _slope(count - tl.load(own + 3), 1.0)
    by_before = by_count * _slope(flat_step - tl.abs(before), 1.0)
    last = tl.arange(0, 8)[:, None] == 7
    by_after = tl.where(last, by_count * _slope(flat_step - tl.abs(after), 1.0), 0.0)
    add_to(target - along, with_sign(by_before, before), exists)
    add_to(target + along, -with_sign(by_after, after), exists & last)
    add_to(target, by_value - with_sign(by_before, before) + with_sign(by_after, after), exists)
    by_limit = blend * flat * by_share * _slope(limit - span, limit / 4)
    sums = (sum_b, by_limit, by_before + by_after, -by_count, by_share * chosen)
    for number in tl.static_range(_SETTINGS):
        tl.atomic_add(grad_settings + n * _SETTINGS + number, tl.sum(sums[number]), sem="relaxed")
