"""SSIMULACRA 2 (Sneyers): errors of structure and of edges, in the XYB colours, at six scales."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.sampling import average_down
from torchdeblock.core.precision import exact_blur, exact_product
from torchdeblock.core.recording import needs_gradient, readable
from torchdeblock.core.tensors import (
    Constant,
    check_pixels,
    full_precision,
    pad_edges,
    pad_to_multiple,
)
from torchdeblock.kernels.perceptual import error_sums
from torchdeblock.metrics.inputs import unit_pair

_SCALES, _SMALLEST_SIDE = 6, 8
_RADIUS, _SIGMA, _STABILIZER = 5, 1.5, 0.0009
_BELL = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / _SIGMA) ** 2)
_TAPS = Constant(_BELL / _BELL.sum())
_PIXELS_AT_ONCE = 2**17

_CONES = Constant([[0.3, 0.622, 0.078], [0.23, 0.692, 0.078], [0.24342269, 0.20476744, 0.55180987]])
_CONE_BIAS = 0.00379307326
_OPPONENTS = Constant([[7.0, -7.0, 0.0], [0.5, 0.5, 0.0], [-0.5, -0.5, 1.0]])
_OFFSETS = Constant([[0.42], [0.01 - _CONE_BIAS ** (1 / 3)], [0.55]])

# For X, Y and B, a row for each scale: the weights of the 1-norms of dissimilarity, added edges
# and lost edges, then of their 4-norms. Published weights under 0.003 are taken as 0, which spares
# over half of the work.
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 1.104173, 0, 0],
        [0, 0, 0, 1.842246, 11.441173, 0],
        [0, 0, 0, 1.878759, 10.949070, 0],
        [0, 0.967794, 0, 0, 0.998177, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 7.466890, 0, 17.445834],
        [0, 0, 0, 6.683678, 0, 1.027890],
        [225.205153, 0, 0, 19.213238, 0, 0],
        [176.393176, 0, 0, 24.433010, 0.285208, 0],
        [0, 0, 0, 34.779063, 44.835625, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0, 8.826983, 23.192433, 0],
        [95.108050, 0.986398, 0.983438, 0, 171.266726, 0.980786],
        [0, 0, 0, 0, 0, 0],
    ]
)
# The published program takes these rows in turn even if an image has fewer scales. They then land
# on other scales and channels: luma's finest detail counts for nothing, and blue for much.
_PUBLISHED = {
    count: Constant(_WEIGHTS[: 3 * count].reshape(3, count, 2, 3).swapaxes(0, 1))
    for count in range(1, _SCALES + 1)
}
_IN_PLACE = _PUBLISHED[_SCALES]
# Roots have no finite slope at 0, where equal images would land.
_TINY = 1e-30


class Scale(NamedTuple):
    """Images ``(N, C, H, W)`` in linear light at one scale, and the XYB channels that count there.

    Their ``weights`` are ``(channels, 2 norms, 3 kinds of error)``.
    """

    number: int
    linear: Tensor
    channels: slice
    weights: Tensor

    def xyb(self, rows: slice = slice(None)) -> Tensor:
        return to_xyb(self.linear[..., rows, :], self.channels)


def ssimulacra2(pixels: Tensor, reference: Tensor) -> Tensor:
    """The SSIMULACRA 2 score of sRGB pixels: 100 if equal, 90 looks the same, 70 good, 50 fair.

    The score has no lower limit, and the order of the arguments matters. It is meant for sides
    over 224 pixels, which have all six scales; a side under 8 has its edge repeated.

    >>> x = torch.rand(2, 3, 64, 64)
    >>> ssimulacra2(x, x)
    tensor([100., 100.])
    """
    return _score(pixels, reference, misplaced=1)


def ssimulacra2_loss(pixels: Tensor, reference: Tensor) -> Tensor:
    """100 − the score, but a crop too small for six scales weighs each as a large image does."""
    return 100 - _score(pixels, reference, misplaced=0)


def _score(pixels: Tensor, reference: Tensor, misplaced: float) -> Tensor:
    check_pixels(pixels)
    pixels, reference = unit_pair(pixels, reference)
    batch = pixels.shape[:-3]
    if not batch.numel():
        return pixels.sum((-3, -2, -1))
    with full_precision(pixels.device):
        pair = (linear_light(x.reshape(-1, *x.shape[-3:])) for x in (pixels, reference))
        terms = [
            (_norms_in_strips(first, second) * first.weights).sum((1, 2, 3))
            for first, second in zip(*(scales(x, misplaced) for x in pair), strict=True)
        ]
        x = 0.95623826 * torch.stack(terms).sum(0)
        x = x * (2.32676564 + x * (-0.0208845212 + x * 6.24849663e-5))
        return (100 - 10 * (x + _TINY) ** 0.62763365).reshape(batch)


def scale_count(height: int, width: int) -> int:
    return 1 + sum(min(height, width) > (_SMALLEST_SIDE - 1) << n for n in range(1, _SCALES))


def scales(linear: Tensor, misplaced: float) -> Iterator[Scale]:
    """Each scale that counts, of images ``(N, C, H, W)`` in linear light.

    Args:
        misplaced: with under six scales, the share of the weights that move as published.
    """
    height, width = linear.shape[-2:]
    linear = pad_edges(
        linear, 0, max(0, _SMALLEST_SIDE - width), 0, max(0, _SMALLEST_SIDE - height)
    )
    published = _PUBLISHED[scale_count(height, width)]
    for number, moved in enumerate(published.array):
        weights = misplaced * moved + (1 - misplaced) * _IN_PLACE.array[number]
        if number:
            linear = average_down(pad_to_multiple(linear, 2, 2), (2, 2))
        if used := np.flatnonzero(weights.any((1, 2))).tolist():
            part = slice(used[0], used[-1] + 1)
            start, end = (rows.like(linear)[number, part] for rows in (_IN_PLACE, published))
            yield Scale(number, linear, part, start.lerp(end, misplaced))


def linear_light(pixels: Tensor) -> Tensor:
    """Undo sRGB's curve."""
    curved = _power(pixels.clamp(min=0.04045).add_(0.055).mul_(1 / 1.055), 2.4)
    return curved.add(pixels.clamp(max=0.04045).sub_(0.04045), alpha=1 / 12.92)


def to_xyb(linear: Tensor, channels: slice) -> Tensor:
    """These of the metric's X, Y and B − Y, from gray or RGB ``(N, C, H, W)`` in linear light."""
    used = max(2, channels.stop)  # Only B needs the third cone.
    cones = exact_product(_CONES.like(linear)[:used], linear.flatten(2).expand(-1, 3, -1))
    roots = _power(cones.add_(_CONE_BIAS).clamp(min=_TINY), 1 / 3)
    mixed = exact_product(_OPPONENTS.like(linear)[channels, :used], roots)
    return mixed.add_(_OFFSETS.like(linear)[channels]).unflatten(2, linear.shape[2:])


def compare(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Maps of XYB channels ``(N, C, H, W)`` against their reference, ``second``.

    Returns:
        The errors ``(N, C, 3, H, W)``: 1 − SSIM, added edges and lost edges. Then the masking
        ``(N, C, H, W)``, which SSIM divides the local variance of the difference by.
    """
    # In terms of sum and difference SSIM needs four blurs, and stays precise in float32.
    total, difference = first + second, first - second
    moments = _blur(torch.stack([total, difference, total.square(), difference.square()]))
    mean_total, mean_difference, total_power, difference_power = moments
    shift = mean_difference.square()
    error = (difference_power - shift).clamp(min=0)
    masking = (total_power.addcmul(mean_total, mean_total, value=-1) + error) / 2 + _STABILIZER
    dissimilarity = error.addcmul(shift, masking - error) / masking
    detail, change = total - mean_total, difference - mean_difference
    before = (detail - change).abs()
    edges = ((detail + change).abs() - before) / (2 + before)
    return torch.stack([dissimilarity, edges, -edges], 2).relu_(), masking


def norms(errors: Tensor) -> Tensor:
    """The 1-norms and 4-norms ``(N, C, 2, 3)`` of the errors of :func:`compare`."""
    return _roots(_sums(errors) / errors.shape[3:].numel())


def _norms_in_strips(first: Scale, second: Scale) -> Tensor:
    """Strips bound the memory, and fit a processor's cache."""
    height, width = first.linear.shape[-2:]
    count, sums = max(_PIXELS_AT_ONCE // width, 16 * _RADIUS), []
    for top in range(0, height, count):
        above = min(top, _RADIUS)
        a, b = (scale.xyb(slice(top - above, top + count + _RADIUS)) for scale in (first, second))
        end = above + min(count, height - top)
        if readable(a) and kernels.usable(a, b) and not needs_gradient(a, b):
            sums.append(error_sums(a, b, range(above, end), _TAPS.like(a), _STABILIZER))
        else:
            sums.append(_sums(compare(a, b)[0][..., above:end, :]))
    return _roots(torch.stack(sums).sum(0) / (height * width))


def _sums(errors: Tensor) -> Tensor:
    return torch.stack([errors.sum((3, 4)), errors.square().square().sum((3, 4))], 2)


def _roots(means: Tensor) -> Tensor:
    mean, fourth = means.unbind(2)
    return torch.stack([mean, (fourth + _TINY) ** 0.25 - _TINY**0.25], 2).clamp(min=0)


def _blur(planes: Tensor) -> Tensor:
    """Black lies left and right, and a mirror above and below, as in PyPI's ``ssimulacra2``."""
    above, below = planes[..., :_RADIUS, :].flip(-2), planes[..., -_RADIUS:, :].flip(-2)
    return exact_blur(torch.cat([above, planes, below], -2), _TAPS, zeros=_RADIUS)


def _power(base: Tensor, exponent: float) -> Tensor:
    """Twice as fast as ``**``."""
    return base.log().mul_(exponent / math.log(2)).exp2_()
