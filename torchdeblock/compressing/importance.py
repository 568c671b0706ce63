"""How much an error in each coefficient adds to the loss, for choosing indices."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import ycbcr_to_rgb
from torchdeblock.codec.dct import BLOCK, block_idct
from torchdeblock.codec.sampling import Ratio, average_down, interpolate_up, repeat_up
from torchdeblock.core.tensors import PEAK, fit_to, pad_edges, pad_to_multiple, to_levels
from torchdeblock.metrics.structural import CONSTANTS, SCALE_WEIGHTS

_HALF = (2, 2)
_WINDOW = torch.signal.windows.gaussian(11, std=1.5)


def importance(pixels: Tensor, transformed: Coded, loss: str) -> list[Tensor]:
    """For each plane, weights that broadcast against its indices ``(rows, columns, 8, 8)``.

    For PSNR, a weight is the energy that a unit coefficient puts into the RGB image. For MS-SSIM
    it is that energy as each scale's window sees it, over the contrast that masks it there.
    """
    masks = _masks(pixels) if loss == "ms-ssim" else None
    gains = plane_colours(len(pixels)).square().mean(1).tolist()
    weights = []
    for gain, ratio, indices in zip(gains, transformed.ratios, transformed.indices, strict=True):
        own = _energies(ratio)[0] if masks is None else masked_energies(masks, ratio, indices)
        weights.append(gain * own)
    return weights


def plane_colours(planes: int) -> Tensor:
    """``(planes, channels)``: what one level in each plane adds to the gray or RGB channels."""
    unit_steps = ycbcr_to_rgb(torch.eye(3)[..., None, None].unbind(), neutral=0)
    return unit_steps[:planes, :planes, 0, 0]


def masked_energies(masks: Tensor, ratio: Ratio, indices: Tensor) -> Tensor:
    """A plane's weights, from ``masks (maps, rows, columns)`` on the grid of luma's blocks.

    The first five maps weigh an error's local variance at each scale. Five more may follow, for
    the energy of what a blur removes from it.
    """
    by_block = average_down(pad_to_multiple(masks, *ratio), ratio)
    by_block = fit_to(by_block, (indices.shape[0], indices.shape[1]))
    energies = _energies(ratio)[1 : 1 + len(masks)]
    return (by_block.flatten(1).T @ energies.flatten(1)).reshape(indices.shape)


def block_means(maps: Tensor, scale: int) -> Tensor:
    """The means, in each of luma's blocks, of maps that were halved ``scale`` times."""
    if not (side := BLOCK >> scale):
        return repeat_up(maps, _HALF)
    return average_down(pad_to_multiple(maps, side, side), (side, side))


def _masks(pixels: Tensor) -> Tensor:
    """``(scales, rows, columns)``: the slope of 1 − MS-SSIM against each block's error variance."""
    levels = pad_to_multiple(to_levels(pixels).mean(0) - PEAK / 2, 2 * BLOCK, 2 * BLOCK)
    masks = []
    for scale, weight in enumerate(SCALE_WEIGHTS):
        levels = average_down(levels, _HALF) if scale else levels
        slope = weight / (2 * _local_variance(levels) + (CONSTANTS[1] * PEAK) ** 2)
        masks.append(block_means(slope, scale))
    return torch.stack(masks)


@cache
def _energies(ratio: Ratio) -> Tensor:
    """Each basis function's energy: plain, and then for each of the maps of a mask."""
    basis = block_idct(torch.eye(BLOCK * BLOCK).reshape(-1, 1, 1, BLOCK, BLOCK))
    waves = interpolate_up(F.pad(basis, (BLOCK,) * 4), ratio)
    energies, details = [waves.square().sum((1, 2))], []
    for scale in range(len(SCALE_WEIGHTS)):
        waves = average_down(pad_to_multiple(waves, *_HALF), _HALF) if scale else waves
        padded = F.pad(waves, (6,) * 4)
        energies.append(_local_variance(padded).sum((1, 2)) * 4**scale)
        details.append((padded - _blur(padded)).square().sum((1, 2)) * 4**scale)
    return torch.stack(energies + details).unflatten(1, (BLOCK, BLOCK))


def _local_variance(planes: Tensor) -> Tensor:
    return (_blur(planes.square()) - _blur(planes).square()).clamp(min=0)


def _blur(planes: Tensor) -> Tensor:
    taps = (_WINDOW / _WINDOW.sum()).tolist()
    for _ in range(2):
        padded, planes = pad_edges(planes, 0, 0, 5, 5), torch.zeros_like(planes)
        for offset, tap in enumerate(taps):
            planes.add_(padded[..., offset : offset + planes.shape[-2], :], alpha=tap)
        planes = planes.mT.contiguous()
    return planes
