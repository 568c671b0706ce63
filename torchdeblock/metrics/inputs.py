"""The checks and conversions that every metric starts with."""

import torch
from torch import Tensor

from torchdeblock.codec.colour import luma_of
from torchdeblock.core.tensors import PEAK, check_pixels, working_dtype
from torchdeblock.core.value_range import to_unit

IMAGE_DIMENSIONS = (-3, -2, -1)


def unit_range(pixels: Tensor) -> Tensor:
    """Checked pixels as full-precision floats in [0, 1]."""
    check_pixels(pixels, any_channels=True)
    values = to_unit(pixels, None).to(working_dtype(pixels.dtype))
    return values / PEAK if pixels.dtype == torch.uint8 else values


def unit_pair(pixels: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Two batches of images of one size, in one dtype, with leading dimensions broadcast."""
    first, second = unit_range(pixels), unit_range(reference)
    leading = range(4, min(first.ndim, second.ndim) + 1)
    pairs = [(first.shape[-n], second.shape[-n]) for n in leading]
    if first.shape[-3:] != second.shape[-3:] or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"cannot compare pixels of shape {tuple(first.shape)} with a reference of shape "
            f"{tuple(second.shape)}; give both the same size and channels"
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = torch.broadcast_tensors(first.to(dtype), second.to(dtype))
    return first, second


def luma_levels(pixels: Tensor) -> Tensor:
    """The luma ``(..., H, W)`` of checked pixels, in gray levels."""
    check_pixels(pixels)
    return luma_of(unit_range(pixels) * PEAK)
