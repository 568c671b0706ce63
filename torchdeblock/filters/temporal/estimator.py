"""Estimating from the pixels alone whether a codec damaged a clip, and how much."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK, block_dct
from torchdeblock.core.tensors import fit_to, full_precision
from torchdeblock.filters.learned.layers import Conv, Residuals, TwoLayers
from torchdeblock.video.clip import Clip

_PATCH, _MOST_PATCHES = 64, 5
_WIDTH = 64
_HALF = BLOCK // 2
# No patch counts for more than these log odds, so that a caption or a border cannot decide.
_SUREST = 6.0


class Estimate(NamedTuple):
    """The log odds that a picture was coded, and if so the log of its RMS error in gray levels."""

    odds: Tensor
    log_error: Tensor


class DamageEstimator(nn.Module):
    """Reads block spectra of luma and of its changes over time, on the grid and off it."""

    def __init__(self) -> None:
        super().__init__()
        self.read = Conv(5 * BLOCK**2, _WIDTH)
        self.body = nn.Sequential(Residuals(_WIDTH, 1, 1), Residuals(_WIDTH, 1, 3))
        self.verdict = TwoLayers(_WIDTH, _WIDTH, 2)

    def forward(self, patches: Tensor) -> Estimate:
        """``patches`` is ``(N, 3, H, W)``: a frame, the one before it and the one after."""
        with full_precision(patches.device):
            rows, columns = (max(side // BLOCK, 2) * BLOCK for side in patches.shape[-2:])
            own, others = fit_to(patches, (rows, columns)).split([1, 2], dim=1)
            planes = torch.cat([own - 128, others - own], dim=1)
            both = planes[..., :-BLOCK, :-BLOCK], planes[:, :2, _HALF:-_HALF, _HALF:-_HALF]
            spectra = (block_dct(torch.cat(both, dim=1)).square() + 0.1).log() / 3
        features = self.read(spectra.permute(0, 2, 3, 1, 4, 5).flatten(3), relu=True)
        pooled = self.body(features).relu().mean((1, 2), keepdim=True)
        return Estimate(*self.verdict(pooled).flatten(1).float().unbind(1))

    @torch.no_grad()
    def on_frames(self, clip: Clip, wanted: range, radius: int) -> Estimate:
        """For each frame ``(N, 1, 1, 1)``, the mean over the patches within ``radius`` frames."""
        known, results = clip.remembered("estimates"), []
        for number in wanted:
            nearby = range(max(number - radius, 0), min(number + radius + 1, len(clip)))
            for n in nearby:
                if clip.start + n not in known:
                    odds, errors = self(_spread_patches(clip, n))
                    odds = odds.clamp(-_SUREST, _SUREST)
                    known[clip.start + n] = torch.stack([odds.mean(), errors.mean()])
            results.append(torch.stack([known[clip.start + n] for n in nearby]).mean(0))
        return Estimate(*torch.stack(results, dim=1)[..., None, None, None])


def with_adjacent(luma: Tensor, number: int) -> Tensor:
    """A frame of ``(T, 1, H, W)`` and the two beside it. At an end, one side serves for both."""
    last = len(luma) - 1
    before, after = min(abs(number - 1), last), max(last - abs(last - number - 1), 0)
    return luma[[number, before, after], 0]


def _spread_patches(clip: Clip, number: int) -> Tensor:
    """Patches on the block grid, all over a frame."""
    frames, corners = with_adjacent(clip.planes[0], number), []
    for side in frames.shape[-2:]:
        count = min(-(-side // _PATCH), _MOST_PATCHES)
        spare = max(side - _PATCH, 0)
        corners.append([int(spare * (n + 0.5) / count) // BLOCK * BLOCK for n in range(count)])
    patches = [frames[:, y : y + _PATCH, x : x + _PATCH] for y in corners[0] for x in corners[1]]
    return torch.stack(patches).float()
