"""The projection into the quantization intervals, which any filter can end with."""

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.codec.dct import AC, BLOCK, block_dct, block_idct
from torchdeblock.core.recording import needs_gradient
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import Setting


def project(pixels: Tensor, centres: Tensor, half_width: Tensor) -> Tensor:
    """Clip each block DCT coefficient of ``pixels`` to ``centres ± half_width``."""
    return block_idct(centres + _within(block_dct(pixels) - centres, half_width))


def _within(offsets: Tensor, half_width: Tensor) -> Tensor:
    if not needs_gradient(offsets, half_width):
        return offsets.clamp(-half_width, half_width)
    # The backward pass of clamp between tensors is some forty operations.
    fixed = offsets.detach()
    return torch.where(fixed.abs() > half_width, fixed.sign() * half_width, offsets)


class IntervalProjection(nn.Module):
    """Move a plane to the nearest one that quantizes to the file's indices.

    ``width · shape`` is the intervals' width in steps. At 1, the handcrafted value, they are the
    codec's own; narrower intervals hold the result closer to the plain decoding.
    """

    def __init__(self) -> None:
        super().__init__()
        self.width = Setting(1.0, unit="steps")
        self.shape = Setting(np.ones((BLOCK, BLOCK)), by_table=False)

    def intervals(self, plane: Plane) -> tuple[Tensor, Tensor]:
        """The intervals' centres and half widths, for :func:`project` of level-shifted pixels."""
        width = self.width(plane)[..., None, None] * self.shape(plane)
        return plane.indices() * plane.steps, width * (plane.steps / 2)


class FinalProjection(IntervalProjection):
    """A projection that can also learn where in its interval a coefficient belongs.

    Before clipping, the offset from the centre is multiplied by ``slope`` where the index is zero
    and by ``coded_slope`` elsewhere, and the latter move ``centroid`` steps toward zero, where
    they are likelier to lie. The handcrafted values do none of that.
    """

    def __init__(self) -> None:
        super().__init__()
        self.slope = Setting(1.0)
        self.coded_slope = Setting(1.0)
        self.slope_shape = Setting(np.ones((BLOCK, BLOCK)), by_table=False)
        self.centroid = Setting(0.0, signed=True, unit="steps")

    def forward(self, plane: Plane) -> Tensor:
        centres, half_width = self.intervals(plane)
        side = (centres / plane.steps).detach().round().sign() * AC.like(centres)
        zero, coded = (s(plane)[..., None, None] for s in (self.slope, self.coded_slope))
        slope = (zero + (coded - zero) * side.abs()) * self.slope_shape(plane)
        offsets = slope * (block_dct(plane.pixels - plane.middle) - centres)
        offsets = offsets - self.centroid(plane)[..., None, None] * (plane.steps * side)
        return block_idct(centres + _within(offsets, half_width)) + plane.middle
