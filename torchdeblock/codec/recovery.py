"""Recovering quantization indices from a plane that was decoded with a known table."""

import torch
from torch import Tensor

from torchdeblock.codec.dct import LEVEL_SHIFT, block_dct, block_idct, to_blocks
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.surrogates import with_gradient_of
from torchdeblock.core.tensors import PEAK


def nearest_indices(plane: Tensor, table: Tensor, rounds: int = 3) -> tuple[Tensor, Tensor]:
    """The indices whose decoding is nearest to ``plane``, and each block's mean squared misfit.

    The decoder clipped what overshot black or white; ``rounds`` times, those pixels are let
    overshoot again.
    """
    shifted, step = plane - LEVEL_SHIFT, table[..., None, None, :, :]
    lowest = torch.where(plane < 0.5, -2 * PEAK, shifted)
    highest = torch.where(plane > PEAK - 0.5, 2 * PEAK, shifted)
    unclipped = shifted
    for _ in range(rounds + 1):
        indices = (block_dct(unclipped) / step).round()
        decoded = block_idct(indices * step)
        unclipped = decoded.clamp(lowest, highest)
    return indices, to_blocks((decoded - unclipped) ** 2).mean((-2, -1), keepdim=True)


def recover_indices(plane: Tensor, table: Tensor) -> Tensor:
    """The indices ``(..., rows, columns, 8, 8)`` that decode to ``plane``.

    A block that no indices explain, because it was cut or edited or coded with another table,
    gets its coefficients over their steps unrounded: its intervals are then centred on what it
    holds, and nothing is quantized a second time.
    """
    step = table[..., None, None, :, :]
    scaled = block_dct(plane - LEVEL_SHIFT) / step
    indices, misfit = nearest_indices(plane.detach(), table.detach())
    tolerance = 1 + mean_step(step.detach())[..., None, None] / 20
    return with_gradient_of(torch.where(misfit < tolerance**2, indices, scaled.detach()), scaled)
