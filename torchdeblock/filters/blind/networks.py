"""The blind filter's networks. They take level-shifted planes."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdeblock.codec.sampling import average_down, interpolate_up
from torchdeblock.filters.learned.chroma import (
    ACTIVITY_REACH,
    AREA,
    GROUP,
    activity_gate,
    groups_of,
)
from torchdeblock.filters.learned.layers import (
    Conv,
    Pyramid,
    TwoLayers,
    fold,
    local_mean,
    pyramid_reach,
    squash,
    unfold,
)

_LUMA_GROUP = GROUP // 2
_HALF = (2, 2)
# In gray levels: typical contrast, faint contrast, and a typical correction. Chroma's are half.
_SIGNAL, _FAINT, _ERROR = 14.0, 3.0, 5.0
# The damage estimator averages this many features over a window of this many coarsest positions.
_EVIDENCE, _WINDOW = 32, 11


class _Trunk(Pyramid):
    """A pyramid whose coarser levels start from a learned bias, and not from an earlier stage."""

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__(levels)
        self.start = nn.ParameterList(torch.zeros(level[0]) for level in levels[1:])

    def of(self, finest: Tensor) -> list[Tensor]:
        return self([finest, *(bias[None, None, None] for bias in self.start)])


class BlindLuma(nn.Module):
    """A U-Net of residual blocks from ½ resolution down, which is told nothing of the damage."""

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.reach = pyramid_reach(levels, _LUMA_GROUP) + 3 * _LUMA_GROUP
        self.read = Conv(2 * _LUMA_GROUP**2 + 1, levels[0][0], 3)
        self.pyramid = _Trunk(levels)
        self.write = Conv(levels[0][0], _LUMA_GROUP**2, 3, gain=0.05)

    def forward(self, plane: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The correction ``(N, 1, H, W)``, and the features of each level."""
        groups = fold(plane[:, 0, ..., None], _LUMA_GROUP)
        mean = local_mean(groups)
        contrast = groups - mean
        inputs = torch.cat([contrast / _SIGNAL, squash(contrast / _FAINT), mean / 128], dim=-1)
        features = self.pyramid.of(self.read(inputs))
        correction = _ERROR * self.write(features[0]).to(plane.dtype)
        return unfold(correction, _LUMA_GROUP)[:, None, ..., 0], features


class DamageEstimator(nn.Module):
    """Estimates how damaged a wide area is, which gives the blend weights of the corrections.

    Ringing cannot be told from texture at one edge, so without it clean pictures would be smoothed.
    """

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.side = _LUMA_GROUP << (len(levels) - 1)
        self.reach = (_WINDOW // 2 + 1) * self.side
        self.evidence = Conv(levels[-1][0], _EVIDENCE)
        self.verdict = TwoLayers(_EVIDENCE, _EVIDENCE, 2)

    def forward(self, coarsest: Tensor, dtype: torch.dtype) -> Tensor:
        """Weights from 0 to 2 for luma and for chroma, ``(N, 2, H, W)``."""
        found = self.evidence(coarsest, relu=True).permute(0, 3, 1, 2).to(dtype)
        for window in ((1, _WINDOW), (_WINDOW, 1)):
            padding = window[0] // 2, window[1] // 2
            found = F.avg_pool2d(found, window, 1, padding, count_include_pad=False)
        verdict = self.verdict(found.permute(0, 2, 3, 1)).permute(0, 3, 1, 2).to(dtype)
        return interpolate_up(2 * torch.sigmoid(2 * verdict), (self.side, self.side))


class BlindChroma(nn.Module):
    """Corrects both chroma planes, by offsets and by adding some of luma's contrast and detail."""

    def __init__(self, levels: Sequence[Sequence[int]], luma_width: int) -> None:
        super().__init__()
        self.reach = max(pyramid_reach(levels, GROUP) + 2 * GROUP, ACTIVITY_REACH)
        self.read = Conv(3 * (AREA + 1) + AREA, levels[0][0])
        self.guide = Conv(luma_width, levels[0][0], gain=0.1)
        self.pyramid = _Trunk(levels)
        self.write = Conv(levels[0][0], 2 * 3 * AREA, gain=0.05)

    def forward(self, planes: Sequence[Tensor], luma: Tensor, features: Tensor) -> list[Tensor]:
        """The two corrections, given restored luma and its network's features at ¼."""
        groups = [groups_of(plane) for plane in (luma, *planes)]
        means = [local_mean(each) for each in groups]
        contrast, *colours = (each - mean for each, mean in zip(groups, means, strict=True))
        detail = groups_of(luma - interpolate_up(average_down(luma, _HALF), _HALF))
        inputs = [
            *(squash(contrast / (2 * _SIGNAL)), squash(detail / (_SIGNAL / 2)), means[0] / 128),
            *(colour / (_SIGNAL / 2) for colour in colours),
            *(mean / 64 for mean in means[1:]),
        ]
        finest = self.read(torch.cat(inputs, dim=-1), plus=self.guide(features))
        outputs = self.write(self.pyramid.of(finest)[0]) * activity_gate(planes)
        parts = outputs.split(AREA, dim=-1)
        corrections = (
            _ERROR / 2 * offset + contrast * of_contrast / 8 + detail * of_detail / 2
            for offset, of_contrast, of_detail in (parts[:3], parts[3:])
        )
        return [unfold(correction, GROUP)[:, None, ..., 0] for correction in corrections]
