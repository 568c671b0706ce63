"""The mean of a window weighted by nearness in value, shared by the bilateral and fuzzy filters."""

import itertools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.core.recording import at_once, needs_gradient, recomputed
from torchdeblock.core.tensors import stacked
from torchdeblock.kernels import window as kernel
from torchdeblock.kernels.gpu.trials import Draw

MAX_RADIUS = kernel.MAX_RADIUS


def window_mean(
    images: Tensor,
    space: Tensor,
    sigma: Tensor,
    radii: Sequence[int],
    *,
    guide: Tensor | None = None,
    fuzzy: bool = False,
) -> Tensor:
    """Replace each pixel by the weighted mean of its window. The border is mirrored.

    A neighbour that is k pixels away along each axis, and differs by t times ``sigma``, weighs
    ``exp(−Σ space·k² − t²/2)``, or with ``fuzzy``, ``(2 − |t|)/√e`` clipped to [0, 1].

    Args:
        images: ``(N, C, H, W)`` or ``(N, C, D, H, W)``. The channels share their weights.
        space: ``(N, 1 or axes, ...)``, with one value for each image or for each pixel.
        sigma: ``(N, 1, ...)``, likewise. At 0, only equal neighbours count.
        radii: one for each axis.
        guide: ``(N, G, ...)``, or else the images. A difference is Euclidean over its channels.
        fuzzy: which of the two weights.
    """
    # Differences are measured in σ, so the only floor is that of the number format.
    smallest = torch.finfo(images.dtype).tiny
    sigma = sigma.clamp(smallest, 1 / smallest)
    given = (images, space, sigma) if guide is None else (images, space, sigma, guide)
    if not kernels.usable(*given, trial=_trial):
        return _definition(images, space, sigma, radii, guide, fuzzy)
    guide = images.new_empty(images.shape[0], 0, *images.shape[2:]) if guide is None else guide
    keep = needs_gradient(*given)
    return kernel.window_mean(images, guide, space, sigma, list(radii), fuzzy, keep)[0]


def _definition(
    images: Tensor,
    space: Tensor,
    sigma: Tensor,
    radii: Sequence[int],
    guide: Tensor | None,
    fuzzy: bool,
) -> Tensor:
    (*_, rows, columns), (height, width) = radii, images.shape[-2:]
    slices = radii[0] if len(radii) == 3 else 0
    side, channel = 2 * columns + 1, -1 - len(radii)
    # A graph gets a node for each step here, so it takes a row of taps at a time.
    taps_at_once = at_once((2 * rows + 1) * side, images, traced=side)
    tall, wide = max(taps_at_once // side, 1), min(taps_at_once, side)
    below, beside = (torch.arange(-r, r + 1, device=images.device) ** 2 for r in (rows, columns))
    ones = [1] * images.ndim
    # Dividing by σ itself would give 0·∞ in the gradient. So a constant scales the differences,
    # and σ gets its gradient through a ratio whose value is 1.
    scale, ratio = sigma.detach().reciprocal(), sigma.detach() / sigma

    def slab(padded: Tensor, z: int) -> Tensor:
        return padded.narrow(-3, z, images.shape[-3]) if slices else padded

    def steps(padded: Tensor, z: int, ys: range, xs: range) -> Tensor:
        """``(len(ys), len(xs), N, C, ...)``"""
        centre = slab(padded, slices).narrow(-2, rows, height).narrow(-1, columns, width)
        band = slab(padded, z).narrow(-2, ys[0], height + len(ys) - 1)
        shifted = stacked([band.narrow(-1, x, width) for x in xs])
        return stacked([shifted.narrow(-2, y, height) for y in range(len(ys))]) - centre

    def distance(space: Tensor, z: int, ys: range, xs: range) -> Tensor:
        dy2 = below[ys.start : ys.stop].reshape(-1, 1, *ones)
        dx2 = beside[xs.start : xs.stop].reshape(-1, *ones)
        if space.shape[1] == 1:
            return space * (dx2 + dy2 + (z - slices) ** 2 if slices else dx2 + dy2)
        *deep, down, along = space.split(1, 1)
        within = down * dy2 + along * dx2
        return within + deep[0] * (z - slices) ** 2 if slices else within

    def taps(
        z: int, ys: range, xs: range, space: Tensor, slope: Tensor, *padded: Tensor
    ) -> list[Tensor]:
        step = steps(padded[0], z, ys, xs)
        seen = step if guide is None else steps(padded[1], z, ys, xs)
        unlike = F.hardtanh(seen * scale, -kernel.FAR, kernel.FAR)
        if fuzzy:
            weight = ((2 - slope * unlike.abs()) * math.exp(-0.5)).clamp(0, 1)
        else:
            unlike = unlike * unlike
            unlike = unlike.sum(channel, keepdim=True) if unlike.shape[channel] > 1 else unlike
            weight = torch.exp(slope * unlike - distance(space, z, ys, xs))
        return [(weight * step).sum((0, 1)), weight.sum((0, 1))]

    slope = ratio if fuzzy else -0.5 * ratio * ratio
    padded = [kernel.mirrored(each, radii) for each in (images, guide) if each is not None]
    if taps_at_once == (2 * rows + 1) * side and not slices:
        moved, weights = taps(0, range(tall), range(wide), space, slope, *padded)
        return images + moved / weights
    moved, weights = torch.zeros_like(images), images.new_zeros(())
    starts = range(2 * slices + 1), range(0, 2 * rows + 1, tall), range(0, side, wide)
    for z, y, x in itertools.product(*starts):
        part = z, range(y, min(y + tall, 2 * rows + 1)), range(x, min(x + wide, side))
        pull, weight = recomputed(taps, *part, space, slope, *padded)
        moved, weights = moved + pull, weights + weight
    return images + moved / weights


def _trial(draw: Draw) -> list[Tensor]:
    planes, each_plane, each_pixel = draw((2, 1, 11, 27), 0, 40), (2, 1, 1, 1), (2, 1, 11, 27)
    volume, guide = (draw((1, 2, 2, 3, 5), 0, 40) for _ in range(2))
    each_axis, each_voxel = draw((1, 3, 1, 1, 1), 0.1, 1), draw((1, 1, 2, 3, 5), 10, 30)
    return [
        window_mean(planes, draw(each_pixel, 0.1, 1), draw(each_plane, 7, 22), (1, 2)),
        window_mean(
            planes, planes.new_zeros(each_plane), draw(each_pixel, 5, 20), (2, 0), fuzzy=True
        ),
        window_mean(volume, each_axis, each_voxel, (1, 0, 1), guide=guide),
    ]
