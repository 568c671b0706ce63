"""SSIM and MS-SSIM (Wang et al.), with an 11×11 Gaussian window, averaged over channels."""

import pytorch_msssim
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.metrics.inputs import unit_pair
from torchdeblock.tensors import full_precision, pad_edges

_WINDOW = 11
SCALE_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)
CONSTANTS = (0.01, 0.03)
# So large a first constant makes the luminance term 1, which leaves contrast and structure.
_WITHOUT_LUMINANCE = (1e5, 0.03)
# A power below 1 has no finite slope at 0, where anticorrelated images would land.
_SMALLEST_TERM = 1e-6


def ssim(pixels: Tensor, reference: Tensor) -> Tensor:
    """Structural similarity, at most 1. An image smaller than the window has its edges repeated."""
    pixels, reference = unit_pair(pixels, reference)
    return _per_channel(pixels, reference, CONSTANTS).mean(-1)


def ms_ssim(pixels: Tensor, reference: Tensor) -> Tensor:
    """Multi-scale SSIM.

    Five scales need a side over 160 pixels. A smaller image uses the scales that fit, with their
    weights scaled to the same sum.
    """
    pixels, reference = unit_pair(pixels, reference)
    side = min(pixels.shape[-2:])
    weights = [w for n, w in enumerate(SCALE_WEIGHTS) if n == 0 or side > (_WINDOW - 1) << n]
    product = pixels.new_ones(())
    for scale, weight in enumerate(weights):
        if scale:
            pixels, reference = _halve(pixels), _halve(reference)
        constants = CONSTANTS if scale == len(weights) - 1 else _WITHOUT_LUMINANCE
        term = _per_channel(pixels, reference, constants).clamp(min=_SMALLEST_TERM)
        product = product * term ** (weight * sum(SCALE_WEIGHTS) / sum(weights))
    return product.mean(-1)


def _per_channel(pixels: Tensor, reference: Tensor, constants: tuple[float, float]) -> Tensor:
    height, width = pixels.shape[-2:]
    padding = (0, max(0, _WINDOW - width), 0, max(0, _WINDOW - height))
    first, second = (
        pad_edges(image.reshape(-1, 1, height, width), *padding) for image in (pixels, reference)
    )
    with full_precision(pixels.device):
        scores = pytorch_msssim.ssim(first, second, data_range=1, size_average=False, K=constants)
    return scores.reshape(pixels.shape[:-2])


def _halve(pixels: Tensor) -> Tensor:
    height, width = pixels.shape[-2:]
    small = F.avg_pool2d(pixels.reshape(-1, 1, height, width), 2, padding=(height % 2, width % 2))
    return small.reshape(*pixels.shape[:-2], *small.shape[-2:])
