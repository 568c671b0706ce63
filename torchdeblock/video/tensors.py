"""A clip that a user gives as tensors: what the arguments mean, and what they must be."""

from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchdeblock.codec.colour import rgb_to_ycbcr, ycbcr_to_rgb
from torchdeblock.codec.sampling import FULL, Ratio, plane_size
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import check_pixels, from_levels, full_precision, size_of, to_levels
from torchdeblock.layer.taking_part import with_all_parameters
from torchdeblock.video.clip import UNKNOWN_TYPE, Clip, ClipFilter
from torchdeblock.video.loop import filter_runs


def call_on_clip(
    model: ClipFilter,
    frames: Tensor | Sequence[Tensor],
    qp: ArrayLike | Tensor | None,
    types: str | None,
    codec: str,
) -> Tensor | list[Tensor]:
    given = [frames] if isinstance(frames, Tensor) else list(frames)
    for pixels in given:
        check_pixels(pixels)
    if len(given) not in (1, 3) or any(p.ndim != 4 or len(p) != len(given[0]) for p in given):
        raise UsageError(
            "a clip is pixels (T, C, H, W), or the planes Y, Cb and Cr as (T, 1, h, w)"
        )
    levels = planes = [to_levels(pixels, model.value_range) for pixels in given]
    with full_precision(given[0].device):
        if is_rgb := len(given) == 1 and given[0].shape[1] == 3:
            planes = [plane[:, None] for plane in rgb_to_ycbcr(levels[0])]
    count = len(given[0])
    types = UNKNOWN_TYPE * count if types is None else types.upper()
    if len(types) != count or set(types) - {*"IPB", UNKNOWN_TYPE}:
        raise UsageError(f"types needs I, P or B for each of the {count} frames, got {types!r}")
    clip = Clip(planes, _ratio(planes), _maps(qp, planes[0]), types, codec)
    changes = _changes(model, clip)
    if changes is None:
        model.notices.warn(
            "passed",
            f"{type(model).__name__} finds too little damage in this clip and passes it through "
            "unchanged, with no gradient for its parameters; give it a higher qp=",
        )
        results = [pixels.clone() for pixels in given]
    else:
        with full_precision(given[0].device):
            changes = [ycbcr_to_rgb([c[:, 0] for c in changes], neutral=0)] if is_rgb else changes
        results = [
            from_levels(old + change, pixels.dtype, model.value_range)
            for old, change, pixels in zip(levels, changes, given, strict=True)
        ]
    results[0] = with_all_parameters(results[0], model)
    return results[0] if isinstance(frames, Tensor) else results


def _changes(model: ClipFilter, clip: Clip) -> list[Tensor] | None:
    runs = list(filter_runs(model, [clip]))
    if not any(run.changes for run in runs):
        return None
    parts = [run.changes or [*map(torch.zeros_like, run.plain.planes)] for run in runs]
    return [torch.cat(same) for same in zip(*parts, strict=True)]


def _ratio(planes: Sequence[Tensor]) -> Ratio:
    size = size_of(planes[0])
    for ratio in (FULL, (2, 2), (1, 2), (2, 1), (1, 4), (4, 4)):
        shapes = [(1, *size), *[(1, *plane_size(size, ratio))] * 2]
        if all(plane.shape[1:] == shape for plane, shape in zip(planes, shapes, strict=False)):
            return ratio
    found = ", ".join(str(tuple(plane.shape)) for plane in planes)
    raise UsageError(f"the planes {found} are no Y, Cb and Cr; give each one channel, as at 4:2:0")


def _maps(qp: ArrayLike | Tensor | None, luma: Tensor) -> Tensor | None:
    if qp is None:
        return None
    values, count = torch.as_tensor(qp, dtype=luma.dtype), len(luma)
    blocks = plane_size(size_of(luma), (MACROBLOCK, MACROBLOCK))
    if values.shape not in ((), (count,), (count, *blocks)):
        raise UsageError(
            f"qp must be a number, {count} of them, or of shape {(count, *blocks)}; "
            f"got shape {tuple(values.shape)}"
        )
    if values.is_cpu and not (values.isfinite() & (values > 0)).all():
        raise UsageError("qp must be above 0; leave it out to have it estimated")
    maps = values[:, None] if values.ndim == 3 else values.reshape(-1, 1, 1, 1)
    return maps.to(luma.device).expand(count, 2, -1, -1)
