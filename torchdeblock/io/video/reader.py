"""Reading video as planes, with the stream's quantizer parameters."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdeblock.codec.sampling import Ratio
from torchdeblock.core.errors import InputError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS, check_size
from torchdeblock.io.content import damaged
from torchdeblock.io.video.clock import Clock
from torchdeblock.io.video.piece import WHOLE, Piece
from torchdeblock.io.video.planes import chroma_ratio, planar, read_planes
from torchdeblock.io.video.pyav import av, fraction, late_streams, open_container
from torchdeblock.io.video.quantizers import Quantizers
from torchdeblock.io.video.raw import DEFAULT_RATE, check_y4m, raw_options
from torchdeblock.jobs.files import STANDARD, is_stream

# Playlists and the like are left out, because they make the demuxer open other files.
_DEMUXERS = (
    "matroska,webm,mov,mp4,avi,flv,mpeg,mpegts,mpegvideo,m4v,h263,h264,hevc,mjpeg,jpeg_pipe,"
    "yuv4mpegpipe,rawvideo,nut,asf,dv,ivf,mxf,ogg,rm,wtv"
)
# FFmpeg's own decoders for these ignore the alpha plane.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_MOST_B_FRAMES = 16


@dataclass(frozen=True, eq=False)
class Frame:
    """A decoded frame.

    Attributes:
        source: PyAV's frame in a planar format, with its tags.
        time: when it is shown, in seconds, if the file says.
        qp: ``(2, rows, columns)``, each macroblock's quantizer parameter (H.263's: half the step)
            as stated, and the finest that it may owe its pixels to. None if the stream has none.
        type: I, P or B, or ? where the codec predicts nothing and so does not tell.
        jpeg: an MJPEG frame's bytes.
    """

    source: av.VideoFrame
    time: Fraction | None
    qp: Tensor | None
    type: str
    jpeg: bytes | None = None

    @property
    def planes(self) -> list[Tensor]:
        """Luma and any chroma, each ``(H, W)`` in 8-bit gray levels."""
        return read_planes(self.source)

    @property
    def ratio(self) -> Ratio:
        """The chroma planes' subsampling."""
        return chroma_ratio(self.source.format)


class VideoReader:
    """The main video stream of an open container. It can be read once.

    Attributes:
        piece: the part that is read. Its times start at zero.
        again: opens the same video a second time, whole.
        is_stream: whether it comes from a pipe, so that there is no second time.
        notes: what was wrong with the file, once it has been read.
        can_be_copied: whether the packets read so far are whole, timed, and one for each frame.
    """

    def __init__(
        self,
        container: Any,
        max_megapixels: float,
        again: Callable[[], AbstractContextManager["VideoReader"]],
        piece: Piece = WHOLE,
        *,
        is_stream: bool = False,
    ) -> None:
        streams = [
            s for s in container.streams.video if not s.disposition & s.disposition.attached_pic
        ]
        if not streams or streams[0].codec_context is None:
            raise InputError("holds no video that can be decoded; check that it is the right file")
        self.container, self.stream, self.max_megapixels = container, streams[0], max_megapixels
        self.again, self.clock, self.piece = again, Clock(container), piece
        self.is_stream = is_stream
        self.kind: str = container.format.name.split(",")[0]
        context = self.stream.codec_context
        self.codec: str = context.codec.canonical_name
        check_size(context.height, context.width, max_megapixels)
        self.rate = fraction(self.stream.guessed_rate or self.stream.average_rate or DEFAULT_RATE)
        self.stated_field_order: int = context.field_order
        self.notes: list[str] = []
        self.can_be_copied = False
        self._decoder = context
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and self.codec in _ALPHA_DECODERS:
            self._decoder = av.CodecContext.create(_ALPHA_DECODERS[self.codec], "r")
        self._decoder.options = {"export_side_data": "venc_params"}
        self._quantizers = Quantizers()
        self._faults: list[float] = []
        self._end, self._frames, self._timed_packets, self._packets = 0.0, 0, 0, 0
        self._delay: int | None = None
        self._number = self._kept = self._bytes = 0

    @property
    def expected_frames(self) -> int | None:
        """About how many frames there are to read, if the file tells."""
        seconds = Fraction(self.container.duration or 0, av.time_base)
        if self.stream.frames and self.kind != "avi" and self.piece == WHOLE:
            return self.stream.frames
        lengths = [
            float(n) for n in (seconds - self.piece.start, self.piece.duration or 0) if n > 0
        ]
        return round(min(lengths, default=0) * self.rate) or None

    @property
    def bits_per_pixel(self) -> float | None:
        """Over the frames so far, if the codec predicts them."""
        pixels = self._packets * self._decoder.width * self._decoder.height
        return 8 * self._bytes / pixels if pixels and self._predicts else None

    @property
    def _predicts(self) -> bool:
        return self._decoder.codec.lossy and not self._decoder.codec.intra_only

    def chapters(self) -> list[dict[str, Any]]:
        """Those that lie in the piece, on its clock."""
        found = []
        for chapter in self.container.chapters():
            unit = fraction(chapter["time_base"])
            ticks = round((self.clock.origin + self.piece.start) / unit)
            start, end = (max(chapter[key] - ticks, 0) for key in ("start", "end"))
            if self.piece.duration:
                end = min(end, round(self.piece.duration / unit))
            if start < end or self.piece == WHOLE:
                found.append(chapter | {"start": start, "end": end, "time_base": unit})
        return found

    def skip_to(self, seconds: Fraction) -> None:
        """Before any reading, go to a key frame near this time, if the container can."""
        with suppress(av.FFmpegError):
            self.container.seek(round((self.clock.origin + seconds) * av.time_base))

    def frames(self) -> Iterator[Frame]:
        return (item for item in self.items() if isinstance(item, Frame))

    def items(self) -> Iterator[Frame | av.Packet]:
        """The frames, and the other streams' packets, in about the file's order."""
        waiting: list[av.VideoFrame] = []
        packets = self.packets()
        if self.piece != WHOLE:
            packets = self.piece.packets(packets, self.stream, self.rate, self._pass_over)
        # None asks the decoder for the frames that it holds back.
        for packet in chain(packets, [None]):
            if packet is not None and packet.stream is not self.stream:
                yield packet
                continue
            for frame in self._decode(packet):
                # A B-frame's quality depends on the frame that follows it.
                waiting.append(frame)
                is_b = frame.pict_type == av.video.frame.PictureType.B
                if not is_b or len(waiting) > _MOST_B_FRAMES:
                    yield from self._resolve(waiting, packet)
        yield from self._resolve(waiting, None)
        self._conclude()

    def packets(self) -> Iterator[Any]:
        """All streams' packets, on the clock."""
        try:
            for packet in self.container.demux():
                self.clock.shift(packet)
                if (stamp := packet.dts if packet.pts is None else packet.pts) is not None:
                    end = (stamp + (packet.duration or 0)) * fraction(packet.time_base)
                    self._end = max(self._end, float(end))
                if packet.is_corrupt:
                    self._faults.append(self._end)
                if packet.size:
                    yield packet
        except IndexError:  # PyAV's, at the very end, if a stream began after the file was opened.
            return
        except av.FFmpegError as error:
            raise damaged(error.strerror or str(error)) from None

    def _decode(self, packet: Any) -> list[av.VideoFrame]:
        if packet is not None:
            if not self._packets and not packet.is_keyframe:
                self._faults.append(0.0)
            self._packets += 1
            self._bytes += packet.size
            self._timed_packets += packet.pts is not None
        try:
            frames = self._decoder.decode(packet)
        except av.FFmpegError as error:
            if isinstance(error, MemoryError):
                raise
            self._faults.append(self._end)
            return []
        self._faults += [self._end for frame in frames if frame.is_corrupt]
        for frame in frames:
            check_size(frame.height, frame.width, self.max_megapixels)
        self._frames += len(frames)
        return frames

    def _resolve(self, waiting: list[av.VideoFrame], packet: Any) -> list[Frame]:
        """Empty ``waiting``."""
        maps = self._quantizers.resolve(waiting) if waiting else []
        jpeg = bytes(packet) if self.codec == "mjpeg" and packet is not None else None
        frames = [
            Frame(planar(frame), self._time(frame), qp, self._type(frame), jpeg)
            for frame, qp in zip(waiting, maps, strict=True)
        ]
        waiting.clear()
        return frames if self.piece == WHOLE else [*self._within_piece(frames)]

    def _pass_over(self, count: int) -> None:
        self._number = count

    def _within_piece(self, frames: list[Frame]) -> Iterator[Frame]:
        for frame in frames:
            time = self._number / self.rate if frame.time is None else frame.time
            self._number += 1
            if time < self.piece.start:
                self._faults.clear()
            elif self.piece.holds(time):
                self._kept += 1
                yield replace(frame, time=time - self.piece.start)

    def _type(self, frame: av.VideoFrame) -> str:
        # FFmpeg's numbers stand for none, I, P, B, and then S, SI, SP and BI.
        return "?IPBPIPB"[int(frame.pict_type)] if self._predicts else "?"

    def _time(self, frame: av.VideoFrame) -> Fraction | None:
        stamp = frame.pts
        if self.kind == "avi":
            # It times packets only, and the decoder holds a few back to reorder them.
            if self._delay is None:
                self._delay = min(frame.dts or 0, self._decoder.reorder_depth)
            stamp = None if frame.dts is None else frame.dts - self._delay
        return None if stamp is None else stamp * fraction(self.stream.time_base)

    def _conclude(self) -> None:
        if self.piece != WHOLE and not self._kept:
            raise InputError(
                f"has no frame from {float(self.piece.start):g} s on, for that long; "
                "check --start and --duration"
            )
        if not self._frames:
            raise damaged("no frame can be decoded")
        # What writes to a pipe cannot go back to state the true length.
        if self.piece == WHOLE and not self.is_stream:
            self._check_length()
        if self._faults:
            self.notes.append(
                f"is damaged or cut, first near {self._faults[0]:.1f} s, and the "
                f"{self._kept or self._frames} frames that can be decoded are kept"
            )
        if self.clock.jumps:
            places = f"{self.clock.jumps} place{'s' * (self.clock.jumps > 1)}"
            self.notes.append(f"its timestamps jump in {places}, where the parts are now joined")
        if self.kind in ("mpeg", "mpegts", "flv") and (late := late_streams(self.container)):
            self.notes.append(f"its streams that begin late are left out ({', '.join(late)})")
        self.can_be_copied = not self.notes and self._frames == self._timed_packets == self._packets

    def _check_length(self) -> None:
        if self.kind not in ("matroska", "mov", "avi"):
            return
        stated = (self.container.duration or 0) / av.time_base
        if self.kind == "avi":
            stated = float(self.stream.frames * fraction(self.stream.time_base))
        # Matroska states where it ends, and the others how long they last.
        end = self._end + (float(self.clock.origin) if self.kind == "matroska" else 0)
        if end < 0.9 * stated - 0.25:
            raise damaged(f"it ends at {end:.1f} s of {stated:.1f}")
        if end < stated - 0.25 - 1 / self.rate:
            self.notes.append(f"ends at {end:.1f} s of the {stated:.1f} that it states")


@contextmanager
def open_video(
    source: Path | io.BytesIO,
    size: str | None = None,
    max_megapixels: float = DEFAULT_MAX_MEGAPIXELS,
    piece: Piece = WHOLE,
) -> Iterator[VideoReader]:
    """Open a video. A ``.yuv`` file is 4:2:0 at 25 frames a second, of the ``size`` in its name."""
    options, demuxer = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "file"}, None
    piped = isinstance(source, Path) and is_stream(source)
    if source == STANDARD:
        if os.isatty(0):
            raise InputError("standard input is a terminal; pipe a video into it")
        options["protocol_whitelist"] = "pipe"
    if isinstance(source, Path) and source.suffix.lower() == ".yuv":
        demuxer = "rawvideo"
        options |= raw_options(source, size, max_megapixels)
    try:
        own = source if isinstance(source, Path) else io.BytesIO(source.getvalue())
        container = open_container(own, "r", demuxer, options)
    except av.FFmpegError as error:
        raise InputError(
            f"not a video that can be read ({error.strerror}); check the file"
        ) from None
    with container:
        reader = VideoReader(
            container,
            max_megapixels,
            lambda: open_video(source, size, max_megapixels),
            piece,
            is_stream=piped,
        )
        if isinstance(source, Path) and reader.kind == "yuv4mpegpipe" and not piped:
            check_y4m(source, reader.stream.codec_context)
        yield reader
