"""The network that merges a frame with its neighbours, and then cleans the result."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK
from torchdeblock.filters.learned.layers import (
    Conv,
    Pyramid,
    TwoLayers,
    fold,
    pyramid_reach,
    unfold,
)
from torchdeblock.filters.temporal.inputs import CHROMA, FACTS, LUMA, Inputs
from torchdeblock.filters.temporal.motion import CELL
from torchdeblock.filters.temporal.neighbours import COUNT

_SAMPLES = LUMA + CHROMA
# What each neighbour counts for before any training.
_START = 0.1
# A larger frame goes in strips of this many cells at most, which bounds its features' memory.
_MOST_CELLS = 62_500


class TemporalNetwork(nn.Module):
    """Weighs the neighbours in each cell, sums those before and those after, and corrects.

    The levels are at ½, ¼ and ⅛ of the resolution.
    """

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        fine, middle, coarse = (level[0] for level in levels)
        self.reach = pyramid_reach(levels, CELL // 2) + 5 * CELL
        self.facts = Conv(FACTS, middle)
        self.compare = TwoLayers(middle, middle, middle, 3)
        self.weigh = Conv(middle, 2 * COUNT, gain=0.05)
        self.read = Conv(5 * _SAMPLES + 8, 4 * fine)
        self.blocks = nn.Parameter(torch.zeros(coarse))
        self.pyramid = Pyramid(levels)
        self.write = Conv(4 * fine, 3 * _SAMPLES, gain=0.03)

    def forward(self, inputs: Inputs) -> Tensor:
        """The change of each cell's samples, in gray levels."""
        rows, columns = inputs.scale.shape[1:3]
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or rows * columns <= _MOST_CELLS:
            return self._at_once(inputs)
        # Even numbers of rows keep the blocks whole.
        margin, strips = 2 * -(-self.reach // BLOCK), -(-rows * columns // _MOST_CELLS)
        height, changes = 2 * -(-rows // (2 * strips)), []
        for top in range(0, rows, height):
            first = max(top - margin, 0)
            strip = Inputs(*(part[:, first : top + height + margin] for part in inputs))
            changes.append(self._at_once(strip)[:, top - first : top - first + height])
        return torch.cat(changes, dim=1)

    def _at_once(self, inputs: Inputs) -> Tensor:
        context = self.facts(inputs.facts, relu=True)
        context = self.compare(context, plus=context)
        weights = (self.weigh(context) + _START)[..., None].split(COUNT, dim=3)
        parts = inputs.luma, inputs.chroma
        sums = torch.cat([_by_side(d * w).sum(4) for d, w in zip(parts, weights, strict=True)], -1)
        features = [
            unfold(self.read(_seen(inputs, sums)), 2),
            context,
            self.blocks[None, None, None],
        ]
        written = self.write(fold(self.pyramid(features)[0], 2)).unflatten(-1, (3, _SAMPLES))
        merged = (sums * (1 + written[..., 1:, :])).sum(3)
        return (merged + written[..., 0, :] / 2).to(inputs.scale.dtype) * inputs.scale


def _seen(inputs: Inputs, sums: Tensor) -> Tensor:
    # The nearest frames also show what the codec added to its prediction.
    nearest = [2 * _by_side(part)[..., 0, :].flatten(3) for part in (inputs.luma, inputs.chroma)]
    return torch.cat([inputs.detail / 2, 3 * sums.flatten(3), *nearest, inputs.facts[..., :8]], -1)


def _by_side(neighbours: Tensor) -> Tensor:
    return neighbours.unflatten(3, (2, -1))
