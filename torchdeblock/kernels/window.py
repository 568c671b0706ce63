"""The op of the weighted window mean behind the bilateral and fuzzy filters.

Its tensors are those of ``layer.window.window_mean``. A guide of no channels stands for none.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from torchdeblock.core.tensors import pad_mirrored
from torchdeblock.kernels.registration import cpu_op, fake_like, save_inputs

MAX_RADIUS = 16
#: A neighbour that differs by this many σ weighs exactly nothing, in float64 too.
FAR = 40.0


@cpu_op("window_mean")
def window_mean(
    images: Tensor,
    guide: Tensor,
    space: Tensor,
    sigma: Tensor,
    radii: list[int],
    fuzzy: bool,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    """The mean, and if ``keep`` the sum of the weights, which the backward pass needs."""
    from torchdeblock.kernels.cpu import pairs, runtime, window

    mean, weights = empty_results(images, guide, space, sigma, radii, fuzzy, keep)
    window_shape = shape_of(images, guide, radii)
    slabs = _slabs(len(images), window_shape[2], radii).reshape(-1, 3)
    arguments = (slabs, window_shape, *_as_rows(images, guide, space, sigma, mean, weights))
    uniform = math.prod((*space.shape[2:], *sigma.shape[2:])) == 1
    one_plane = len(radii) == 2 and images.shape[1] + guide.shape[1] == 1
    if pairs.FASTER and uniform and one_plane and not fuzzy:
        runtime.run(pairs.forward, len(slabs), images.shape[-2], *arguments)
    else:
        runtime.run(window.forward, len(slabs), images.shape[-2], *arguments, fuzzy)
    return mean, weights


def empty_results(
    images: Tensor,
    guide: Tensor,
    space: Tensor,
    sigma: Tensor,
    radii: list[int],
    fuzzy: bool,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    """Room for the op's results. The loops check no bounds, so this checks the shapes."""
    count, channels, *size = images.shape
    fits = (
        len(radii) == len(size) in (2, 3)
        and 0 <= min(radii) <= max(radii) <= MAX_RADIUS
        and guide.shape == (count, guide.shape[1], *size)
        and (not fuzzy or channels + guide.shape[1] == 1)
        and space.shape[:2] in ((count, 1), (count, len(size)))
        and sigma.shape[:2] == (count, 1)
        and all(list(each.shape[2:]) in ([1] * len(size), size) for each in (space, sigma))
    )
    if not fits:
        shapes = [tuple(each.shape) for each in (images, guide, space, sigma)]
        raise ValueError(f"window_mean cannot take the shapes {shapes} with the radii {radii}")
    return images.new_empty(images.shape), images.new_empty(count, int(keep), *size)


window_mean.register_fake(empty_results)


@cpu_op("window_mean_backward")
def _window_mean_backward(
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
    from torchdeblock.kernels.cpu import runtime, window

    check_kept(weights)
    window_shape = shape_of(images, guide, radii)
    grads = [each.new_zeros(each.shape) for each in (images, guide)]
    # A value for a whole image gets a sum for each row, so that no two threads share one.
    grads += [s.new_zeros(*s.shape[:2], *images.shape[2:-1], s.shape[-1]) for s in (space, sigma)]
    rows = _as_rows(images, guide, space, sigma, mean, weights, grad, *grads)
    every = _slabs(len(images), window_shape[2], radii)
    # A slab adds to its neighbours' slices, so even slabs go before odd ones.
    for slabs in (every[:, first::2].reshape(-1, 3).copy() for first in (0, 1)):
        if len(slabs):
            arguments = (slabs, window_shape, *rows, fuzzy)
            runtime.run(window.backward, len(slabs), images.shape[-2], *arguments, overlap=True)
    return grads[0], grads[1], grads[2].sum_to_size(space.shape), grads[3].sum_to_size(sigma.shape)


_window_mean_backward.register_fake(lambda grad, *inputs: fake_like(*inputs[:4]))


def check_kept(weights: Tensor) -> None:
    if not weights.shape[1]:
        raise RuntimeError("window_mean needs keep=True for its backward pass")


def shape_of(images: Tensor, guide: Tensor, radii: Sequence[int]) -> tuple[int, ...]:
    """The channels, the guide's, the depth, height and width, and a radius for each of those."""
    flat = len(radii) == 2
    size = (1, *images.shape[2:]) if flat else images.shape[2:]
    return images.shape[1], guide.shape[1], *size, *((0, *radii) if flat else radii)


def mirrored(images: Tensor, radii: Sequence[int]) -> Tensor:
    """``(N, C, H, W)`` or ``(N, C, D, H, W)`` with the margin that a window needs."""
    *slices, rows, columns = radii
    if slices:
        flat = pad_mirrored(images.flatten(-2).flatten(0, 1)[:, None], slices[0], 0)
        images = flat.reshape(*images.shape[:2], flat.shape[2], *images.shape[-2:])
    padded = pad_mirrored(images.flatten(0, -3)[:, None], rows, columns)
    return padded.reshape(*images.shape[:-2], *padded.shape[-2:])


def _as_rows(*tensors: Tensor) -> list[np.ndarray]:
    """Each as ``(N·C, D·H, W)``."""
    arrays = (tensor.detach().contiguous().numpy() for tensor in tensors)
    return [a.reshape(len(a) * a.shape[1], math.prod(a.shape[2:-1]), a.shape[-1]) for a in arrays]


def _slabs(count: int, depth: int, radii: Sequence[int]) -> np.ndarray:
    """``(count, slabs, 3)``: the image, and the ends of slices as thick as a window's margins."""
    return _cut(count, depth, max(2 * radii[0], 1) if len(radii) == 3 else 1)


@lru_cache(maxsize=64)
def _cut(count: int, depth: int, thickness: int) -> np.ndarray:
    image, front = np.meshgrid(np.arange(count), np.arange(0, depth, thickness), indexing="ij")
    return np.stack([image, front, np.minimum(front + thickness, depth)], axis=-1)


def _save_window(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    save_inputs(ctx, (*inputs[:-1], *output), output)
    ctx.mark_non_differentiable(output[1])


window_mean.register_autograd(
    lambda ctx, grad, _: (
        *_window_mean_backward(grad, *ctx.saved_tensors, *ctx.others),
        *[None] * 3,
    ),
    setup_context=_save_window,
)
