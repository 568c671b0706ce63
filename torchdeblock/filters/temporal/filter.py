"""``TemporalDeblock``, which decides how much to restore, and hands frames to the network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.lifetime import load_weights
from torchdeblock.core.recording import readable
from torchdeblock.core.tensors import full_precision
from torchdeblock.filters.learned.layers import checked_levels, within_intervals
from torchdeblock.filters.temporal import neighbours, shares
from torchdeblock.filters.temporal.estimator import DamageEstimator
from torchdeblock.filters.temporal.inputs import planes_like, read_inputs
from torchdeblock.filters.temporal.network import TemporalNetwork
from torchdeblock.io.preset_file import read_preset, shipped_presets
from torchdeblock.layer.plane import Plane
from torchdeblock.video.clip import Clip, ClipFilter
from torchdeblock.video.tensors import call_on_clip

#: The QP that stands for each gray level of estimated error.
QP_PER_LEVEL = 2.0
# A JPEG is much like an intra frame of MPEG-2, whose Q_av is about this many times its QP.
_STEPS_PER_QP = 3.0


class TemporalDeblock(ClipFilter):
    """A network that restores a video's frame with eight others, up to 12 before and after it.

    :meth:`video` takes a clip. Called like any filter, it restores each JPEG picture by itself,
    within its quantization intervals. With no arguments this is the shipped network.

    Args:
        levels: the design of an untrained network instead: for ½, ¼ and ⅛ of the resolution,
            ``[width, blocks down, blocks up, kernel size]``. It takes the shipped damage
            estimator.
    """

    reads_table = True
    # The estimator also reads the frames next to the farthest neighbours.
    radius = neighbours.RADIUS + 1

    def __init__(self, *, levels: Sequence[Sequence[int]] | None = None, **options: Any) -> None:
        super().__init__(**options)
        shipped = read_preset(shipped_presets("temporal")["tuned"])
        weights = shipped.weights
        if levels is None:
            levels = shipped.options["levels"]
        else:
            weights = {name: w for name, w in weights.items() if name.startswith("judge.")}
        self.options |= {"levels": levels}
        self.network = TemporalNetwork(checked_levels("temporal", levels, 3, 3))
        self.judge = DamageEstimator()
        load_weights(self, weights)

    def video(
        self,
        frames: Tensor | Sequence[Tensor],
        qp: ArrayLike | Tensor | None = None,
        types: str | None = None,
        codec: str = "",
    ) -> Any:
        """Restore a clip. The result has the form of ``frames``, and their gradient.

        Args:
            frames: gray or RGB ``(T, C, H, W)``; or Y, Cb and Cr, each ``(T, 1, h, w)``.
            qp: H.263's quantizer parameter, half the step: a number, one for each frame, or
                ``(T, rows, columns)`` for each macroblock. Without it the damage is estimated from
                the pixels, and frames that show none stay as they are.
            types: I, P or B for each frame, such as ``"IBBP"``.
            codec: FFmpeg's name for it, such as ``"mpeg2video"`` or ``"h264"``.
        """
        return call_on_clip(self, frames, qp, types, codec)

    def clip_changes(self, clip: Clip, wanted: range) -> list[Tensor] | None:
        with full_precision(clip.planes[0].device):
            if clip.qp is None:
                estimate = self.judge.on_frames(clip, wanted, neighbours.RADIUS)
                qp = estimate.odds.new_ones(len(clip), 2, 1, 1)
                qp[wanted.start : wanted.stop] = QP_PER_LEVEL * estimate.log_error.exp()
                luma, chroma = shares.by_estimate(estimate, clip)
            else:
                qp = clip.qp
                luma, chroma = shares.by_qp(qp[wanted.start : wanted.stop], clip)
            if readable(luma) and not luma.any():
                return None
            found = neighbours.find_neighbours(clip, wanted)
            inputs = read_inputs(clip, wanted, qp, found, estimated=clip.qp is None)
        changes = planes_like(self.network(inputs), clip.planes, clip.ratio)
        return [change * (chroma if n else luma) for n, change in enumerate(changes)]

    @property
    def reach(self) -> int:
        return self.network.reach

    def margin(self, ratio: int) -> int:
        # The network's reach is in pixels already.
        return self.reach + 3 * BLOCK * ratio

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        together = any(plane.chroma for plane in planes)
        groups = [planes[:3], *([p] for p in planes[3:])] if together else [[p] for p in planes]
        return [plane for group in groups for plane in self._picture(group)]

    def _picture(self, planes: Sequence[Plane]) -> list[Plane]:
        """Luma and any chroma."""
        qp = planes[0].mean_step.expand(-1, 2, 1, 1) / _STEPS_PER_QP
        down, across = (c // y for c, y in zip(planes[-1].ratio, planes[0].ratio, strict=True))
        ratio = max(down, 1), max(across, 1)
        clip = Clip([plane.pixels for plane in planes], ratio, qp, "I", "mjpeg")
        with full_precision(qp.device):
            inputs = read_inputs(clip, None, qp, None)
        changes, results = planes_like(self.network(inputs), clip.planes, ratio), []
        with full_precision(qp.device):
            both = shares.by_qp(qp, clip)
            for plane, change in zip(planes, changes, strict=True):
                inside = within_intervals(plane.pixels + change - plane.middle, plane)
                pixels = plane.pixels.lerp(inside + plane.middle, both[plane.chroma])
                results.append(replace(plane, pixels=pixels))
        return results
