"""Measuring what an encoder loses, by decoding its packets. Few encoders tell of themselves."""

import math
from typing import Any

import numpy as np

from torchdeblock.io.video.planes import depth, planar, plane_arrays
from torchdeblock.io.video.pyav import av

# FFmpeg's own decoder for AV1 needs hardware.
_DECODERS = {"av1": "libdav1d"}


class Loss:
    """Compares the frames that go into an open encoder with those that its packets hold."""

    def __init__(self, encoder: Any) -> None:
        name = encoder.codec.canonical_name
        decoder: Any = av.CodecContext.create(_DECODERS.get(name, name), "r")
        decoder.width, decoder.height = encoder.width, encoder.height
        decoder.extradata = encoder.extradata
        self._decoder = decoder
        self._waiting: dict[int | None, np.ndarray] = {}
        self._squared_error, self._samples = 0.0, 0

    @property
    def psnr(self) -> float | None:
        """Of the luma, if any of it was lost."""
        return 10 * math.log10(self._samples / self._squared_error) if self._squared_error else None

    def add(self, frame: av.VideoFrame | None, packets: list[av.Packet]) -> None:
        """One call of the encoder: what it was given, which is None at the end, and returned."""
        if frame is not None:
            self._waiting[frame.pts] = _luma(frame)
        for packet in [*packets, None] if frame is None else packets:
            for decoded in self._decoder.decode(packet):
                if (before := self._waiting.pop(decoded.pts, None)) is not None:
                    self._squared_error += float(np.square(_luma(decoded) - before).sum())
                    self._samples += before.size


def _luma(frame: av.VideoFrame) -> np.ndarray:
    """From 0 to 1."""
    frame = planar(frame)
    return plane_arrays(frame)[0] / np.float32(2 ** depth(frame.format) - 1)
