"""Writing video with all that the source states and holds, and naming what does not fit."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import Any

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.io.video.encoder import Encoder
from torchdeblock.io.video.piece import WHOLE
from torchdeblock.io.video.planes import is_transparent
from torchdeblock.io.video.pyav import av, fraction, open_container
from torchdeblock.io.video.raw import DEFAULT_RATE
from torchdeblock.io.video.reader import Frame, VideoReader, open_video
from torchdeblock.io.video.tracks import Tracks, can_hold
from torchdeblock.io.video.traits import Traits, file_traits, lost, lower_tags, picture_traits
from torchdeblock.jobs.files import atomic_path

# For each ending: the container and the encoder.
_OUTPUTS = {
    ".mkv": ("matroska", "ffv1"),
    ".avi": ("avi", "ffv1"),
    ".mp4": ("mp4", "libx264"),
    ".mov": ("mov", "libx264"),
    ".y4m": ("yuv4mpegpipe", "rawvideo"),
    ".yuv": ("rawvideo", "rawvideo"),
}
# The codecs that players expect in each container.
_MODERN = {"h264", "hevc", "mpeg4", "vp9", "av1"}
_COPIED = {".mkv": _MODERN | {"vp8"}, ".mp4": _MODERN, ".mov": _MODERN | {"prores"}}
_MP4_TAGS = {"title", "artist", "album", "date", "comment", "genre", "copyright", "description"}

logger = logging.getLogger(__name__)


class VideoWriter:
    """Encodes frames, and passes on the packets of the other streams.

    Attributes:
        frames: how many it has written.
        notes: what the output lacks or has lost, once it is finished.
    """

    def __init__(self, output: Any, reader: VideoReader, suffix: str) -> None:
        self.output, self.reader, self.suffix = output, reader, suffix
        self.notes: list[str] = []
        self.traits: Traits = {}
        self.frames = 0
        self._started: tuple[Encoder, Tracks] | None = None
        self._waiting: list[av.Packet] = []
        # These containers count frames, and the raw ones cannot even leave one out.
        self._raw = _OUTPUTS[suffix][1] == "rawvideo"
        counts = self._raw or suffix == ".avi"
        self._time_base = 1 / reader.rate if counts else fraction(reader.stream.time_base)
        self._period = max(1, round(1 / (reader.rate * self._time_base)))
        self._last_pts: int | None = None
        self._start_time, self._uneven = Fraction(0), False
        self._forms: set[object] = set()

    def write(self, frame: Frame) -> None:
        encoder, _ = self._started or self._start(frame)
        source = frame.source
        aspect = fraction(self.reader.stream.codec_context.sample_aspect_ratio)
        self._forms.add((source.format.name, source.colorspace, aspect))
        if "transparency" not in self.traits and is_transparent(source):
            self.traits["transparency"] = {True}
        self.output.mux(encoder.encode(source, self._timestamp(frame)))
        self.frames += 1

    def copy(self, packet: av.Packet) -> None:
        if self._started:
            self._started[1].write(packet)
        else:
            self._waiting.append(packet)

    def finish(self) -> None:
        assert self._started, "the reader refuses a video without frames"
        encoder, tracks = self._started
        self.output.mux(encoder.encode(None))
        tracks.finish()
        self.notes += tracks.notes
        if len(self._forms) > 1:
            self.notes.append("its pixels change shape or format, and all are written as the first")
        if self._uneven:
            self.traits["uneven timing"] = {True}
        if self.suffix == ".yuv":
            if encoder.layout.name != "yuv420p":
                self.notes.append(f"the raw frames are {encoder.layout.name}")
            if self.reader.rate != DEFAULT_RATE:
                self.traits["frame rate"] = {self.reader.rate}
            self.traits.pop("bit depth")
        if encoder.psnr is not None:
            self.notes.append(
                f"{self.suffix} codes it again with loss ({encoder.psnr:.1f} dB from the restored "
                "frames), which can outweigh the gain, and .mkv does not"
            )

    def _start(self, first: Frame) -> tuple[Encoder, Tracks]:
        reader, codec = self.reader, _OUTPUTS[self.suffix][1]
        encoder = Encoder(self.output, codec, reader, first, self._time_base)
        tracks = Tracks(self.output, reader, self.suffix, video=False)
        self._started, self._start_time = (encoder, tracks), first.time or Fraction(0)
        self.traits = picture_traits(reader, first.source)
        self.traits |= file_traits(reader, [reader.stream, *tracks.kept])
        self.output.start_encoding()
        for packet in self._waiting:
            tracks.write(packet)
        self._waiting.clear()
        return self._started

    def _timestamp(self, frame: Frame) -> int:
        """The frame's own, or where it has none or one out of order, a frame after the last."""
        last, time = self._last_pts, frame.time
        pts = 0 if last is None else last + self._period
        if time is not None:
            own = (time - self._start_time * self._raw) / self._time_base
            if not self._raw and (last is None or round(own) > last):
                pts = round(own)
            self._uneven |= self._time_base == 1 / self.reader.rate and abs(pts - own) > 1
        self._last_pts = pts
        return pts


@contextmanager
def write_video(path: Path, reader: VideoReader) -> Iterator[VideoWriter]:
    """Write a video like ``reader``'s atomically. Its format follows the ending of ``path``.

    Ctrl-C leaves the frames so far beside it, as ``NAME.partial`` with the same ending.
    """
    suffix = _suffix(path)
    try:
        with atomic_path(path) as partial:
            interruption = None
            with _create(partial, reader) as output:
                writer = VideoWriter(output, reader, suffix)
                try:
                    yield writer
                except KeyboardInterrupt as error:
                    if not writer.frames:
                        raise
                    interruption = error
                writer.finish()
            if interruption:
                kept = partial.replace(_partial_name(path))
                logger.warning("the first %d frames are kept in %s", writer.frames, kept)
                raise interruption
            writer.notes += _losses(writer.traits, partial)
    except av.FFmpegError as error:
        if isinstance(error, OSError | MemoryError):
            raise
        cure = "" if suffix == ".mkv" else "; try .mkv"
        raise InputError(f"cannot be written as {suffix} ({error.strerror}){cure}") from None


def can_copy(path: Path, reader: VideoReader) -> bool:
    """Whether a file of this name can hold the reader's pictures as they are coded."""
    suffix, stream = _suffix(path), reader.stream
    # PyAV cannot always hand an aspect ratio to the container, so the codec has to state it.
    own, shown = (float(part.sample_aspect_ratio or 1) for part in (stream.codec_context, stream))
    return (
        reader.piece == WHOLE
        and reader.codec in _COPIED.get(suffix, ())
        and abs(own / shown - 1) < 0.005
        and can_hold(_OUTPUTS[suffix][0], stream)
    )


def copy_video(path: Path, reader: VideoReader) -> list[str]:
    """Write the reader's streams as they are, atomically. Returns notes."""
    with reader.again() as second:
        traits = picture_traits(second, first := next(second.frames()).source)
    if is_transparent(first):
        traits["transparency"] = {True}
    with atomic_path(path) as partial:
        with _create(partial, reader) as output:
            tracks = Tracks(output, reader, _suffix(path), video=True)
            for packet in reader.packets():
                tracks.write(packet)
            tracks.finish()
        return tracks.notes + _losses(traits | file_traits(reader, tracks.kept), partial)


def _partial_name(path: Path) -> Path:
    """One that no file has yet."""
    names = (path.with_stem(f"{path.stem}.partial{f'-{n}' * (n > 1)}") for n in count(1))
    return next(name for name in names if not name.exists())


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in _OUTPUTS:
        raise UsageError(f"cannot write video as {suffix}; use one of {', '.join(_OUTPUTS)}")
    return suffix


def _create(path: Path, reader: VideoReader) -> Any:
    kind, options = _OUTPUTS[_suffix(path)][0], {"strict": "-1"}
    tags = set(lower_tags(reader.container.metadata))
    if kind in ("mp4", "mov") and tags - _MP4_TAGS - {"creation_time"}:
        options["movflags"] = "use_metadata_tags"
    return open_container(path, "w", kind, options)


def _losses(traits: Traits, written: Path) -> list[str]:
    """Reads the file back, and so needs no table of what each container keeps."""
    kept: Traits = {}
    if written.suffix.lower() != ".yuv":
        with open_video(written, max_megapixels=float("inf")) as result:
            frame = next(result.frames()).source
            kept = picture_traits(result, frame) | file_traits(result, result.container.streams)
            kept["transparency"] = {len(frame.planes) == 4}
    names = lost(traits, kept)
    return [f"{written.suffix.lower()} does not keep its {', '.join(names)}"] if names else []
