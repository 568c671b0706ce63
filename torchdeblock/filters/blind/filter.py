"""``BlindDeblock``, which hands an image's planes to its networks at full resolution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import FULL, average_down, interpolate_up
from torchdeblock.core.lifetime import load_weights
from torchdeblock.core.tensors import fit_to
from torchdeblock.filters.blind.networks import BlindChroma, BlindLuma, DamageEstimator
from torchdeblock.filters.blind.start import start_from_learned
from torchdeblock.filters.learned.layers import checked_levels
from torchdeblock.io.preset_file import read_preset, shipped_presets
from torchdeblock.layer.fading import weight_of
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.plane import Plane

Levels = Sequence[Sequence[int]]

# The mean step of quality 75 or so, and the estimator's usual weights at qualities 95 and 80.
_COARSE, _UNCLEAR, _CLEAR = 28.0, 0.3, 0.65
# Much of a chroma correction undoes subsampling, which a 4:4:4 file may never have had.
_UNSUBSAMPLED = 0.4


class BlindDeblock(Filter):
    """A network for pictures that were compressed and then resized, cropped or saved again.

    It needs no table and no grid: it estimates the damage from the pixels, place by place. Unlike
    ``LearnedDeblock`` it is not bound to a file's quantization intervals, and it changes a clean
    picture a little.

    A network has no handcrafted values: with no arguments this is the shipped preset.

    Args:
        luma: with ``chroma``, the design of an untrained network instead: two or three levels
            from ½ resolution down, each ``[width, blocks down, blocks up, kernel size]``.
        chroma: one or two levels from ¼ resolution down. Where shapes agree, an untrained
            network starts with the weights of the learned filter.
    """

    def __init__(
        self, *, luma: Levels | None = None, chroma: Levels | None = None, **options: Any
    ) -> None:
        weights = None
        if luma is None and chroma is None:
            shipped = read_preset(shipped_presets("blind")["tuned"])
            luma, chroma = shipped.options["luma"], shipped.options["chroma"]
            weights, options = shipped.weights, {"fade": shipped.options["fade"]} | options
        super().__init__(**options)
        self.options |= {"luma": luma, "chroma": chroma, "fade": self.fade}
        levels = checked_levels("luma", luma, 2, 3)
        self.luma = BlindLuma(levels)
        self.chroma = BlindChroma(checked_levels("chroma", chroma, 1, 2), levels[1][0])
        self.judge = DamageEstimator(levels)
        if weights is None:
            start_from_learned(self.luma, self.chroma)
        else:
            load_weights(self, weights)

    @property
    def needs_table(self) -> bool:
        return self.projection is not None

    @property
    def reach(self) -> int:
        return self.luma.reach + max(self.chroma.reach, self.judge.reach)

    def margin(self, ratio: int) -> int:
        # The networks work at full resolution; a block covers upsampling and any projection.
        return self.reach + BLOCK * ratio

    def filter_plane(self, plane: Plane) -> Tensor:
        correction, features = self.luma(plane.pixels - plane.middle)
        return plane.pixels + correction * self._weights(features[-1], plane)[:, :1]

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        if not any(plane.chroma for plane in planes):
            return [replace(plane, pixels=self.filter_plane(plane)) for plane in planes]
        luma, *chroma = (_on_canvas(plane, _extent(planes[0])) for plane in planes[:3])
        correction, features = self.luma(luma)
        weights = self._weights(features[-1], planes[0])
        of_chroma = weights[:, 1:]
        if planes[1].table is not None and planes[1].ratio == FULL:
            of_chroma = of_chroma * _UNSUBSAMPLED
        colours = self.chroma(chroma, luma + correction, features[1])
        corrections = correction * weights[:, :1], *(each * of_chroma for each in colours)
        others = (replace(plane, pixels=self.filter_plane(plane)) for plane in planes[3:])
        return [*map(_corrected, planes, corrections), *others]

    def _weights(self, features: Tensor, luma: Plane) -> Tensor:
        """Blend weights. Under a fine table, only clear signs of older damage count."""
        weights = self.judge(features, luma.pixels.dtype)
        if (coarseness := weight_of(luma, _COARSE)) is None:
            return weights
        clarity = ((weights[:, :1] - _UNCLEAR) / (_CLEAR - _UNCLEAR)).clamp(0, 1)
        return weights * torch.maximum(clarity, coarseness.to(weights.dtype).square())

    def _faded(self, before: Plane, after: Plane) -> Plane:
        # Its chroma detail is a guess like the rest, so all of it fades, as in a full plane.
        return replace(super()._faded(before, replace(after, ratio=FULL)), ratio=after.ratio)


def _extent(plane: Plane) -> tuple[int, int]:
    return plane.pixels.shape[-2] * plane.ratio[0], plane.pixels.shape[-1] * plane.ratio[1]


def _on_canvas(plane: Plane, canvas: tuple[int, int]) -> Tensor:
    full = interpolate_up(plane.pixels - plane.middle, plane.ratio)
    return fit_to(full if plane.detail is None else full + plane.detail, canvas)


def _corrected(plane: Plane, correction: Tensor) -> Plane:
    """A plane with a correction at full resolution, parted into samples and detail."""
    full = fit_to(correction, _extent(plane))
    if plane.ratio == FULL:
        return replace(plane, pixels=plane.pixels + full)
    samples = average_down(full, plane.ratio)
    detail = full - interpolate_up(samples, plane.ratio)
    detail = detail if plane.detail is None else detail + plane.detail
    return replace(plane, pixels=plane.pixels + samples, detail=detail)
