"""A frame of any pixel format as planes of luma and chroma, and back."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdeblock.codec.colour import rgb_to_ycbcr, ycbcr_to_rgb
from torchdeblock.codec.sampling import FULL, Ratio
from torchdeblock.core.tensors import PEAK
from torchdeblock.io.video.pyav import av, filtered

_PLANAR = re.compile(r"(yuv[ja]?4\d\dp|gray|gbra?p)((9|1[0246])le)?")


def planar(frame: av.VideoFrame) -> av.VideoFrame:
    """The frame with a plane for each component, at its own depth, with its alpha."""
    if _PLANAR.fullmatch(frame.format.name):
        return frame
    result = filtered(frame, "format", _planar_layout(frame.format.name))
    result.pts, result.dts, result.time_base = frame.pts, frame.dts, frame.time_base
    return result


def nearest_layout(layout: str, choices: Iterable[str]) -> str:
    """Of the pixel formats ``choices``, the one that loses the least of ``layout``."""
    nearest: Any = av.codec.find_best_pix_fmt_of_list(list(choices), layout, True)[0]
    return nearest.name


def depth(layout: av.VideoFormat) -> int:
    return layout.components[0].bits


def is_rgb(layout: av.VideoFormat) -> bool:
    return layout.is_rgb or layout.has_palette


def chroma_ratio(layout: av.VideoFormat) -> Ratio:
    if len(layout.components) < 3:
        return FULL
    return 64 // layout.chroma_height(64), 64 // layout.chroma_width(64)


def is_transparent(frame: av.VideoFrame) -> bool:
    """Whether any pixel of a planar frame is less than opaque."""
    return any(alpha.min() < 2 ** depth(frame.format) - 1 for alpha in plane_arrays(frame)[3:])


def plane_arrays(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of a planar frame's samples."""
    dtype = np.dtype(np.uint8 if depth(frame.format) <= 8 else "<u2")
    planes: Any = frame.planes
    return [np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in planes]


def read_planes(frame: av.VideoFrame) -> list[Tensor]:
    """A planar frame's luma and any chroma, in 8-bit gray levels."""
    scale = PEAK / (2 ** depth(frame.format) - 1)
    planes = [torch.from_numpy(a.astype(np.float32)) * scale for a in plane_arrays(frame)[:3]]
    if is_rgb(frame.format):
        green, blue, red = planes
        return rgb_to_ycbcr(torch.stack([red, green, blue]))
    return planes


def write_planes(frame: av.VideoFrame, planes: Sequence[Tensor]) -> bool:
    """The inverse of :func:`read_planes`. Returns whether any sample took another value."""
    # The decoder may still predict from this memory.
    frame.make_writable()
    peak = 2 ** depth(frame.format) - 1
    if is_rgb(frame.format):
        # The two conversions are not inverses to 16 bits, so only the change is converted.
        changes = [new.cpu() - old for new, old in zip(planes, read_planes(frame), strict=True)]
        red, green, blue = ycbcr_to_rgb(changes, neutral=0)
        planes = [
            torch.from_numpy(old.astype(np.float32)) * (PEAK / peak) + change
            for old, change in zip(plane_arrays(frame), (green, blue, red), strict=False)
        ]
    changed = False
    for target, plane in zip(plane_arrays(frame)[:3], planes, strict=True):
        samples = (plane * (peak / PEAK)).round_().clamp_(0, peak).cpu().numpy()
        changed = changed or not np.array_equal(target, samples)
        target[:] = samples
    return changed


def new_frame(planes: Sequence[Tensor], layout: str) -> av.VideoFrame:
    """A frame of planes in gray levels, rounded to the depth of the YUV format ``layout``."""
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, layout)
    write_planes(frame, planes)
    return frame


@cache
def _planar_layout(layout: str) -> str:
    """RGB stays RGB, so that no colour is rounded."""
    names = sorted(name for name in av.video.format.names if _PLANAR.fullmatch(name))
    rgb = is_rgb(av.VideoFormat(layout))
    return nearest_layout(layout, (n for n in names if n.startswith("gbr") == rgb and "j" not in n))
