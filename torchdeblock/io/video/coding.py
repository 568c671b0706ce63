"""Coding frames in memory, to tune and evaluate on."""

import io
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchdeblock.codec.video import video_codec
from torchdeblock.core.errors import UsageError
from torchdeblock.io.video.planes import new_frame
from torchdeblock.io.video.pyav import av

Frames = Sequence[Sequence[Tensor]]

_RATE = 25
_SMALLEST_SIDE = 16
# The only heights and widths that H.263 has.
_H263_SIZES = ((96, 128), (144, 176), (288, 352), (576, 704), (1152, 1408))


class Style(NamedTuple):
    """How an encoder is set, besides its quantizer.

    Attributes:
        b_frames: how many go between the other frames. None leaves that to the encoder.
        rate_control: let the quantizer vary around the given one.
        thorough: have MPEG's encoders weigh rate against distortion in each block.
    """

    b_frames: int | None = None
    intra_period: int = 300
    rate_control: bool = False
    interlaced: bool = False
    thorough: bool = False


PLAIN = Style()


def encode(
    frames: Frames, encoder: str, options: Mapping[str, object], layout: str = "yuv420p"
) -> io.BytesIO:
    """Frames of planes in gray levels, at 25 a second: as Matroska, or H.263 as AVI."""
    data = io.BytesIO()
    with av.open(data, "w", format="avi" if "h263" in encoder else "matroska") as container:
        texts = {key: str(value) for key, value in options.items()}
        stream: Any = container.add_stream(encoder, _RATE, {"threads": "1", **texts})
        context = stream.codec_context
        (context.height, context.width), context.pix_fmt = frames[0][0].shape, layout
        for planes in frames:
            container.mux(stream.encode(new_frame(planes, layout)))
        container.mux(stream.encode())
    data.seek(0)
    return data


def encode_at_qp(frames: Frames, codec: str, qp: int, style: Style = PLAIN) -> io.BytesIO:
    """4:2:0 frames coded at a constant quantizer, like ffmpeg's ``-q:v QP -g 300``."""
    traits = video_codec(codec)
    encoder = traits.encoder or codec
    options: dict[str, object] = {"g": style.intra_period}
    if style.b_frames is not None and traits.b_frames:
        options["bf"] = style.b_frames
    if style.interlaced and traits.interlaces:
        options["flags"] = "+ildct+ilme"
    try:
        return encode(frames, encoder, options | _quantizer(frames, encoder, qp, style))
    except (av.FFmpegError, ValueError) as error:
        raise UsageError(
            f"cannot code with {codec} at QP {qp} ({error}); try mpeg4 at 10"
        ) from None


def rgb_round_trip(frames: np.ndarray, codec: str, qp: int) -> np.ndarray:
    """uint8 ``(T, H, W, 3)`` through FFmpeg's conversion to 4:2:0, a codec, and back.

    Edges are repeated up to a size that the codec takes. The packets go straight to the decoder:
    a container takes time, and may refuse the timestamp that x265 gives a lone frame.
    """
    _, height, width, _ = frames.shape
    rows, columns = _codable_size(codec, height, width)
    if (rows, columns) != (height, width):
        frames = np.pad(frames, ((0, 0), (0, rows - height), (0, columns - width), (0, 0)), "edge")
    name = video_codec(codec).encoder or codec
    options = {"threads": 1, "g": PLAIN.intra_period} | _quantizer([], name, qp, PLAIN)
    encoder: Any = av.CodecContext.create(name, "w")
    encoder.options = {key: str(value) for key, value in options.items()}
    encoder.height, encoder.width, encoder.pix_fmt = rows, columns, "yuv420p"
    encoder.framerate, encoder.time_base = Fraction(_RATE), Fraction(1, _RATE)
    try:
        encoder.open()
    except av.FFmpegError:
        raise UsageError(
            f"{codec} cannot code {width}×{height} pixels; use smaller crops"
        ) from None
    decoder: Any = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    to_yuv, to_rgb = (av.video.reformatter.VideoReformatter() for _ in range(2))
    packets = []
    for pixels in frames:
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), "rgb24")
        packets += encoder.encode(to_yuv.reformat(frame, format="yuv420p", threads=1))
    decoded = [
        to_rgb.reformat(frame, format="rgb24", threads=1).to_ndarray()
        for packet in (*packets, *encoder.encode(), None)
        for frame in decoder.decode(packet)
    ]
    return np.stack(decoded)[:, :height, :width]


def require_video_encoder(codec: str) -> None:
    encoder = video_codec(codec).encoder or codec
    if encoder not in av.codecs_available:
        raise UsageError(
            f"this build of PyAV has no {encoder}; the wheel of the extra 'video' has it: "
            "pip install --force-reinstall --only-binary :all: av"
        )


def _codable_size(codec: str, height: int, width: int) -> tuple[int, int]:
    if codec == "h263":
        for rows, columns in _H263_SIZES:
            if height <= rows and width <= columns:
                return rows, columns
        raise UsageError(f"h263 ends at 1408×1152, got {width}×{height}; use h263p or mpeg4")
    unit = 4 if codec == "h263p" else 2
    rows, columns = (max(side + -side % unit, _SMALLEST_SIDE) for side in (height, width))
    return rows, columns


def _quantizer(frames: Frames, encoder: str, qp: int, style: Style) -> dict[str, object]:
    if encoder in ("libx264", "libx265"):
        # A rate factor gives P-frames about this much more as their QP.
        rate: dict[str, object] = {"crf": max(qp - 3, 1)} if style.rate_control else {"qp": qp}
        quiet = {"x265-params": "log-level=none:pools=none:frame-threads=1"}
        return rate | (quiet if encoder == "libx265" else {})
    if encoder == "libvpx-vp9":
        fixed = {} if style.rate_control else {"qmin": qp, "qmax": qp}
        return {"crf": qp, "b": 0, "cpu-used": 4, **fixed}
    if style.rate_control:
        size = encode_at_qp(frames, encoder, qp, style._replace(rate_control=False)).getbuffer()
        bits = 8 * _RATE * size.nbytes // len(frames)
        masks = {"lumi_mask": 0.05, "scplx_mask": 0.2} if qp % 2 else {}
        return {"b": bits, "bt": bits, "qmin": max(qp // 3, 1), **masks}
    # The other encoders also need their Lagrange multiplier pinned, which is 118 for each QP.
    pinned = {"qmin": qp, "qmax": qp, "lmin": 118 * qp, "lmax": 118 * qp, "mblmin": 118 * qp}
    return {**pinned, **({"mbd": "rd", "trellis": 1} if style.thorough else {})}
