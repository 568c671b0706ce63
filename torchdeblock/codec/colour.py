"""JFIF's full-range YCbCr, with libjpeg's 16-bit constants. Values are in gray levels."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchdeblock.codec.dct import LEVEL_SHIFT
from torchdeblock.core.surrogates import floor_through, round_through
from torchdeblock.core.tensors import PEAK
from torchdeblock.kernels.jpeg_constants import (
    CB_TO_BLUE,
    CB_TO_GREEN,
    COLOUR_UNIT,
    CR_TO_GREEN,
    CR_TO_RED,
    TO_YCBCR,
)

Colour = Literal["gray", "ycbcr", "rgb", "cmyk", "ycck"]


def rgb_to_ycbcr(rgb: Tensor) -> list[Tensor]:
    """The three planes ``(..., H, W)`` of ``(..., 3, H, W)``, with neutral chroma at 128."""
    red, green, blue = rgb.unbind(-3)
    luma, cb, cr = ((red * r).add_(green, alpha=g).add_(blue, alpha=b) for r, g, b in TO_YCBCR)
    return [luma, cb.add_(LEVEL_SHIFT), cr.add_(LEVEL_SHIFT)]


def luma_of(levels: Tensor) -> Tensor:
    """``(..., H, W)`` of gray or RGB ``(..., C, H, W)``."""
    return levels[..., 0, :, :] if levels.shape[-3] == 1 else rgb_to_ycbcr(levels)[0]


def libjpeg_ycbcr(rgb: Tensor) -> list[Tensor]:
    """:func:`rgb_to_ycbcr` in whole levels. Chroma's halves round down, to stay under 256."""
    luma, *chroma = rgb_to_ycbcr(rgb)
    return [round_through(luma), *(floor_through(c.add_(0.5 - COLOUR_UNIT)) for c in chroma)]


def ycbcr_to_rgb(planes: Sequence[Tensor], neutral: float = LEVEL_SHIFT) -> Tensor:
    """The inverse of :func:`rgb_to_ycbcr`. Differences of planes have ``neutral=0``."""
    luma, cb, cr = planes[0], planes[1] - neutral, planes[2] - neutral
    red = luma.add(cr, alpha=CR_TO_RED)
    green = luma.add(cb, alpha=CB_TO_GREEN).add_(cr, alpha=CR_TO_GREEN)
    blue = luma.add(cb, alpha=CB_TO_BLUE)
    return torch.stack([red, green, blue], dim=-3)


def mix_planes(planes: Sequence[Tensor], colour: Colour, neutral: float) -> Tensor:
    """Gray, RGB or CMYK channels from a file's planes at full size. In CMYK, 255 is full ink."""
    if colour == "ycbcr":
        return ycbcr_to_rgb(planes, neutral)
    if colour == "ycck":
        return torch.cat([ycbcr_to_rgb(planes, neutral), PEAK - planes[3].unsqueeze(-3)], dim=-3)
    stacked = planes[0].unsqueeze(-3) if colour == "gray" else torch.stack(list(planes), dim=-3)
    # Files hold CMYK inverted, as Adobe's programs write it.
    return PEAK - stacked if colour == "cmyk" else stacked


def ink_to_rgb(channels: Tensor) -> Tensor:
    """RGB from CMYK channels, without a colour profile. Gray and RGB pass through."""
    if channels.shape[-3] != 4:
        return channels
    paper = PEAK - channels.clamp(0, PEAK)
    return paper[..., :3, :, :] * paper[..., 3:, :, :] / PEAK
