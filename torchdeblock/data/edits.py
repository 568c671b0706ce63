"""What can be done to a uint8 image ``(C, H, W)``: cutting, scaling and changing its channels."""

from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchdeblock.codec.colour import rgb_to_ycbcr
from torchdeblock.core.tensors import from_levels
from torchdeblock.io.picture import Picture, to_pillow


class Region(NamedTuple):
    """A rectangle of an image. It may reach past the bottom and the right.

    Attributes:
        slices: those of a volume ``(D, C, H, W)`` that it covers, if not all.
    """

    top: int
    left: int
    height: int
    width: int
    slices: range | None = None

    def of(self, pixels: Tensor) -> Tensor:
        if self.slices is not None:
            pixels = pixels[..., self.slices.start : self.slices.stop, :, :, :]
        return pixels[..., self.top : self.top + self.height, self.left : self.left + self.width]

    def middle(self, size: int) -> "Region":
        height, width = min(self.height, size), min(self.width, size)
        top, left = (self.height - height) // 2, (self.width - width) // 2
        return Region(self.top + top, self.left + left, height, width, self.slices)

    @property
    def depth(self) -> int:
        return 1 if self.slices is None else len(self.slices)


def whole(pixels: Tensor) -> Region:
    return Region(0, 0, pixels.shape[-2], pixels.shape[-1])


def middle(pixels: Tensor, size: int) -> Tensor:
    """The middle of an image, at most ``size`` pixels a side."""
    return whole(pixels).middle(size).of(pixels)


def with_channels(pixels: Tensor, count: int) -> Tensor:
    """The image's luma, or its gray as RGB."""
    if pixels.shape[-3] == count:
        return pixels
    if count == 3:
        return pixels.expand(*pixels.shape[:-3], 3, -1, -1)
    luma = rgb_to_ycbcr(pixels.float())[0].unsqueeze(-3)
    return luma if pixels.is_floating_point() else from_levels(luma, torch.uint8)


def resized(
    pixels: Tensor, factor: float, method: Image.Resampling = Image.Resampling.BICUBIC
) -> Tensor:
    height, width = (max(1, round(side * factor)) for side in pixels.shape[-2:])
    return from_pillow(to_pillow(Picture(pixels)).resize((width, height), method))


def from_pillow(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)
