"""Encoding frames in the pixel format and with the tags that are nearest to their own."""

import math
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.io.video.choice import Choice, encoder_layouts
from torchdeblock.io.video.loss import Loss
from torchdeblock.io.video.planes import chroma_ratio, depth, is_rgb, nearest_layout
from torchdeblock.io.video.pyav import av, chroma_siting, filter_graph, fraction, side_data
from torchdeblock.io.video.reader import Frame, VideoReader
from torchdeblock.io.video.traits import (
    BOTTOM_FIRST,
    BT601,
    FULL_RANGE,
    LIMITED_RANGE,
    PROGRESSIVE,
    TOP_FIRST,
    UNSPECIFIED,
    display_matrix,
    field_order,
    hidden_edges,
    lasting_tags,
    pixel_aspect,
)

_YUV = [f"yuv{ratio}p{bits}" for ratio in (420, 422, 444) for bits in ("", "10le")]
_DEEP = [f"yuv{ratio}p{bits}le" for ratio in (420, 422, 444) for bits in (9, 12, 14, 16)]
_GRAY = ["gray", "gray9le", "gray10le", "gray12le", "gray16le"]
_ALPHA = [f"yuva{ratio}p{bits}" for ratio in (420, 422, 444) for bits in ("", "10le", "16le")]
_COLOURS = ["bgr0", "bgra", "gbrp10le", "gbrp12le", "gbrp16le", "gbrap10le", "gbrap16le"]
# FFV1 has gained more formats of late, but older programs cannot read those.
_LAYOUTS = {
    "libx264": _YUV,
    "rawvideo": [*_YUV, *_DEEP, *_GRAY, "yuv411p", "yuva444p"],
    "ffv1": [*_YUV, *_DEEP, *_GRAY, *_ALPHA, *_COLOURS, "yuv410p", "yuv411p", "yuv440p"],
}
_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
# The colour matrix that says there is none. Some decoders give it to gray.
_RGB = 0
_FIELD_MODES = {TOP_FIRST: "tff", BOTTOM_FIRST: "bff"}
# These hold no part of a chroma sample, in a frame or in a field.
_WHOLE_CHROMA = ("libx264", "libx265")
# Their names for the mastering display and the light levels.
_HDR_KEYS = {"libx264": ("mastering-display", "cll"), "libx265": ("master-display", "max-cll")}
# H.264's QPs for a lossy output. Within them, its step is this many times finer than the input's.
_FINEST, _COARSEST, _FINER_BY = 1, 12, 20


class Encoder:
    """Adds a video stream for frames like ``first`` to ``output``.

    It has ``codec``, coded very finely, unless there is a ``choice``.

    Attributes:
        layout: the stream's pixel format.
        size: its width and height, without the edges that the source hides.
        whole_size: the same with those edges.
        aspect: the shape of its pixels, or 0.
    """

    def __init__(
        self,
        output: Any,
        codec: str,
        reader: VideoReader,
        first: Frame,
        time_base: Fraction,
        choice: Choice | None = None,
    ) -> None:
        source, codec = first.source, choice.name if choice else codec
        self._reader, self._time_base = reader, time_base
        self._order = field_order(reader, source)
        interlaced = self._order != PROGRESSIVE
        left, right, top, bottom = hidden_edges(reader, source)
        # A cut elsewhere would shift the chroma, or swap the fields.
        down, across = chroma_ratio(source.format)
        left, top = left - left % across, top - top % (down * (1 + interlaced))
        self.whole_size, self._corner = (source.width, source.height), (left, top)
        self.size = source.width - left - right, source.height - top - bottom
        asked = choice and choice.layout
        self.layout = av.VideoFormat(asked or _choose_layout(codec, source, self.size, interlaced))
        self._tags = {tag: int(getattr(source, tag)) for tag in _TAGS}
        if is_rgb(source.format) and not is_rgb(self.layout):
            # Players assume this matrix and range where a file has no tags.
            self._tags |= {"colorspace": BT601, "color_range": LIMITED_RANGE}
        elif not is_rgb(self.layout) and source.colorspace == _RGB:
            self._tags["colorspace"] = UNSPECIFIED
        if source.format.name.startswith(("yuvj", "gray")) and source.color_range != LIMITED_RANGE:
            self._tags["color_range"] = FULL_RANGE
        self.aspect = pixel_aspect(reader, source)
        self._graphs: dict[tuple[object, ...], Any] = {}

        if codec not in output.supported_codecs and codec != "rawvideo":
            raise UsageError(f"{output.format.name} cannot hold what {codec} codes; write .mkv")
        stream = output.add_stream(codec, reader.rate, self._options(codec, first, choice))
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = *self.size, self.layout.name
        stream.time_base = context.time_base = time_base
        for tag, value in self._tags.items():
            setattr(context, tag, value)
        context.field_order = self._order
        if self.aspect:
            context.sample_aspect_ratio = self.aspect
        if context.codec.canonical_name == "hevc" and output.format.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # Apple's players take no other.
        stream.set_display_matrix(display_matrix(source))
        stream.metadata.update(lasting_tags(reader.stream.metadata))
        stream.disposition = reader.stream.disposition.value
        self.stream = stream
        if choice:
            _open(context, choice)
        context.open(strict=False)
        self._loss = Loss(context) if context.codec.lossy else None

    @property
    def psnr(self) -> float | None:
        """Of the coded luma against the frames, if the encoder lost anything."""
        return self._loss.psnr if self._loss else None

    def encode(self, frame: av.VideoFrame | None, pts: int = 0) -> list[av.Packet]:
        """With None, the packets that are left."""
        if frame is not None:
            if (frame.width, frame.height) != self.whole_size:
                raise InputError("its frames change size; cut it there, and restore the parts")
            frame = self._converted(frame)
            frame.pts, frame.time_base = pts, self._time_base
            frame.pict_type = av.video.frame.PictureType.NONE
        packets = self.stream.encode(frame)
        for packet in packets:
            packet.duration = max(1, round(1 / (self._reader.rate * fraction(packet.time_base))))
        if self._loss:
            self._loss.add(frame, packets)
        return packets

    def _converted(self, frame: av.VideoFrame) -> av.VideoFrame:
        """Only filters can set a frame's fields and pixel shape, which the encoders read."""
        key = (frame.format.name, frame.colorspace, frame.color_range, frame.interlaced_frame)
        if key not in self._graphs:
            interlaced = self._order != PROGRESSIVE
            mode = "auto" if frame.interlaced_frame else _FIELD_MODES.get(self._order, "auto")
            steps = [("setparams", f"field_mode={mode}")]
            if self.size != self.whole_size:
                steps.append(("crop", "{}:{}:{}:{}:exact=1".format(*self.size, *self._corner)))
            if frame.format.name != self.layout.name:
                scale = f"interl={int(interlaced)}:flags=bicubic+accurate_rnd+full_chroma_int"
                if not is_rgb(self.layout):
                    scale += f":out_range={self._tags['color_range']}"
                if is_rgb(frame.format) and not is_rgb(self.layout):
                    scale += ":out_color_matrix=smpte170m"
                steps += [("scale", scale), ("format", self.layout.name)]
            steps.append(("setsar", f"{self.aspect}:max=65535"))
            self._graphs[key] = filter_graph(frame, self._time_base, *steps)
        self._graphs[key].vpush(frame)
        return self._graphs[key].vpull()

    def _options(self, codec: str, first: Frame, choice: Choice | None) -> dict[str, str]:
        options, parameters = {}, _hdr_parameters(first.source, codec)
        if chroma_ratio(self.layout) != (1, 1) and (siting := chroma_siting(first.source)):
            options["chroma_sample_location"] = siting
        if self._order != PROGRESSIVE and codec in ("libx264", "mpeg2video", "mpeg4"):
            options["flags"] = "+ildct+ilme"
        if codec == "ffv1" and min(self.size) >= 16:
            # From level 3 on it holds the pixels' shape, which PyAV cannot hand to the container.
            options["level"] = "3"
        if codec == "libx265":
            options["a53cc"] = "1"
            parameters.append("log-level=error")
        if codec == "libx264" and not choice:
            step = 0.0 if first.qp is None else 2 * first.qp.min().item() / _FINER_BY
            qp = min(max(round(4 + 6 * math.log2(max(step, 0.5))), _FINEST), _COARSEST)
            options |= {
                "qp": str(qp + 6 * (depth(self.layout) - 8)),
                "preset": "veryfast",
                "tune": "psnr",
            }
            parameters.append("ipratio=1:pbratio=1")
        options |= choice.settings if choice else {}
        if parameters:
            key = f"{codec.removeprefix('lib')}-params"
            options[key] = ":".join(filter(None, [*parameters, options.get(key)]))
        return options


@contextmanager
def _same_scheduling() -> Iterator[None]:
    """As root, SVT-AV1 gives the thread that opens it real-time priority, which starves others."""
    if sys.platform != "linux":
        yield
        return
    before = os.sched_getscheduler(0), os.sched_getparam(0)
    try:
        yield
    finally:
        if os.sched_getscheduler(0) != before[0]:
            os.sched_setscheduler(0, *before)


def _open(context: Any, choice: Choice) -> None:
    try:
        with _same_scheduling():
            context.open()
    except av.FFmpegError as error:
        frames = f"{context.width}×{context.height} frames"
        raise UsageError(
            f"{choice.name} refuses its settings or these {frames} ({error.strerror}); "
            "change --encoder"
        ) from None
    # What is left are the options that nothing took.
    if unused := [key for key in choice.settings if key in context.options]:
        raise UsageError(
            f"{choice.name} has no setting {', '.join(unused)}; see ffmpeg -h encoder={choice.name}"
        )


def _choose_layout(
    codec: str, frame: av.VideoFrame, size: tuple[int, int], interlaced: bool
) -> str:
    choices = _LAYOUTS.get(codec)
    if choices is None:
        # Players show RGB from a video codec in wrong colours, if at all.
        taken = encoder_layouts(codec)
        choices = [name for name in taken if name.startswith(("yuv4", "yuvj"))] or taken
    if codec in _WHOLE_CHROMA:

        def fits(name: str) -> bool:
            down, across = chroma_ratio(av.VideoFormat(name))
            return not (size[0] % across or size[1] % (down * (1 + interlaced)))

        choices = [name for name in choices if fits(name)]
        if not choices:
            raise InputError(f"is interlaced at an odd height, which {codec} refuses; write .mkv")
    # The formats with a j are the plain ones at full range.
    own = frame.format.name.replace("yuvj", "yuv")
    if is_rgb(frame.format):
        choices = [name for name in choices if is_rgb(av.VideoFormat(name))] or choices
    return own if own in choices else nearest_layout(own, choices)


def _hdr_parameters(frame: av.VideoFrame, codec: str) -> list[str]:
    """PyAV cannot hand these to an encoder as side data."""
    if codec not in _HDR_KEYS:
        return []
    display_key, levels_key = _HDR_KEYS[codec]
    found, parameters = side_data(frame), []
    if (mastering := found.get("MASTERING_DISPLAY_METADATA")) is not None:
        numbers = struct.unpack_from("20i", mastering)
        *places, darkest, brightest = (
            top / (bottom or 1) for top, bottom in zip(numbers[::2], numbers[1::2], strict=True)
        )
        red, green, blue, white = (
            f"({round(50000 * x)},{round(50000 * y)})"
            for x, y in zip(places[::2], places[1::2], strict=True)
        )
        if brightest > darkest:
            light = f"({round(10000 * brightest)},{round(10000 * darkest)})"
            parameters.append(f"{display_key}=G{green}B{blue}R{red}WP{white}L{light}")
    if (levels := found.get("CONTENT_LIGHT_LEVEL")) is not None:
        parameters.append("{}={},{}".format(levels_key, *struct.unpack_from("2I", levels)))
    return parameters
