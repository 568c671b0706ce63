"""What a stream's quantizer parameters say about the artifacts in each macroblock.

All values are H.263's QP, which is half the step.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.io.video.planes import depth
from torchdeblock.io.video.pyav import av, side_data


def stated_qp(frame: av.VideoFrame) -> Tensor | None:
    """The QP that each macroblock was coded with, if the decoder tells."""
    parameters: Any = side_data(frame).get("VIDEO_ENC_PARAMS")
    if parameters is None or parameters.codec_type.name not in ("MPEG2", "H264"):
        return None
    if not parameters.nb_blocks:
        return None
    # PyAV's own map fails where the coded frame has more rows, as in interlaced streams.
    blocks = np.frombuffer(parameters, np.int32, offset=parameters.blocks_offset)
    blocks = blocks.reshape(-1, parameters.block_size // 4)[: parameters.nb_blocks]
    columns, rows = (blocks[:, :2] // MACROBLOCK).T
    values = np.zeros((rows.max() + 1, columns.max() + 1), np.float32)
    values[rows, columns] = parameters.qp + blocks[:, 4]
    if parameters.codec_type.name == "H264":
        # Its step doubles every 6, and each bit past 8 adds 6. MPEG's decoders give the step.
        values = 2 ** ((values - 4) / 6 - (depth(frame.format) - 8))
    shown = values[: -(-frame.height // MACROBLOCK), : -(-frame.width // MACROBLOCK)]
    return torch.from_numpy(shown / 2)


class Quantizers:
    """Follows each macroblock's finest QP since the last intra frame.

    A block that is skipped, or predicted from a finer frame, is as clean as that frame whatever
    QP it states. Filtering it by its own QP would remove real detail.
    """

    def __init__(self) -> None:
        self._finest: Tensor | None = None

    def resolve(self, frames: list[av.VideoFrame]) -> list[Tensor | None]:
        """The maps for a run of B-frames and the frame that ends it, in the order of display.

        Each is ``(2, rows, columns)``: as stated, and the finest.
        """
        *between, last = [stated_qp(frame) for frame in frames]
        before = self._finest
        if last is None:
            # The last frame that MPEG's decoders give out comes without parameters.
            last = before
        intra = frames[-1].pict_type == av.video.frame.PictureType.I
        self._finest = last if intra else _finer(last, before)
        both = _finer(self._finest, before)
        finest = [*(_finer(own, both) for own in between), self._finest]
        return [
            None if own is None or least is None else torch.stack([own, least])
            for own, least in zip([*between, last], finest, strict=True)
        ]


def _finer(own: Tensor | None, other: Tensor | None) -> Tensor | None:
    if own is None or other is None or own.shape != other.shape:
        return own
    return own.minimum(other)
