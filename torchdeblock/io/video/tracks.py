"""Carrying a video's sound, subtitles, attachments, chapters and tags into another file."""

import io
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

from torchdeblock.io.video.pyav import av, fraction, open_container
from torchdeblock.io.video.reader import VideoReader
from torchdeblock.io.video.traits import lasting_tags

# MP4 takes more kinds of sound than these, but few programs read them there.
_SOUND_IN_MP4 = {"aac", "mp3", "mp2", "ac3", "eac3", "dts", "opus", "flac", "alac"}
_PCM = {"u8": "pcm_s16le", "s16": "pcm_s16le", "s32": "pcm_s32le", "dbl": "pcm_f64le"}
# In seconds: how far sound may slip in AVI, which plays it without pauses.
_MOST_SLIP = 0.1
_PRIMING = 3
# In these, AAC may change its channels or its rate midway. The containers written here cannot.
_BROADCAST = ("mpegts", "mpeg", "flv")


class Tracks:
    """Adds the reader's streams to ``output``, and then takes their packets.

    Attributes:
        kept: the source's streams that have a place in the output.
        covers: the pictures among them that have been written.
    """

    def __init__(self, output: Any, reader: VideoReader, suffix: str, *, video: bool) -> None:
        self.output, self.reader, self.suffix = output, reader, suffix
        self.notes: list[str] = []
        self.kept: list[Any] = []
        self.covers: list[bytes] = []
        self._resamplers: dict[tuple[object, ...], Any] = {}
        self._first_setups: dict[int, bytes] = {}
        self._routes: dict[int, tuple[Any, Callable[[Any, Any], None]]] = {}
        self._last_dts: dict[int, int] = {}
        self._played: dict[int, Fraction] = {}
        if video:
            self._keep(reader.stream, _add_copy(output, reader.stream), self._copy)
        for stream in reader.container.streams:
            if stream is not reader.stream and not self._add(stream):
                self._leave_out(stream)
        output.metadata.update(lasting_tags(reader.container.metadata))
        output.set_chapters(reader.chapters())

    def write(self, packet: Any) -> None:
        if packet.stream.index in self._routes and not self._must_drop(packet):
            target, send = self._routes[packet.stream.index]
            if packet.stream.disposition & av.stream.Disposition.attached_pic:
                self.covers.append(bytes(packet))
            send(packet, target)

    def finish(self) -> None:
        for index, (target, send) in self._routes.items():
            if send == self._convert_sound:
                self._encode(self.reader.container.streams[index].decode(None), target)
                self.output.mux(target.encode(None))

    def _must_drop(self, packet: Any) -> bool:
        """Only MP4 can hide the sound before a cut. Decoders need the last of it to start from."""
        hidden = packet.is_discard and (packet.pts or 0) < -_PRIMING * (packet.duration or 0)
        return hidden and self.suffix not in (".mp4", ".mov")

    def _starts_hidden(self, stream: Any) -> bool:
        """Newer FFmpeg takes all the hidden sound for the codec's delay, so a copy would be cut."""
        if stream.type != "audio" or "mp4" not in self.reader.container.format.name:
            return False
        return not self.reader.is_stream and self._must_drop(self._first_packet(stream))

    def _first_packet(self, stream: Any) -> Any:
        with self.reader.again() as second:
            return next(second.container.demux(second.container.streams[stream.index]))

    def _sound_forms(self, stream: Any) -> set[tuple[int, str, int]]:
        """Each count of channels, layout and rate that broadcast AAC takes in the whole file."""
        if _codec(stream) != "aac" or self.reader.kind not in _BROADCAST or self.reader.is_stream:
            return set()
        forms, setups = set(), set()
        with self.reader.again() as second:
            for packet in second.packets():
                if packet.stream.index == stream.index and _setup(packet) not in setups:
                    with suppress(av.FFmpegError):
                        for frame in packet.decode():
                            layout = frame.layout
                            forms.add((layout.nb_channels, layout.name, frame.sample_rate))
                            setups.add(_setup(packet))
        return forms

    def _add(self, stream: Any) -> bool:
        kind, codec = self.output.format.name, _codec(stream)
        if kind in ("yuv4mpegpipe", "rawvideo") or stream.type == "data":
            return False
        unusual = kind == "mp4" and stream.type == "audio" and codec not in _SOUND_IN_MP4
        is_cover = stream.disposition & av.stream.Disposition.attached_pic
        if is_cover and kind != "mp4":
            return kind == "matroska" and not self.reader.is_stream and self._attach_cover(stream)
        if len(forms := self._sound_forms(stream)) > 1:
            layout, rate = max(forms)[1], max(rate for *_, rate in forms)
            self._keep(stream, self._add_lossless(stream, layout, rate), self._convert_sound)
        elif not unusual and can_hold(kind, stream) and not self._starts_hidden(stream):
            self._keep(stream, _add_copy(self.output, stream), self._copy)
        elif stream.type == "audio" and stream.codec_context and stream.codec_context.format:
            self._keep(stream, self._add_lossless(stream), self._convert_sound)
        elif codec == "mov_text" and kind == "matroska":
            target = self.output.add_mux_stream("subrip", time_base=fraction(stream.time_base))
            self._keep(stream, target, self._convert_text)
        else:
            return False
        return True

    def _keep(self, stream: Any, target: Any, send: Callable[[Any, Any], None]) -> None:
        target.metadata.update(lasting_tags(stream.metadata))
        if send == self._copy:
            target.metadata.update(stream.metadata)
        target.disposition = stream.disposition.value
        self._routes[stream.index] = target, send
        self.kept.append(stream)

    def _leave_out(self, stream: Any) -> None:
        # A DVD's navigation means nothing outside it. MP4's chapters and timecode travel apart.
        is_chapters = _codec(stream) == "bin_data" and self.reader.container.chapters()
        is_timecode = stream.type == "data" and "timecode" in stream.metadata
        if _codec(stream) != "dvd_nav_packet" and not is_chapters and not is_timecode:
            name = f"{stream.type} stream {stream.index} ({_codec(stream) or 'unknown'})"
            self.notes.append(f"its {name} is left out of {self.suffix}")

    def _attach_cover(self, stream: Any) -> bool:
        ending = {"mjpeg": "jpeg", "png": "png"}.get(_codec(stream))
        if ending:
            name = stream.metadata.get("filename", f"cover.{ending}")
            self.output.add_attachment(name, f"image/{ending}", bytes(self._first_packet(stream)))
        return bool(ending)

    def _add_lossless(self, stream: Any, layout: str = "", rate: int = 0) -> Any:
        source = stream.codec_context
        samples = source.format.packed.name
        codec = _PCM.get(samples, "pcm_f32le")
        if self.output.format.name == "mp4":
            codec, samples = "alac", "s16p" if codec == "pcm_s16le" else "s32p"
            if samples == "s32p" and not source.name.startswith(("pcm_s24", "pcm_dvd", "pcm_blu")):
                self.notes.append(f"its audio stream {stream.index} is rounded to 24 bits")
        # Sound that only counts its channels gets the usual layout for that many.
        counted = source.layout.name.endswith(" channels")
        layout = layout or (f"{source.layout.nb_channels}c" if counted else source.layout.name)
        target = self.output.add_stream(codec, rate or source.sample_rate, layout=layout)
        if codec == "alac":
            target.codec_context.format = samples
        return target

    def _copy(self, packet: Any, target: Any) -> None:
        """Muxers refuse a packet without a time, or one before the last."""
        index, unit = packet.stream.index, fraction(packet.time_base)
        last = self._last_dts.get(index)
        if packet.dts is None and last is not None:
            packet.dts = last + (packet.duration or 1)
        elif packet.dts is None:
            held = getattr(packet.stream.codec_context, "reorder_depth", 0)
            packet.dts = (packet.pts or 0) - held * (packet.duration or 1)
        if last is not None:
            self.output.start_encoding()
            tick = -(-fraction(target.time_base) // unit) if self.suffix != ".mkv" else 0
            packet.dts = max(packet.dts, last + tick)
        packet.pts = packet.dts if packet.pts is None else max(packet.pts, packet.dts)
        self._last_dts[index] = packet.dts
        self._check_slip(packet)
        setup = _setup(packet) if self.reader.is_stream and _codec(packet.stream) == "aac" else b""
        if setup and self._first_setups.setdefault(index, setup) != setup:
            self._note(
                f"its audio stream {index} changes its channels or rate and may not play from "
                "there on; give it as a file, not through a pipe"
            )
        packet.stream = target
        self.output.mux(packet)

    def _convert_sound(self, packet: Any, target: Any) -> None:
        self._check_slip(packet)
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            self._note(f"its audio stream {packet.stream.index} has parts that cannot be decoded")
        else:
            self._encode(frames, target)

    def _encode(self, frames: list[Any], target: Any) -> None:
        for frame in (part for whole in frames for part in self._fitted(whole, target)):
            # In samples, and never before the end of the frame before.
            key, rate = -1 - target.index, frame.sample_rate
            stated = round((frame.pts or 0) * fraction(frame.time_base) * rate)
            expected = self._last_dts.get(key, stated)
            start = stated if stated > expected + rate // 100 else expected
            frame.pts, frame.time_base = start, Fraction(1, rate)
            self._last_dts[key] = start + frame.samples
            self.output.mux(target.encode(frame))

    def _fitted(self, frame: Any, target: Any) -> list[Any]:
        """The sound in the target's form, since an encoder takes only one."""
        form = (target.index, frame.format.name, frame.layout.name, frame.sample_rate)
        if form not in self._resamplers:
            self._resamplers[form] = av.AudioResampler(target.format, target.layout, target.rate)
            if (frame.layout.nb_channels, frame.sample_rate) != (target.channels, target.rate):
                self._note(
                    "its sound changes its channels or rate, and all of it is written as "
                    f"{target.layout.name} at {target.rate} Hz"
                )
        return self._resamplers[form].resample(frame)

    def _convert_text(self, packet: Any, target: Any) -> None:
        """MP4's subtitles are a length, the text, and then any styles."""
        data = bytes(packet)
        end = 2 + int.from_bytes(data[:2])
        if data[end:]:
            self._note(f"its subtitle stream {packet.stream.index} loses its styles")
        if end > 2:
            text: Any = av.Packet(data[2:end])
            text.stream, text.time_base = target, packet.time_base
            text.pts, text.dts, text.duration = packet.pts, packet.dts, packet.duration
            self.output.mux(text)

    def _check_slip(self, packet: Any) -> None:
        if self.suffix != ".avi" or packet.stream.type != "audio" or packet.pts is None:
            return
        unit, played = fraction(packet.time_base), self._played.get(packet.stream.index, 0)
        if packet.duration and abs(packet.pts * unit - played) > _MOST_SLIP:
            self._note("its sound starts late or pauses, which .avi may not keep; .mkv does")
        self._played[packet.stream.index] = played + (packet.duration or 0) * unit

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def can_hold(kind: str, stream: Any) -> bool:
    """Whether a container of this kind takes the stream as it is. Only trying tells."""
    try:
        with open_container(io.BytesIO(), "w", kind) as trial:
            if stream is not stream.container.streams.video[0]:
                trial.add_mux_stream("mpeg4", 25, width=16, height=16, time_base=Fraction(1, 25))
            _add_copy(trial, stream)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def _setup(packet: Any) -> bytes:
    """What an AAC packet says of its profile, rate and channels, if anything."""
    if packet.has_sidedata("new_extradata"):
        return bytes(packet.get_sidedata("new_extradata"))
    header = int.from_bytes(bytes(packet)[:4])
    return (header & 0xFDC0).to_bytes(2) if header >> 20 == 0xFFF else b""


def _add_copy(output: Any, stream: Any) -> Any:
    return output.add_stream_from_template(stream, opaque=True)


def _codec(stream: Any) -> str:
    if stream.codec_context is None:
        return getattr(stream, "name", None) or ""
    return stream.codec_context.codec.canonical_name
