"""SSIM and MS-SSIM (Wang et al.), with an 11×11 Gaussian window, averaged over channels."""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.sampling import average_down
from torchdeblock.core.precision import exact_blur
from torchdeblock.core.tensors import Constant, pad_edges
from torchdeblock.kernels.constants import SSIM_CONSTANTS, SSIM_TAPS, SSIM_WINDOW
from torchdeblock.kernels.second_order import twice_differentiable
from torchdeblock.kernels.similarity import similarity
from torchdeblock.metrics.inputs import unit_pair

SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
CONSTANTS = SSIM_CONSTANTS
_TAPS = Constant(SSIM_TAPS)
# A power below 1 has no finite slope at 0, where anticorrelated images would land.
_SMALLEST_TERM = 1e-6


def ssim(pixels: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity, at most 1. An image smaller than the window has its edges repeated."""
    pixels, reference = unit_pair(pixels, reference)
    return _terms(pixels, reference, scales=1)[0].mean(-1)


def ms_ssim(pixels: Tensor, reference: Tensor) -> Tensor:
    """Multi-scale SSIM.

    Five scales need a side over 160 pixels. A smaller image uses the scales that fit, with their
    weights scaled to the same sum.
    """
    pixels, reference = unit_pair(pixels, reference)
    side = min(pixels.shape[-2:])
    weights = [w for n, w in enumerate(SCALE_WEIGHTS) if n == 0 or side > (SSIM_WINDOW - 1) << n]
    product = pixels.new_ones(())
    terms = _terms(pixels, reference, len(weights)).clamp(min=_SMALLEST_TERM)
    for term, weight in zip(terms.unbind(), weights, strict=True):
        product = product * term ** (weight * sum(SCALE_WEIGHTS) / sum(weights))
    return product.mean(-1)


def _terms(pixels: Tensor, reference: Tensor, scales: int) -> Tensor:
    """``(scales, ..., C)``: each scale's contrast and structure term, and the last one's SSIM."""
    height, width = pixels.shape[-2:]
    padding = (0, max(0, SSIM_WINDOW - width), 0, max(0, SSIM_WINDOW - height))
    planes = [pad_edges(image.flatten(0, -3), *padding) for image in (pixels, reference)]
    definition = partial(_plain_terms, scales=scales)
    if kernels.usable(*planes):
        terms = twice_differentiable(lambda x, y: similarity(x, y, scales), definition, *planes)
    else:
        terms = definition(*planes)
    return terms.reshape(scales, *pixels.shape[:-2])


def _plain_terms(first: Tensor, second: Tensor, scales: int) -> Tensor:
    terms = []
    for scale in range(scales):
        if scale:
            first, second = _halve(first), _halve(second)
        terms.append(_plain_similarity(first, second, luminance=scale == scales - 1))
    return torch.stack(terms)


def _plain_similarity(first: Tensor, second: Tensor, luminance: bool) -> Tensor:
    """In terms of sum and difference it needs four blurs, and stays precise in float32."""
    pair = torch.stack([first + second, first - second])
    means, powers = exact_blur(torch.stack([pair, pair.square()]), _TAPS)
    squares = means.square()
    terms = _likeness(powers - squares, CONSTANTS[1])
    if luminance:
        terms = terms * _likeness(squares, CONSTANTS[0])
    return terms.mean((-2, -1))


def _likeness(energies: Tensor, constant: float) -> Tensor:
    """(2xy + K²) / (x² + y² + K²), from (x + y)² and (x − y)²."""
    total, difference = energies
    return 1 - 2 * difference / (total + difference + 2 * constant**2)


def _halve(pixels: Tensor) -> Tensor:
    """pytorch-msssim's pooling, which puts zeros before a side of odd length."""
    rows, columns = (length % 2 for length in pixels.shape[-2:])
    padded = F.pad(pixels, (columns, 0, rows, 0)) if rows or columns else pixels
    return average_down(padded, (2, 2))
