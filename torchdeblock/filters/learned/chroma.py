"""The network that restores and upsamples both chroma planes, guided by luma."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK, block_dct, block_idct
from torchdeblock.codec.sampling import Ratio, average_down, interpolate_up, repeat_up
from torchdeblock.core.tensors import fit_to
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
from torchdeblock.filters.learned.luma import describe_table, error_scale, signal_scale
from torchdeblock.layer.plane import Plane

# Chroma is smooth, so each finest position holds a group of 4×4 pixels, whatever the subsampling.
GROUP = 4
AREA = GROUP * GROUP
# What luma's contrast is divided by before the network reads it, in gray levels.
_LUMA_SCALE = 24.0
# Where chroma varies by this many gray levels within this many groups, half a correction applies.
_FAINT, _ACTIVITY_GROUPS = 0.05, 4
ACTIVITY_REACH = (_ACTIVITY_GROUPS + 2) * GROUP


class _Component:
    """One chroma plane, with resampling to and from the canvas: the image's full, padded size."""

    def __init__(self, plane: Plane, canvas: tuple[int, int]) -> None:
        self.plane, self.canvas = plane, canvas
        self.indices = plane.indices()
        self.decoded = block_idct(self.indices * plane.steps)
        self.extent = _extent(plane)

    def enlarge(self, samples: Tensor) -> Tensor:
        """Samples on the canvas, smoothly, such that :meth:`reduce` gives them back."""
        smooth = interpolate_up(samples, self.plane.ratio)
        missed = samples - average_down(smooth, self.plane.ratio)
        return fit_to(smooth + repeat_up(missed, self.plane.ratio), self.canvas)

    def reduce(self, full: Tensor) -> Tensor:
        return average_down(fit_to(full, self.extent), self.plane.ratio)

    def lost_detail(self, full: Tensor) -> Tensor:
        """What this plane's subsampling would take from ``full``."""
        return full - fit_to(interpolate_up(self.reduce(full), self.plane.ratio), self.canvas)

    def block_context(self) -> Tensor:
        squashed = squash(self.indices[:, 0].flatten(-2))
        table = describe_table(self.plane.steps).expand_as(squashed)
        return torch.cat([squashed.abs(), table], dim=-1)


class ChromaStage(nn.Module):
    """Add offsets and some of luma's detail, then place each coefficient in its interval."""

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        width = levels[0][0]
        self.read = Conv(2 * (2 * AREA + 1), width)
        self.pyramid = Pyramid(levels)
        self.write = Conv(width, 2 * 3 * AREA, gain=0.05)
        self.placement = Placement(2 * 64, 64)

    def forward(
        self,
        components: Sequence[_Component],
        estimates: Sequence[Tensor],
        guides: Sequence[tuple[Tensor, Tensor]],
        gate: Tensor,
        features: list[Tensor],
    ) -> tuple[list[Tensor], list[Tensor]]:
        inputs = []
        for component, estimate in zip(components, estimates, strict=True):
            groups = groups_of(estimate)
            mean = local_mean(groups)
            scale = signal_scale(component.plane.steps) / 2
            departure = groups_of(component.enlarge(component.decoded) - estimate)
            inputs += [(groups - mean) / scale, departure / scale, mean / 64]
        first = self.read(torch.cat(inputs, dim=-1), plus=features[0])
        features = self.pyramid([first, *features[1:]])
        outputs = (self.write(features[0]) * gate).split(AREA, dim=-1)
        results = []
        for number, component in enumerate(components):
            offset, of_contrast, of_detail = outputs[3 * number : 3 * number + 3]
            contrast, detail = guides[number]
            correction = error_scale(component.plane.steps) / 2 * offset
            correction = correction + contrast * of_contrast / 8 + detail * of_detail / 2
            estimate = estimates[number] + unfold(correction, GROUP)[:, None, ..., 0]
            results.append(self._place(component, estimate, gate))
        return results, features

    def _place(self, component: _Component, estimate: Tensor, gate: Tensor) -> Tensor:
        steps, (down, across) = component.plane.steps, component.plane.ratio
        groups = fit_to(gate[..., 0], (component.extent[0] // GROUP, component.extent[1] // GROUP))
        by_block = average_down(groups, (down * BLOCK // GROUP, across * BLOCK // GROUP))
        offsets = block_dct(component.reduce(estimate) - component.decoded) / steps
        placed = self.placement(offsets, component.block_context(), steps)
        placed = placed * by_block[:, None, ..., None, None]
        return estimate + component.enlarge(block_idct((placed - offsets) * steps))


class ChromaNetwork(nn.Module):
    """Stages of :class:`ChromaStage` on a canvas at the image's full resolution."""

    def __init__(self, stages: int, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.widths = [level[0] for level in levels]
        self.reach = stages * (pyramid_reach(levels, GROUP) + 2 * GROUP + BLOCK)
        self.table = TwoLayers(2 * (64 + 2), 64, sum(self.widths))
        self.guide = Conv(2 * AREA + 1 + 2 * 4, self.widths[0])
        self.stages = nn.ModuleList(ChromaStage(levels) for _ in range(stages))

    def forward(self, luma: Plane, chroma: Sequence[Plane]) -> list[Plane]:
        """The two chroma planes, with their detail at full resolution, given restored luma."""
        coarsest = GROUP << (len(self.widths) - 1)
        height, width = (
            (max(lengths) + coarsest - 1) // coarsest * coarsest
            for lengths in zip(*(_extent(plane) for plane in chroma), strict=True)
        )
        components = [_Component(plane, (height, width)) for plane in chroma]
        guide = fit_to(interpolate_up(luma.pixels - luma.middle, luma.ratio), (height, width))
        groups = groups_of(guide)
        mean = local_mean(groups)
        guides = [(groups - mean, groups_of(part.lost_detail(guide))) for part in components]
        seen = [squash(guides[0][0] / _LUMA_SCALE), squash(guides[0][1] * (4 / _LUMA_SCALE))]
        phases = [_block_phase(plane.ratio, mean) for plane in chroma]
        tables = torch.cat([_describe_coding(plane) for plane in chroma], dim=-1)
        features = list(self.table(tables).split(self.widths, dim=-1))
        features[0] = self.guide(torch.cat([*seen, mean / 128, *phases], dim=-1), plus=features[0])
        estimates = [
            part.enlarge(part.decoded + (part.plane.pixels - part.plane.decoded))
            for part in components
        ]
        gate = activity_gate(estimates)
        for stage in self.stages:
            estimates, features = stage(components, estimates, guides, gate, features)
        return [_finish(part, full) for part, full in zip(components, estimates, strict=True)]


def activity_gate(planes: Sequence[Tensor]) -> Tensor:
    """For each group, 0 where the file's chroma is flat all around, and near 1 elsewhere.

    Without it, luma's edges would draw colour onto black text on white.
    """
    groups = [groups_of(plane) for plane in planes]
    activity = torch.cat([(c - local_mean(c)).abs() for c in groups], dim=-1).mean(-1)[:, None]
    for _ in range(2):
        activity = F.avg_pool2d(activity, _ACTIVITY_GROUPS + 1, 1, _ACTIVITY_GROUPS // 2)
    return (activity / (activity + _FAINT))[:, 0, ..., None]


def _finish(component: _Component, full: Tensor) -> Plane:
    plane, samples = component.plane, component.reduce(full)
    detail = fit_to(full, component.extent) - interpolate_up(samples, plane.ratio)
    return replace(plane, pixels=samples + plane.middle, detail=detail)


def _extent(plane: Plane) -> tuple[int, int]:
    return plane.pixels.shape[-2] * plane.ratio[0], plane.pixels.shape[-1] * plane.ratio[1]


def groups_of(full: Tensor) -> Tensor:
    return fold(full[:, 0, ..., None], GROUP)


def _describe_coding(plane: Plane) -> Tensor:
    table = describe_table(plane.steps)
    octaves = [torch.full_like(table[..., :1], math.log2(ratio) - 0.5) for ratio in plane.ratio]
    return torch.cat([table, *octaves], dim=-1)


def _block_phase(ratio: Ratio, like: Tensor) -> Tensor:
    """Where each group lies in its block, as a cosine and a sine for each axis."""
    batch, height, width, _ = like.shape
    waves = []
    for shape, samples in zip(((height, 1), (1, width)), ratio, strict=True):
        period = BLOCK * samples // GROUP
        place = torch.arange(shape[0] * shape[1], device=like.device) % period
        angle = ((place.to(like.dtype) + 0.5) * (2 * math.pi / period)).reshape(shape)
        waves += [angle.cos().expand(height, width), angle.sin().expand(height, width)]
    return torch.stack(waves, dim=-1).expand(batch, height, width, 4)
