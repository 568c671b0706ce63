"""Fuzzy deblocking and deringing (Wu, Ye and Gu)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import repeat_up
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.errors import UsageError
from torchdeblock.core.surrogates import below, larger
from torchdeblock.core.tensors import Constant, full_precision, pad_edges
from torchdeblock.kernels.fuzzy import fuzzy_deblock
from torchdeblock.kernels.gpu.trials import Draw
from torchdeblock.layer.filter import Filter, Statistics
from torchdeblock.layer.plane import Plane, resample_map
from torchdeblock.layer.setting import LEVELS, Setting
from torchdeblock.layer.window import window_mean

_RADIUS = 4
_HALF = BLOCK // 2
_EACH_BLOCK = (BLOCK, BLOCK)
# The rows of the samples v0 and v9 of all lines, as the ends of a slice.
_LINE_ENDS = ((_HALF - 1, -BLOCK), (BLOCK + _HALF, None))
# Of the samples v1…v8 across an edge: v3…v5, and v4…v6.
_UPPER_THREE = Constant(np.array([0, 0, 1, 1, 1, 0, 0, 0])[:, None])
_LOWER_THREE = Constant(np.array([0, 0, 0, 1, 1, 1, 0, 0])[:, None])


def fuzzy_mean(planes: Tensor, sigma: Tensor, radii: tuple[int, int]) -> Tensor:
    """The mean of each window of ``(N, 1, H, W)``, weighted by μ of the difference from its centre.

    μ is 1 up to ``(2 − √e)·σ``, and then falls in a line to 0 at ``2σ``.
    """
    unused = sigma.new_zeros(planes.shape[0], 1, 1, 1)
    return window_mean(planes, unused, sigma + 1e-6, radii, fuzzy=True)


def _sharpness(sigma: Tensor) -> Tensor:
    return (sigma + 1e-6).reciprocal()


class _Deblocking(NamedTuple):
    """The first stage's settings for one plane."""

    sigma: Tensor
    flat_range: Tensor
    flat_step: Tensor
    flat_count: Tensor
    blend: Tensor


class _Ringing(NamedTuple):
    """For each block, whether it rings strongly and whether it rings at all; and the edge limit."""

    strong: Tensor
    marked: Tensor
    threshold: Tensor


class Fuzzy(Filter):
    """Smooth across the block edges that look like artifacts, then around strong edges.

    The names follow the paper's constants. Deblocking: a line is flat if ``flat_count`` of its 9
    differences are at most ``flat_step``, and is then filtered if its range is under
    ``flat_range·QP``; σ is ``sigma·QP``. Deringing: with GT the edge threshold times ``edge``,
    ``HT = strong_limit·(GT/8)²`` and ``LT = max(weak_limit·GT, HT − weak_gap)``; σ is
    ``strong_sigma·GT`` or ``weak_sigma·GT``. As ``qp_share`` goes from 0 to 1, 4·QP takes the place
    of GT in those two. ``deblock_blend`` and ``dering_blend`` scale each stage's change.

    Args:
        qp: H.263's quantizer parameter: a number, or a map with one value for each 16×16
            macroblock. Without it, a video's own map is used, and for JPEG Q_av/4.
        deblock: whether to run the first stage.
        dering: whether to run the second.
        as_printed: follow the paper in three details in which the presets differ from it. The
            range of a flat line is over all its 10 samples, and not the inner 8; σ follows the
            frame's largest QP, and not the larger of the two blocks'; and GT comes from the
            deblocked image, and not the decoded one.
    """

    batches = True

    def __init__(
        self,
        *,
        qp: ArrayLike | Tensor | None = None,
        deblock: bool = True,
        dering: bool = True,
        sigma: float | None = None,
        qp_share: float | None = None,
        as_printed: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not (deblock or dering):
            raise UsageError("the fuzzy filter needs deblock, dering or both")
        self.deblock, self.dering, self.as_printed = deblock, dering, as_printed
        values = None if qp is None else np.asarray(qp.tolist() if isinstance(qp, Tensor) else qp)
        self.qp_map: Constant | None = None
        if values is not None and values.ndim:
            if values.ndim != 2 or not (np.isfinite(values) & (values > 0)).all():
                raise UsageError("a QP map must be rows × columns of positive numbers")
            self.qp_map, values = Constant(values / values.mean()), values.mean()
        self.qp = Setting(0.0, per_step=0.25, explicit=values, unit="half steps")
        if deblock:
            self.flat_step = Setting(2.0, unit=LEVELS)
            self.flat_count = Setting(6.0, unit="differences")
            self.flat_range = Setting(2.0, unit="× QP")
            self.sigma = Setting(1.0, explicit=sigma, unit="× QP")
            self.deblock_blend = Setting(1.0, signed=True)
        if dering:
            self.edge = Setting(1.0)
            self.strong_limit = Setting(1 / math.sqrt(2), unit="× (GT/8)²")
            self.weak_limit = Setting(1 / 16, unit="× GT")
            self.weak_gap = Setting(100.0, unit="gray levels²")
            self.strong_sigma = Setting(1 / 8, unit="× GT")
            self.weak_sigma = Setting(1 / 16, unit="× GT")
            self.qp_share = Setting(0.0, explicit=qp_share, signed=True)
            self.dering_blend = Setting(1.0, signed=True)

    @property
    def reach(self) -> int:
        # A map fits only the whole image, so that must be one tile.
        return 5 * BLOCK if self.qp_map is None else 2**20

    def survey(self, plane: Plane) -> Statistics:
        """GT, the last K at which the histogram's mass overtakes its count.

        That is always the largest difference between neighbours, less 1.
        """
        if plane.chroma or not self.dering:
            return {}
        if self.as_printed and self.deblock:
            with torch.no_grad(), full_precision(plane.decoded.device):
                start = replace(plane, pixels=plane.decoded)
                plane = replace(plane, decoded=self._deblocked(start, self._qp(plane)))
        largest = torch.stack([_largest_step(u) for u, _ in plane.strips(margin=1)]).amax(0)
        return {"edge_threshold": (largest.round() - 1).clamp(min=1)}

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        results, ringing = [], None
        with full_precision(planes[0].pixels.device):
            for plane in planes:
                qp = self._qp(plane)
                if self.deblock:
                    plane = replace(plane, pixels=self._deblocked(plane, qp))
                if self.dering:
                    gradient = _sobel(plane.pixels)
                    if ringing is None or not plane.chroma:
                        ringing = self._find_ringing(plane, gradient)
                    plane = replace(
                        plane, pixels=self._dering(plane, gradient, ringing, qp, planes[0])
                    )
                results.append(plane)
        return results

    def _qp(self, plane: Plane) -> Tensor:
        """``(N, 1, 1, 1)``, or one value for each block."""
        if self.qp_map is None:
            return self.qp(plane) if plane.qp is None or self.qp.explicit else plane.qp
        rows, columns = (side // BLOCK for side in plane.pixels.shape[-2:])
        area = (BLOCK * plane.ratio[0], BLOCK * plane.ratio[1])
        wanted = (-(-rows * area[0] // MACROBLOCK), -(-columns * area[1] // MACROBLOCK))
        if not plane.chroma and tuple(self.qp_map.array.shape) != wanted:
            given = tuple(self.qp_map.array.shape)
            raise ValueError(f"this image needs a QP map of shape {wanted}, got {given}")
        factors = resample_map(
            self.qp_map.like(plane.pixels), (MACROBLOCK,) * 2, area, (rows, columns)
        )
        return self.qp(plane) * factors

    def _deblocked(self, plane: Plane, qp: Tensor) -> Tensor:
        settings = (
            self.sigma,
            self.flat_range,
            self.flat_step,
            self.flat_count,
            self.deblock_blend,
        )
        values = _Deblocking(*(setting(plane) for setting in settings))
        return _deblock(plane.pixels, qp, values, self.as_printed)

    def _find_ringing(self, plane: Plane, gradient: Tensor) -> _Ringing:
        threshold = plane.statistics["edge_threshold"] * self.edge(plane)
        steepest = F.max_pool2d(gradient, BLOCK)
        around = torch.stack([steepest, F.max_pool2d(steepest, 3, 1, 1)])
        has_edge, near_edge = (1 - below(around, threshold, width=threshold / 8)).unbind()
        centred = pad_edges(plane.pixels.detach() - plane.middle, 1, 1, 1, 1)
        variance = F.max_pool2d(9 * _box_sum(centred**2) - _box_sum(centred) ** 2, BLOCK) / 81
        high = self.strong_limit(plane) * (threshold / 8) ** 2
        low = larger(self.weak_limit(plane) * threshold, high - self.weak_gap(plane))
        neighbour, limits = near_edge * (1 - has_edge), torch.stack([high, low])
        under_high, under_low = below(variance, limits, width=limits / 4).unbind()
        fully = has_edge + neighbour
        weak = neighbour * under_high
        return _Ringing(fully - weak, fully - weak * under_low, threshold)

    def _dering(
        self, plane: Plane, gradient: Tensor, ringing: _Ringing, qp: Tensor, luma: Plane
    ) -> Tensor:
        if plane.pixels.shape[0] != ringing.strong.shape[0]:
            ringing = _Ringing(*(torch.cat([values, values]) for values in ringing))
        strong, marked, threshold = ringing
        own = luma.ratio if plane.chroma else plane.ratio
        size = (plane.pixels.shape[-2], plane.pixels.shape[-1])

        def per_sample(blocks: Tensor) -> Tensor:
            return resample_map(blocks, (BLOCK * own[0], BLOCK * own[1]), plane.ratio, size)

        base = threshold * ((4 * qp / threshold + 1e-6).log() * self.qp_share(plane)).exp()
        weak_sigma = self.weak_sigma(plane)
        factor = weak_sigma + (self.strong_sigma(plane) - weak_sigma) * strong
        if base.shape[-2:] == (1, 1):
            sigma = per_sample(factor * base)
        else:
            sigma = per_sample(factor) * repeat_up(base, _EACH_BLOCK)
        weight = per_sample(marked * self.dering_blend(plane))
        weight = weight * below(gradient, threshold, width=threshold / 8)
        return plane.pixels.lerp(fuzzy_mean(plane.pixels, sigma, (_RADIUS, _RADIUS)), weight)


def _deblock(pixels: Tensor, qp: Tensor, values: _Deblocking, as_printed: bool) -> Tensor:
    fits = qp.shape[-2:] == (1, 1) and not as_printed and kernels.takes_triton(pixels.device)
    if fits and kernels.usable(pixels, qp, trial=_trial):
        settings = (_sharpness(values.sigma * qp), values.flat_range * qp, *values[2:])
        return fuzzy_deblock(pixels.squeeze(1), torch.cat(settings, dim=1).flatten(1))[:, None]
    across_rows = _deblock_rows(pixels, qp, values, as_printed)
    return _deblock_rows(across_rows.mT.contiguous(), qp.mT, values, as_printed).mT.contiguous()


def _deblock_rows(pixels: Tensor, qp: Tensor, values: _Deblocking, as_printed: bool) -> Tensor:
    """Filter the horizontal edges. Lines across them are ``(N, 1, edges, samples, W)``."""
    if pixels.shape[-2] == BLOCK:
        return pixels
    lower_qp = larger_qp = qp
    if qp.shape[-2:] != (1, 1):
        by_column = repeat_up(qp, (1, BLOCK))
        lower_qp, larger_qp = (
            by_column[..., 1:, :],
            by_column[..., 1:, :].maximum(by_column[..., :-1, :]),
        )
        larger_qp = pad_edges(repeat_up(larger_qp, (BLOCK, 1)), 0, 0, _HALF, _HALF)
    if as_printed:
        larger_qp = qp.amax((-2, -1), keepdim=True)
    sigma = (values.sigma * larger_qp).expand(pixels.shape[0], -1, -1, -1)
    change = fuzzy_mean(pixels, sigma, (_RADIUS, 0)) - pixels

    def lines(rows: Tensor) -> Tensor:
        return rows.unflatten(-2, (-1, BLOCK))

    # A line's ninth difference is the first of the next line.
    differences = pixels[..., _HALF - 1 : 1 - _HALF, :].diff(dim=-2).abs()
    small = below(differences, values.flat_step, width=1.0, ties=True)
    count = lines(small[..., :-1, :]).sum(-2) + small[..., BLOCK::BLOCK, :]
    flat = below(-count, -values.flat_count, width=1.0, ties=True)
    inner = lines(pixels[..., _HALF:-_HALF, :].detach())
    if as_printed:
        ends = (pixels[..., start:stop:BLOCK, None, :].detach() for start, stop in _LINE_ENDS)
        inner = torch.cat([inner, *ends], dim=-2)
    limit = values.flat_range * lower_qp
    narrow = below(inner.amax(-2) - inner.amin(-2), limit, width=limit / 4)
    before, after = (
        lines(differences[..., :-1, :].detach()),
        lines(differences[..., 1:, :].detach()),
    )
    step = before[..., _HALF : _HALF + 1, :]
    upper = (before[..., :_HALF, :].amax(-2, keepdim=True) < step) * _UPPER_THREE.like(step)
    lower = (after[..., _HALF:, :].amax(-2, keepdim=True) < step) * _LOWER_THREE.like(step)
    blend = values.blend
    whole, partial = (blend * flat * narrow)[..., None, :], (blend * (1 - flat))[..., None, :]
    weight = whole.addcmul(partial, upper.maximum(lower)).flatten(-3, -2)
    return pixels.addcmul(F.pad(weight, (0, 0, _HALF, _HALF)), change)


def _trial(draw: Draw) -> list[Tensor]:
    pixels, each = draw((2, 1, 16, 24), 0, 9), (2, 1, 1, 1)
    values = _Deblocking(*(draw(each, middle - 0.2, middle + 0.2) for middle in (1, 2, 3, 5, 1)))
    return [_deblock(pixels, draw(each, 3, 4), values, False)]


def _largest_step(pixels: Tensor) -> Tensor:
    u = pixels.detach()
    pairs = (
        (u[..., 1:], u[..., :-1]),
        (u[..., 1:, :], u[..., :-1, :]),
        (u[..., 1:, 1:], u[..., :-1, :-1]),
        (u[..., 1:, :-1], u[..., :-1, 1:]),
    )
    return torch.stack([(a - b).abs_().amax((2, 3), keepdim=True) for a, b in pairs]).amax(0)


def _sobel(pixels: Tensor) -> Tensor:
    padded = pad_edges(pixels.detach(), 1, 1, 1, 1)
    across, down = padded[..., 2:] - padded[..., :-2], padded[..., 2:, :] - padded[..., :-2, :]
    gx = (across[..., 2:, :] + across[..., :-2, :]).add_(across[..., 1:-1, :], alpha=2)
    gy = (down[..., 2:] + down[..., :-2]).add_(down[..., 1:-1], alpha=2)
    return (gx * gx + gy * gy).sqrt_()


def _box_sum(padded: Tensor) -> Tensor:
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]
