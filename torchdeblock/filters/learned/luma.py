"""The network that restores one plane by itself."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK, block_dct, block_idct
from torchdeblock.codec.tables import mean_step
from torchdeblock.filters.learned.layers import (
    Conv,
    Placement,
    Pyramid,
    TwoLayers,
    fold,
    local_mean,
    pyramid_reach,
    squash,
    unfold,
)

# Planes are level-shifted here, so these are black and white.
BLACK, WHITE = -128.0, 127.0


def signal_scale(steps: Tensor) -> Tensor:
    """What inputs are divided by under this table. The 4 keeps them moderate if it is fine."""
    return 4 + 0.8 * mean_step(steps) ** 0.7


def error_scale(steps: Tensor) -> Tensor:
    """The size of a typical correction under this table, in gray levels."""
    return 0.4 * mean_step(steps) ** 0.7


def describe_table(steps: Tensor) -> Tensor:
    """Quantization steps ``(N, 1, 1, 1, 8, 8)`` as features ``(N, 1, 1, 64)``."""
    return (steps[:, 0].flatten(-2).log() - 3.5) / 2


class LumaStage(nn.Module):
    """Correct the pixels by convolutions, then place each coefficient in its interval."""

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        # Each finest position holds a group of this many pixels a side.
        self.side = BLOCK >> (len(levels) - 1)
        finest, coarsest = levels[0][0], levels[-1][0]
        self.read = Conv(2 * self.side**2 + 1, finest, 3)
        self.pyramid = Pyramid(levels)
        self.write = Conv(finest, self.side**2, 3, gain=0.05)
        self.placement = Placement(coarsest, coarsest)

    def forward(
        self, estimate: Tensor, decoded: Tensor, steps: Tensor, features: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The new estimate ``(N, 1, H, W)`` and features."""
        groups = fold(estimate[:, 0, ..., None], self.side)
        mean = local_mean(groups)
        departure = fold((decoded - estimate.clamp(BLACK, WHITE))[:, 0, ..., None], self.side)
        scale = signal_scale(steps)
        inputs = torch.cat([(groups - mean) / scale, departure * (2 / scale), mean / 128], dim=-1)
        features = self.pyramid([self.read(inputs, plus=features[0]), *features[1:]])
        correction = unfold(self.write(features[0]), self.side)[:, None, ..., 0]
        offsets = block_dct(estimate + error_scale(steps) * correction - decoded) / steps
        return decoded + block_idct(self.placement(offsets, features[-1], steps) * steps), features


class LumaNetwork(nn.Module):
    """Stages of :class:`LumaStage`, whose coarsest level has one position for each block."""

    def __init__(self, stages: int, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.widths = [level[0] for level in levels]
        side = BLOCK >> (len(levels) - 1)
        self.reach = stages * (pyramid_reach(levels, side) + 3 * side)
        self.table = TwoLayers(64, 64, sum(self.widths))
        self.blocks = TwoLayers(3 * 64, self.widths[-1], self.widths[-1])
        self.stages = nn.ModuleList(LumaStage(levels) for _ in range(stages))

    def forward(self, change: Tensor, indices: Tensor, steps: Tensor) -> Tensor:
        """Restore a level-shifted plane from its indices and what earlier filters changed."""
        decoded = block_idct(indices * steps)
        table = describe_table(steps)
        squashed = squash(indices[:, 0].flatten(-2))
        blocks = torch.cat([squashed, squashed.abs(), table.expand_as(squashed)], dim=-1)
        features = list(self.table(table).split(self.widths, dim=-1))
        features[-1] = self.blocks(blocks, plus=features[-1])
        estimate = decoded + change
        for stage in self.stages:
            estimate, features = stage(estimate, decoded, steps, features)
        return estimate
