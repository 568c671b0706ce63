"""Clips to tune and evaluate on, before and after a codec."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock.codec.sampling import SUBSAMPLINGS, plane_size
from torchdeblock.codec.video import MACROBLOCK, video_codec
from torchdeblock.core.errors import InputError
from torchdeblock.core.tensors import PEAK, fit_to, from_levels
from torchdeblock.io.video.coding import PLAIN, Style, encode_at_qp
from torchdeblock.io.video.reader import open_video
from torchdeblock.layer.filter import Filter
from torchdeblock.video.clip import Clip
from torchdeblock.video.frames import qp_to_filter
from torchdeblock.video.loop import filter_runs

RATIO = SUBSAMPLINGS["420"]
# Of a long video, only the start is used.
MOST_PIXELS = 60_000_000

#: Y, Cb and Cr as uint8 ``(frames, 1, H, W)``.
Planes = list[Tensor]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CodedClip:
    """A clip before and after a codec."""

    original: Planes
    clip: Clip
    bits: int

    @property
    def decoded(self) -> Planes:
        return self.clip.planes

    @property
    def mean_qp(self) -> float:
        """The QP that a filter of single frames follows in luma, or 0 if there is none."""
        qp = qp_to_filter(self.clip)
        return 0 if qp is None else qp[:, 0].mean().item()

    def filtered(self, model: Filter, device: torch.device, wanted: range | None = None) -> Planes:
        """All frames, or those ``wanted``, as ``restore`` would write them.

        8 bits would hide a NaN. If there is one, the planes are floats in [0, 1], and each frame
        that has one in any plane is NaN throughout.
        """
        runs = filter_runs(model, [self.clip.to(device)], wanted or range(len(self.clip)))
        parts, with_nan = [], []
        for planes in (run.filtered.planes for run in runs):
            parts.append([rounded(plane).cpu() for plane in planes])
            with_nan.append(torch.stack([p.isnan().flatten(1).any(1) for p in planes]).any(0))
        result = [torch.cat(same) for same in zip(*parts, strict=True)]
        if not (spoiled := torch.cat(with_nan).cpu().view(-1, 1, 1, 1)).any():
            return result
        return [(plane / PEAK).masked_fill(spoiled, torch.nan) for plane in result]


def load_clip(path: Path, size: str | None) -> Planes:
    """A video's frames at 4:2:0."""
    frames: list[list[Tensor]] = []
    with open_video(path, size) as reader:
        for frame in reader.frames():
            if frame.ratio != RATIO:
                raise InputError("is not 4:2:0; convert it, as with ffmpeg -pix_fmt yuv420p")
            frames.append([rounded(plane) for plane in frame.planes])
            if len(frames) * frames[0][0].numel() > MOST_PIXELS:
                logger.warning("%s: only its first %d frames are used", path, len(frames))
                break
    return _stacked(frames)


def code_clip(original: Planes, codec: str, qp: int, style: Style = PLAIN) -> CodedClip:
    by_frame = list(zip(*(plane[:, 0] for plane in original), strict=True))
    data = encode_at_qp(by_frame, codec, qp, style)
    frames, maps, types = [], [], ""
    with open_video(data) as reader:
        for frame in reader.frames():
            frames.append([rounded(plane) for plane in frame.planes])
            maps.append(frame.qp)
            types += frame.type
    decoded, stated = _stacked(frames), None
    shape = plane_size((decoded[0].shape[-2], decoded[0].shape[-1]), (MACROBLOCK, MACROBLOCK))
    # The other codecs count their QP as H.263 does, so it serves where the decoder gives none.
    if not video_codec(reader.codec).deblocks or any(m is not None for m in maps):
        given = torch.full((2, 1, 1), float(qp))
        stated = torch.stack([fit_to(given if m is None else m, shape) for m in maps])
    clip = Clip(decoded, RATIO, stated, types, reader.codec, reader.bits_per_pixel)
    return CodedClip(original, clip, 8 * data.getbuffer().nbytes)


def rounded(levels: Tensor) -> Tensor:
    return from_levels(levels.float(), torch.uint8)


def _stacked(frames: Sequence[Sequence[Tensor]]) -> Planes:
    return [torch.stack(same)[:, None] for same in zip(*frames, strict=True)]
