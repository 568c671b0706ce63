"""Writing video with all that the source states and holds, and naming what does not fit."""

import io
import logging
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import IO, Any

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.io.video.amend import Y4mRelay, add_covers, state_aspect
from torchdeblock.io.video.choice import Choice
from torchdeblock.io.video.encoder import Encoder
from torchdeblock.io.video.piece import WHOLE, Piece
from torchdeblock.io.video.planes import is_transparent
from torchdeblock.io.video.pyav import av, fraction, open_container
from torchdeblock.io.video.raw import DEFAULT_RATE
from torchdeblock.io.video.reader import Frame, VideoReader, open_video
from torchdeblock.io.video.tracks import Tracks, can_hold
from torchdeblock.io.video.traits import (
    Traits,
    file_traits,
    lost,
    lower_tags,
    picture_traits,
    pixel_aspect,
    side_traits,
)
from torchdeblock.jobs.files import STANDARD, atomic_path, is_stream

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
# Their clocks cannot tick as finely as a container's.
_COUNTING_ENCODERS = ("mpeg1video", "mpeg2video", "mpeg4")
# About how many frames an encoder predicts from one key frame, if it does not say.
_GROUP = 250

logger = logging.getLogger(__name__)


class VideoWriter:
    """Encodes frames, and passes on the packets of the other streams.

    Attributes:
        frames: how many it has written.
        notes: what the output lacks or has lost, once it is finished.
        late: the time at which each trait began that the first frame lacks.
    """

    def __init__(
        self,
        output: Any,
        reader: VideoReader,
        suffix: str,
        choice: Choice | None = None,
        relay: Y4mRelay | None = None,
    ) -> None:
        self.output, self.reader, self.suffix = output, reader, suffix
        self._choice, self._relay = choice, relay
        self.late: dict[str, Fraction] = {}
        self.notes: list[str] = []
        self.traits: Traits = {}
        self.frames = 0
        self._started: tuple[Encoder, Tracks] | None = None
        self._waiting: list[av.Packet] = []
        # These containers count frames, and the raw ones cannot even leave one out.
        self._raw = _OUTPUTS[suffix][1] == "rawvideo"
        counts = self._raw or suffix == ".avi" or (choice and choice.name in _COUNTING_ENCODERS)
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
        for name in side_traits(source).keys() - self.traits.keys():
            self.traits[name], self.late[name] = {True}, (self._last_pts or 0) * self._time_base
        self.frames += 1
        if self._relay:
            self._relay.flush()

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
        if encoder.size != encoder.whole_size:
            self.notes.append(
                "is cut to the {}×{} that it asks to be shown at".format(*encoder.size)
            )
        if len(self._forms) > 1:
            self.notes.append("its pixels change shape or format, and all are written as the first")
        if self._uneven:
            self.traits["uneven timing"] = {True}
        if self.suffix == ".yuv":
            if encoder.layout.name != "yuv420p":
                self.notes.append(f"the raw frames are {encoder.layout.name}")
            if self.reader.rate != DEFAULT_RATE:
                self.traits["frame rate"] = {self.reader.rate}
            for name in ("bit depth", "chroma resolution", "chroma siting", "crop"):
                self.traits.pop(name, None)
        if encoder.psnr is not None:
            coder, other = self.suffix, ".mkv"
            if self._choice:
                coder, other = self._choice.name, ".mkv without --encoder"
            self.notes.append(
                f"{coder} codes it again with loss ({encoder.psnr:.1f} dB from the restored "
                f"frames), which can outweigh the gain, and {other} does not"
            )

    def amend(self, path: Path) -> None:
        """Complete the file, once it is closed."""
        assert self._started
        encoder, tracks = self._started
        _amend(path, self.reader, encoder.aspect, tracks.covers)

    def _start(self, first: Frame) -> tuple[Encoder, Tracks]:
        reader, codec = self.reader, _OUTPUTS[self.suffix][1]
        encoder = Encoder(self.output, codec, reader, first, self._time_base, self._choice)
        if self._relay:
            self._relay.aspect, self._relay.pixels = encoder.aspect, math.prod(encoder.size)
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
def write_video(
    path: Path, reader: VideoReader, choice: Choice | None = None
) -> Iterator[VideoWriter]:
    """Write a video like ``reader``'s atomically. Its format follows the ending of ``path``.

    Ctrl-C leaves the frames so far beside it, as ``NAME.partial`` with the same ending. A pipe
    gets Y4M, frame by frame.
    """
    suffix = _suffix(path, choice)
    write = _to_stream(path, reader) if is_stream(path) else _to_file(path, reader, choice)
    try:
        with write as writer:
            yield writer
    except av.FFmpegError as error:
        if isinstance(error, OSError | MemoryError):
            raise
        cure = "" if suffix == ".mkv" else "; try .mkv"
        raise InputError(f"cannot be written as {suffix} ({error.strerror}){cure}") from None


@contextmanager
def _to_file(path: Path, reader: VideoReader, choice: Choice | None) -> Iterator[VideoWriter]:
    suffix, interruption = _suffix(path), None
    with atomic_path(path) as partial:
        with ExitStack() as stack:
            relay = None
            if suffix == ".y4m":
                relay = Y4mRelay(stack.enter_context(partial.open("wb")))
                stack.callback(relay.flush)
            output = stack.enter_context(
                _create(relay.buffer if relay else partial, suffix, reader)
            )
            writer = VideoWriter(output, reader, suffix, choice, relay)
            try:
                yield writer
            except KeyboardInterrupt as error:
                if not writer.frames:
                    raise
                interruption = error
            writer.finish()
        writer.amend(partial)
        if interruption:
            kept = partial.replace(_partial_name(path))
            logger.warning("the first %d frames are kept in %s", writer.frames, kept)
            raise interruption
        writer.notes += _losses(writer.traits, partial, suffix, writer.late)


@contextmanager
def _to_stream(path: Path, reader: VideoReader) -> Iterator[VideoWriter]:
    with os.fdopen(os.dup(1), "wb") if path == STANDARD else path.open("wb") as file:
        if file.isatty():
            raise UsageError("a terminal cannot show a video; pipe it into a program that can")
        relay = Y4mRelay(file)
        with _create(relay.buffer, ".y4m", reader) as output:
            writer = VideoWriter(output, reader, ".y4m", relay=relay)
            yield writer
            writer.finish()
        relay.flush()
    writer.notes += _losses(writer.traits, io.BytesIO(relay.head), ".y4m")


def bytes_per_frame(
    path: Path, reader: VideoReader, frames: list[Frame], choice: Choice | None
) -> float:
    """About what each frame of a long video like these takes in ``path``, with its sound."""
    suffix = _suffix(path, choice)
    kind, codec = _OUTPUTS[suffix]
    with open_container(io.BytesIO(), "w", kind) as output:
        encoder = Encoder(output, codec, reader, frames[0], 1 / reader.rate, choice)
        coded = [encoder.encode(frame.source, pts) for pts, frame in enumerate(frames)]
        key, *rest = (packet.size for part in (*coded, encoder.encode(None)) for packet in part)
        group = max(encoder.stream.codec_context.gop_size, 0) or _GROUP
    sounds = () if codec == "rawvideo" else reader.container.streams.audio
    sound = sum(stream.bit_rate or 0 for stream in sounds if stream.codec_context) / 8
    return (key + (group - 1) * fmean(rest or [key])) / group + sound / float(reader.rate)


def can_copy(path: Path, reader: VideoReader) -> bool:
    """Whether a file of this name can hold the reader's pictures as they are coded."""
    suffix, stream = _suffix(path), reader.stream
    # PyAV cannot always hand an aspect ratio to the container, so the codec has to state it.
    own, shown = (float(part.sample_aspect_ratio or 1) for part in (stream.codec_context, stream))
    return (
        reader.piece == WHOLE
        and not reader.is_stream
        and reader.codec in _COPIED.get(suffix, ())
        and abs(own / shown - 1) < 0.005
        and can_hold(_OUTPUTS[suffix][0], stream)
    )


def copy_video(path: Path, reader: VideoReader) -> list[str]:
    """Write the reader's streams as they are, atomically. Returns notes."""
    with reader.again() as second:
        traits = picture_traits(second, first := next(second.frames()).source)
        aspect = pixel_aspect(second, first)
    if is_transparent(first):
        traits["transparency"] = {True}
    with atomic_path(path) as partial:
        with _create(partial, _suffix(path), reader) as output:
            tracks = Tracks(output, reader, _suffix(path), video=True)
            for packet in reader.packets():
                tracks.write(packet)
            tracks.finish()
        _amend(partial, reader, aspect, tracks.covers)
        traits |= file_traits(reader, tracks.kept)
        return tracks.notes + _losses(traits, partial, _suffix(path))


def _partial_name(path: Path) -> Path:
    """One that no file has yet."""
    names = (path.with_stem(f"{path.stem}.partial{f'-{n}' * (n > 1)}") for n in count(1))
    return next(name for name in names if not name.exists())


def _suffix(path: Path, choice: Choice | None = None) -> str:
    suffix = path.suffix.lower()
    if is_stream(path):
        if suffix != ".y4m" and suffix in _OUTPUTS:
            raise UsageError(f"{path} is a pipe, which gets Y4M; name it .y4m, or write a file")
        suffix = ".y4m"
    if suffix not in _OUTPUTS:
        raise UsageError(f"cannot write video as {suffix}; use one of {', '.join(_OUTPUTS)}")
    if choice and _OUTPUTS[suffix][1] == "rawvideo":
        raise UsageError(f"{suffix} holds raw frames; drop --encoder, or write .mkv or .mp4")
    return suffix


def _has_free_tags(reader: VideoReader) -> bool:
    return bool(set(lower_tags(reader.container.metadata)) - _MP4_TAGS - {"creation_time"})


def _create(file: Path | IO[bytes], suffix: str, reader: VideoReader) -> Any:
    kind, options = _OUTPUTS[suffix][0], {"strict": "-1"}
    if kind in ("mp4", "mov") and _has_free_tags(reader):
        options["movflags"] = "use_metadata_tags"
    return open_container(file, "w", kind, options)


def _amend(path: Path, reader: VideoReader, aspect: Fraction, covers: list[bytes]) -> None:
    state_aspect(path, aspect)
    if _suffix(path) == ".mp4" and covers and _has_free_tags(reader):
        add_covers(path, covers)


def _losses(
    traits: Traits, written: Path | io.BytesIO, suffix: str, late: dict[str, Fraction] | None = None
) -> list[str]:
    """Reads the file back, and so needs no table of what each container keeps."""
    kept: Traits = {}
    if suffix != ".yuv":
        with open_video(written, max_megapixels=math.inf) as result:
            frame = next(result.frames()).source
            kept = picture_traits(result, frame) | file_traits(result, result.container.streams)
            kept["transparency"] = {len(frame.planes) == 4}
        for time in set((late or {}).values()):
            near = Piece(max(time - 1, Fraction(0)), Fraction(2))
            with suppress(InputError), open_video(written, None, math.inf, near) as result:
                for later in result.frames():
                    kept |= side_traits(later.source)
    names = lost(traits, kept)
    return [f"{suffix} does not keep its {', '.join(names)}"] if names else []
