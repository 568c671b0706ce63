"""How many of an image's edges are the original's."""

import numpy as np
import torch
from torch import Tensor

from torchdeblock.metrics.inputs import luma_levels, unit_pair

_SMALLEST_EDGE = 20


def edge_validity(
    pixels: Tensor, reference: Tensor, thresholds: tuple[float, float] = (10, 20)
) -> Tensor:
    """True edge points over false ones, against the reference's edges. Not differentiable.

    Edges are Canny's on the luma, with σ = 1, the two ``thresholds`` in gray levels, and edges of
    under 20 pixels dropped. With no false point, the result is the number of true ones.
    """
    first, second = (luma_levels(image.detach()) for image in unit_pair(pixels, reference))
    ratios = []
    for pair in torch.stack([first, second], dim=-3).reshape(-1, 2, *first.shape[-2:]).cpu():
        found, true = (_edges(plane.numpy(), thresholds) for plane in pair)
        ratios.append((found & true).sum() / max((found & ~true).sum(), 1))
    return first.new_tensor(ratios).reshape(first.shape[:-2])


def _edges(luma: np.ndarray, thresholds: tuple[float, float]) -> np.ndarray:
    from skimage import feature, measure  # Slow to import.

    edges = feature.canny(luma, 1, *thresholds, mode="nearest")
    labels = measure.label(edges, connectivity=2)
    return edges & (np.bincount(labels.ravel()) >= _SMALLEST_EDGE)[labels]
