"""Blocks that straddle two neighbours, where the DCT-domain filters work."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK, block_dct, block_idct
from torchdeblock.core.tensors import is_fixed

_HALF = BLOCK // 2


def change_straddling(
    pixels: Tensor, change: Callable[[Tensor, Tensor], Tensor], edges: str = "both"
) -> Tensor:
    """Change the blocks across the vertical edges of ``(N, 1, H, W)``, then the horizontal ones.

    ``change`` gets the plane and the DCT of the blocks made of each block's right half and its
    neighbour's left half, and returns what to add to that DCT. The second pass is transposed.
    ``edges`` may name one of the two kinds.
    """
    for turn in ("vertical", "horizontal"):
        if edges in (turn, "both"):
            pixels = pixels + _across_columns(pixels, change)
        pixels = pixels.mT.contiguous()
    return pixels


def _across_columns(pixels: Tensor, change: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    width = pixels.shape[-1]
    if is_fixed(width) and width > BLOCK:
        added = change(pixels, block_dct(pixels[..., _HALF:-_HALF]))
        return F.pad(block_idct(added), (_HALF, _HALF))
    # A single block has no edge, and a graph cannot branch on that. So there is one block more,
    # and what changes across its edge is dropped.
    wider = F.pad(pixels, (0, BLOCK))
    added = block_idct(change(wider, block_dct(wider[..., _HALF:-_HALF])))
    inside = torch.arange(width, device=pixels.device) < width - BLOCK
    return F.pad(added * inside, (_HALF, 0))[..., :-_HALF]
