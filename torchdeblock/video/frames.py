"""Video frames as a source for a filter that sees one frame at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import FULL, Ratio
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.tensors import fit_to, pad_to_multiple, size_of
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run_whole
from torchdeblock.layer.plane import Plane, resample_map
from torchdeblock.layer.sources import Source
from torchdeblock.video.clip import Changes, Clip
from torchdeblock.video.fields import by_fields, fields_differ

# Filters divide by the step.
_FINEST_QP = 0.25
# Of a deblocking codec's QP, this fraction is left to filter in luma. In chroma any does harm.
_DEBLOCKED_FRACTION = 0.5
# H.264's QP 26, below which the gain is under 0.02 dB; and its 42, past which more only blurs.
_FINEST_DEBLOCKED, _COARSEST_DEBLOCKED = 6.3, 40
_MACROBLOCK, _FIELD_MACROBLOCK = (MACROBLOCK, MACROBLOCK), (MACROBLOCK // 2, MACROBLOCK)


@dataclass(frozen=True, eq=False)
class FrameSource(Source[list[Tensor]]):
    """Luma and any chroma planes ``(N, 1, H, W)``, in gray levels.

    Attributes:
        qp: ``(N, 1, rows, columns)``, for each macroblock, perhaps with a second channel for
            chroma. A plane whose QP is 0 stays as it is. A filter that does not read the map sees
            a uniform table with twice the frame's mean QP as its step.
    """

    planes: Sequence[Tensor]
    ratio: Ratio
    qp: Tensor
    macroblock: Ratio = _MACROBLOCK

    def split(self) -> list[Plane]:
        planes = []
        for number, samples in enumerate(self.planes):
            qp, ratio = self._qp_of(number).clamp(min=_FINEST_QP), self.ratio if number else FULL
            table = (2 * qp.mean((2, 3), keepdim=True)).expand(-1, -1, BLOCK, BLOCK)
            padded = pad_to_multiple(samples, BLOCK, BLOCK)
            blocks = (padded.shape[-2] // BLOCK, padded.shape[-1] // BLOCK)
            qp = resample_map(qp, self.macroblock, (BLOCK * ratio[0], BLOCK * ratio[1]), blocks)
            planes.append(Plane(padded, padded, table, chroma=number > 0, ratio=ratio, qp=qp))
        return planes

    def join(self, planes: Sequence[Plane], strength: float) -> list[Tensor]:
        results = []
        for number, (plain, plane) in enumerate(zip(self.planes, planes, strict=True)):
            blend = plain.lerp(fit_to(plane.pixels, size_of(plain)), strength)
            results.append(blend.where(self._qp_of(number).amax((2, 3), keepdim=True) > 0, plain))
        return results

    def _qp_of(self, plane: int) -> Tensor:
        return self.qp[:, -1:] if plane else self.qp[:, :1]


def frame_changes(model: Filter, clip: Clip, strength: float) -> Changes:
    """Interlaced frames go field by field in the macroblocks whose fields differ."""
    qp = qp_to_filter(clip)
    if qp is None or not qp.any():
        return None

    def changes_of(part: Clip) -> list[Tensor]:
        planes = [plane.float() for plane in part.planes]
        macroblock = _MACROBLOCK if part.field is None else _FIELD_MACROBLOCK
        filtered = run_whole(model, FrameSource(planes, part.ratio, qp, macroblock), strength)
        return [new - old for new, old in zip(filtered, planes, strict=True)]

    as_frames = changes_of(clip)
    has_fields = clip.interlaced and clip.planes[-1].shape[-2] >= 4
    if not has_fields or not (as_fields := by_fields(clip, changes_of)):
        return as_frames
    differ = fields_differ(clip.planes[0].float())
    return [
        fields.where(resample_map(differ, _MACROBLOCK, ratio, size_of(frames)), frames)
        for frames, fields, ratio in zip(as_frames, as_fields, clip.ratios, strict=True)
    ]


def qp_to_filter(clip: Clip) -> Tensor | None:
    """For luma and for chroma, the QP at which MPEG-4 leaves as much to remove as the clip's codec.

    The result is ``(N, 2, rows, columns)``, or None if the clip states no QP.
    """
    if clip.qp is None:
        return None
    finest = clip.qp[:, 1:]
    if not clip.traits.deblocks:
        return finest.expand(-1, 2, -1, -1)
    worthwhile = finest.mean((2, 3), keepdim=True) >= _FINEST_DEBLOCKED
    luma = finest.clamp(max=_COARSEST_DEBLOCKED) * worthwhile * _DEBLOCKED_FRACTION
    return torch.cat([luma, torch.zeros_like(luma)], dim=1)
