"""The weighted window mean in Triton. Each pixel gathers from its neighbours.

The kernels read one padded tensor, which holds the image's channels and then the guide's. A
program takes a run of pixels in one of those channels. ``guided`` is set if there are several.
"""

import math

import torch
import triton.language as tl
from torch import Tensor

from torchdeblock.kernels.gpu.runtime import (
    add_to,
    clipped,
    inline,
    kernel,
    launch,
    own_run,
    runs,
    with_sign,
)
from torchdeblock.kernels.window import FAR, check_kept, empty_results, mirrored, shape_of

_FUZZY_SLOPE = tl.constexpr(math.exp(-0.5))
_FAR = tl.constexpr(FAR)


def window_mean(
    images: Tensor,
    guide: Tensor,
    space: Tensor,
    sigma: Tensor,
    radii: list[int],
    fuzzy: bool,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    mean, weights = empty_results(images, guide, space, sigma, radii, fuzzy, keep)
    programs = math.prod(images.shape[:2]) * runs(math.prod(images.shape[2:]), 1)
    inputs = _inputs(images, guide, space, sigma, radii)
    outputs = (mean, weights if keep else mean, int(keep))
    guided = images.shape[1] + guide.shape[1] > 1
    launch(_forward, programs, *inputs, *outputs, fuzzy=fuzzy, guided=guided)
    return mean, weights


def window_mean_backward(
    grad: Tensor,
    images: Tensor,
    guide: Tensor,
    space: Tensor,
    sigma: Tensor,
    mean: Tensor,
    weights: Tensor,
    radii: list[int],
    fuzzy: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    check_kept(weights)
    padded, *inputs = _inputs(images, guide, space, sigma, radii)
    assert isinstance(padded, Tensor)
    by_pixels = images.new_zeros(*padded.shape[:2], *images.shape[2:])
    by_space = images.new_empty(*space.shape[:2], *images.shape[2:])
    by_sigma = torch.empty_like(weights)
    programs = math.prod(padded.shape[:2]) * runs(math.prod(padded.shape[2:]), 1)
    others = (mean, grad / weights, by_pixels, by_space, by_sigma)
    guided = padded.shape[1] > 1
    tensors = (tensor.contiguous() for tensor in others)
    launch(_backward, programs, padded, *inputs, *tensors, fuzzy=fuzzy, guided=guided)
    by_images, by_guide = by_pixels, guide.new_empty(guide.shape)
    if guide.shape[1]:
        parts = by_pixels.split([images.shape[1], guide.shape[1]], 1)
        by_images, by_guide = (part.clone(memory_format=torch.contiguous_format) for part in parts)
    return by_images, by_guide, by_space.sum_to_size(space.shape), by_sigma.sum_to_size(sigma.shape)


def _inputs(
    images: Tensor, guide: Tensor, space: Tensor, sigma: Tensor, radii: list[int]
) -> tuple[Tensor | int, ...]:
    padded = mirrored(torch.cat([images, guide], 1) if guide.shape[1] else images, radii)
    tensors = (tensor.contiguous() for tensor in (padded, space, sigma))
    varies = (int(math.prod(values.shape[2:]) > 1) for values in (space, sigma))
    return *tensors, space.shape[1], *varies, *shape_of(images, guide, radii)


@inline
def _setting(
    values: tl.tensor, varies: int, plane: tl.tensor, place: tl.tensor, size: tl.tensor
) -> tl.tensor:
    """One value for the whole image, or one for each pixel."""
    return tl.load(values + tl.where(varies != 0, plane * size + place, plane))


@inline
def _spaces(
    space: tl.tensor, axes: int, varies: int, n: tl.tensor, place: tl.tensor, size: tl.tensor
) -> tl.tuple:
    """For each axis, where ``space`` has one plane for all, or one for each of 2 or 3."""
    deep = _setting(space, varies, n * axes, place, size)
    down = _setting(space, varies, n * axes + tl.maximum(axes - 2, 0), place, size)
    return deep, down, _setting(space, varies, n * axes + axes - 1, place, size)


@inline
def _mirror(place: tl.tensor, length: int) -> tl.tensor:
    period = tl.maximum(2 * length - 2, 1)
    place = tl.abs(place) % period
    return tl.minimum(place, period - place)


@inline
def _ramp(step: tl.tensor, scale: tl.tensor) -> tl.tensor:
    return (2 - scale * tl.abs(step)) * _FUZZY_SLOPE


@inline
def fuzzy_weight(step: tl.tensor, scale: tl.tensor) -> tl.tensor:
    """The weight of a tap that differs by ``step``, where ``scale`` is 1/σ."""
    return clipped(_ramp(step, scale), 0.0, 1.0)


@inline
def fuzzy_gradients(step: tl.tensor, scale: tl.tensor, by_weight: tl.tensor) -> tl.tuple:
    """The gradients that reach ``step`` and ``scale`` through that weight."""
    falling = tl.where(tl.abs(_ramp(step, scale) - 0.5) < 0.5, by_weight * -_FUZZY_SLOPE, 0.0)
    return falling * with_sign(scale, step), falling * tl.abs(step)


@inline
def _scaled(step: tl.tensor, scale: tl.tensor) -> tl.tensor:
    return clipped(step * scale, -_FAR, _FAR)


@inline
def _first_seen(channels: int, guides: int) -> tl.tensor:
    """The first of the channels that decide the weights."""
    return channels * tl.minimum(guides, 1)


@inline
def _unlike(
    step: tl.tensor,
    scale: tl.tensor,
    centre: tl.tensor,
    tap: tl.tensor,
    channels: int,
    guides: int,
    padded_size: tl.tensor,
    guided: tl.constexpr,
) -> tl.tensor:
    """The squared difference in σ. ``centre`` and ``tap`` point into the first channel."""
    if guided:
        squares = tl.full(step.shape, 0, tl.float32)
        for c in range(_first_seen(channels, guides), channels + guides):
            t = _scaled(tl.load(tap + c * padded_size) - tl.load(centre + c * padded_size), scale)
            squares += t * t
    else:
        t = _scaled(step, scale)
        squares = t * t
    return squares


@kernel
def _forward(
    padded: tl.tensor,
    space: tl.tensor,
    sigma: tl.tensor,
    axes: int,
    space_varies: int,
    sigma_varies: int,
    channels: int,
    guides: int,
    depth: int,
    height: int,
    width: int,
    slices: int,
    rows: int,
    columns: int,
    mean: tl.tensor,
    weight_sum: tl.tensor,
    keep: int,
    fuzzy: tl.constexpr,
    guided: tl.constexpr,
) -> None:
    plane, row, x, exists = own_run(depth * height, width)
    n, channel, z, y = plane // channels, plane % channels, row // height, row % height
    place, size = row * width + x, depth * height * width
    stride, tall = width + 2 * columns, height + 2 * rows
    padded_size = tl.cast((depth + 2 * slices) * tall, tl.int64) * stride
    middle = padded + n * (channels + guides) * padded_size
    middle += ((z + slices) * tall + y + rows) * stride + x + columns
    deep, down, along = _spaces(space, axes, space_varies, n, place, size)
    scale = 1 / _setting(sigma, sigma_varies, n, place, size)
    centre = tl.load(middle + channel * padded_size)
    moved, weights = tl.full(x.shape, 0, tl.float32), tl.full(x.shape, 0, tl.float32)
    for dz in range(-slices, slices + 1):
        for dy in range(-rows, rows + 1):
            for dx in range(-columns, columns + 1):
                tap = middle + ((dz * tall + dy) * stride + dx)
                step = tl.load(tap + channel * padded_size) - centre
                if fuzzy:
                    weight = fuzzy_weight(step, scale)
                else:
                    far = deep * (dz * dz) + down * (dy * dy) + along * (dx * dx)
                    t2 = _unlike(step, scale, middle, tap, channels, guides, padded_size, guided)
                    weight = tl.exp(-far - 0.5 * t2)
                moved += weight * step
                weights += weight
    tl.store(mean + plane * size + place, centre + moved / weights, mask=exists)
    if (keep != 0) & (channel == 0):
        tl.store(weight_sum + n * size + place, weights, mask=exists)


@inline
def _tap_gradients(
    centre: tl.tensor,
    tap: tl.tensor,
    pull: tl.tensor,
    mean: tl.tensor,
    far: tl.tensor,
    scale: tl.tensor,
    channel: tl.tensor,
    channels: int,
    guides: int,
    size: tl.tensor,
    padded_size: tl.tensor,
    fuzzy: tl.constexpr,
    guided: tl.constexpr,
) -> tl.tuple:
    """The gradients through one tap of one window, whose pointers are to its first channel.

    They are by the tap's value in ``channel``, by its step there, by ``far``, and by log σ.
    """
    step = tl.load(tap + channel * padded_size) - tl.load(centre + channel * padded_size)
    own_pull = tl.load(pull)
    by_weight = own_pull * (tl.load(tap) - tl.load(mean))
    if guided:
        for c in range(1, channels):
            at = tl.cast(c, tl.int64) * size
            by_weight += tl.load(pull + at) * (tl.load(tap + c * padded_size) - tl.load(mean + at))
        own_pull = tl.load(pull + tl.minimum(channel, channels - 1) * size)
    if fuzzy:
        weight = fuzzy_weight(step, scale)
        by_step, by_scale = fuzzy_gradients(step, scale, by_weight)
        by_far, by_log_sigma = 0.0 * step, -by_scale * scale
    else:
        t2 = _unlike(step, scale, centre, tap, channels, guides, padded_size, guided)
        weight = tl.exp(-far - 0.5 * t2)
        by_far = -by_weight * weight
        by_step, by_log_sigma = by_far * _scaled(step, scale) * scale, -by_far * t2
    by_value = own_pull * weight
    if guided:
        by_value = tl.where(channel < channels, by_value, 0.0)
        by_step = tl.where(channel < _first_seen(channels, guides), 0.0, by_step)
    return by_value, by_step, by_far, by_log_sigma


@kernel
def _backward(
    padded: tl.tensor,
    space: tl.tensor,
    sigma: tl.tensor,
    axes: int,
    space_varies: int,
    sigma_varies: int,
    channels: int,
    guides: int,
    depth: int,
    height: int,
    width: int,
    slices: int,
    rows: int,
    columns: int,
    mean: tl.tensor,
    pull: tl.tensor,
    grad_pixels: tl.tensor,
    grad_space: tl.tensor,
    grad_sigma: tl.tensor,
    fuzzy: tl.constexpr,
    guided: tl.constexpr,
) -> None:
    """Each padded pixel is the centre of its own window, and a tap in its neighbours'.

    ``pull`` is the result's gradient over the sum of the weights.
    """
    stride, tall, size = width + 2 * columns, height + 2 * rows, depth * height * width
    padded_size = tl.cast((depth + 2 * slices) * tall, tl.int64) * stride
    plane, row, column, exists = own_run((depth + 2 * slices) * tall, stride)
    n, channel = plane // (channels + guides), plane % (channels + guides)
    own = padded + (plane - channel) * padded_size + row * stride + column
    pull, mean = pull + n * channels * size, mean + n * channels * size
    z, y, x = row // tall - slices, row % tall - rows, column - columns
    inside = exists & _within(z, depth) & _within(y, height) & _within(x, width)
    place = (_mirror(z, depth) * height + _mirror(y, height)) * width + _mirror(x, width)
    deep, down, along = _spaces(space, axes, space_varies, n, place, size)
    scale = 1 / _setting(sigma, sigma_varies, n, place, size)
    sizes = (channel, channels, guides, size, padded_size)
    total = tl.full(x.shape, 0, tl.float32)
    by_deep, by_down, by_along, by_sigma = total, total, total, total
    for dz in range(-slices, slices + 1):
        for dy in range(-rows, rows + 1):
            for dx in range(-columns, columns + 1):
                there = _within(z + dz, depth) & _within(y + dy, height) & _within(x + dx, width)
                other = own + tl.where(inside | there, (dz * tall + dy) * stride + dx, 0)
                far = deep * (dz * dz) + down * (dy * dy) + along * (dx * dx)
                by_value, by_step, by_far, by_log_sigma = _tap_gradients(
                    own, other, pull + place, mean + place, far, scale, *sizes, fuzzy, guided
                )
                total -= tl.where(inside, by_step, 0.0)
                by_deep += by_far * (dz * dz)
                by_down += by_far * (dy * dy)
                by_along += by_far * (dx * dx)
                by_sigma += by_log_sigma
                its = tl.where(there, ((z + dz) * height + y + dy) * width + x + dx, 0)
                its_deep, its_down, its_along = _spaces(space, axes, space_varies, n, its, size)
                far = its_deep * (dz * dz) + its_down * (dy * dy) + its_along * (dx * dx)
                its_scale = 1 / _setting(sigma, sigma_varies, n, its, size)
                by_value, by_step, by_far, by_log_sigma = _tap_gradients(
                    other, own, pull + its, mean + its, far, its_scale, *sizes, fuzzy, guided
                )
                total += tl.where(there, by_value + by_step, 0.0)
    # A pixel of the margin belongs to the one that it mirrors.
    add_to(grad_pixels + plane * size + place, total, exists)
    first = inside & (channel == 0)
    tl.store(grad_sigma + n * size + place, by_sigma * scale, mask=first)
    last_axis = grad_space + (n * axes + axes - 1) * size + place
    tl.store(last_axis, by_along + tl.where(axes == 1, by_deep + by_down, 0.0), mask=first)
    tl.store(last_axis - size, by_down, mask=first & (axes > 1))
    tl.store(last_axis - size - size, by_deep, mask=first & (axes > 2))


@inline
def _within(place: tl.tensor, length: int) -> tl.tensor:
    return (place >= 0) & (place < length)
