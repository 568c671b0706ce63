"""Restoring a video a few frames at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from torchdeblock.io.video.planes import depth, is_rgb, write_planes
from torchdeblock.io.video.pyav import av
from torchdeblock.io.video.reader import Frame, VideoReader
from torchdeblock.io.video.traits import PROGRESSIVE, field_order
from torchdeblock.io.video.writer import can_copy, copy_video, write_video
from torchdeblock.jobs.console import progress
from torchdeblock.layer.clip import DEBLOCKED, Clip, ClipFilter, joined
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.frames import filter_clip
from torchdeblock.restoring.mjpeg import filter_mjpeg

# Small frames go through the filter together, up to this many pixels, to share its overhead.
_BATCH_PIXELS, _MOST_FRAMES = 600_000, 24


@torch.no_grad()
def restore_video(
    reader: VideoReader, target: Path, model: Filter, qp: float | None
) -> tuple[bool, list[str]]:
    """Write the restored video. Returns whether any frame was changed, and notes."""
    if can_copy(target, reader) and (notes := _copy_if_unchanged(reader, target, model, qp)):
        return False, notes
    restorer = _FrameRestorer(reader, model, qp)
    with _frame_bar(reader, target.name) as bar, write_video(target, reader) as writer:
        for item in restorer.restored(reader.items()):
            if isinstance(item, Frame):
                writer.write(item)
                bar.update()
            else:
                writer.copy(item)
    return bool(restorer.changed), reader.notes + restorer.notes() + writer.notes


def _copy_if_unchanged(
    reader: VideoReader, target: Path, model: Filter, qp: float | None
) -> list[str] | None:
    """Coding the same frames again would only lose quality or take room. None if not copied."""
    with reader.again() as trial, _frame_bar(reader, "checking") as bar:
        restorer = _FrameRestorer(trial, model, qp)
        for _ in restorer.restored(trial.frames()):
            if restorer.changed:
                return None
            bar.update()
    if not trial.can_be_copied:
        return None
    try:
        with reader.again() as source:
            return restorer.notes() + copy_video(target, source)
    except av.FFmpegError:  # The muxer refuses these packets, but may take new ones.
        return None


def _frame_bar(reader: VideoReader, label: str) -> tqdm:
    # The first frames wait for their neighbours, so the pace is taken over all that are done.
    total = reader.expected_frames
    return progress(desc=label, total=total, unit="frame", leave=False, delay=1, smoothing=0)


class _FrameRestorer:
    """Filters frames in place, and counts what became of them."""

    def __init__(self, reader: VideoReader, model: Filter, qp: float | None) -> None:
        self.reader, self.model, self.qp = reader, model, qp
        self.device = next(model.parameters()).device
        self.frames = self.changed = self.unknown = self.overstated = 0
        self._radius = model.radius if isinstance(model, ClipFilter) else 0
        # The frames to come, with the other streams' packets among them.
        self._waiting: deque[Frame | av.Packet] = deque()
        # Those that the filter has not seen yet; and those that it has, as they were decoded.
        self._fresh: list[Frame] = []
        self._clip: Clip | None = None
        self._unfiltered = 0

    def restored(self, items: Iterable[Frame | av.Packet]) -> Iterator[Frame | av.Packet]:
        form = None
        for item in items:
            if not isinstance(item, Frame):
                self._waiting.append(item)
                yield from self._packets()
                continue
            frame = self._with_qp(item)
            if form != (form := _form(frame)):
                yield from self._restore(to_end=True)
            self._waiting.append(frame)
            self._fresh.append(frame)
            self._unfiltered += 1
            # Each round copies the neighbours, so it takes several frames however large.
            enough = max(_batch_size(frame), self._radius // 2)
            if self._unfiltered >= self._radius + enough:
                yield from self._restore(to_end=False)
        yield from self._restore(to_end=True)

    def notes(self) -> list[str]:
        codec, judges = self.reader.codec, isinstance(self.model, ClipFilter)
        if not self.model.strength:
            return ["is unchanged at strength 0"]
        if self.unknown == self.frames and not self.changed:
            seen = " and shows too little damage to restore" * judges
            return [
                f"holds no quantizer parameters{seen}, so it is unchanged; "
                "give the one it had with --qp"
            ]
        notes = []
        if self.unknown and not judges:
            notes.append(f"{self.unknown} frames hold no quantizer parameters, and are unchanged")
        if self.overstated > self.frames / 2:
            notes.append("--qp is far above the stream's own, which may blur it; try without")
        if not self.changed:
            deblocked = f", and {codec} deblocks itself" if codec in DEBLOCKED else ""
            notes.append(
                f"is coded too finely for the filter to help{deblocked}, so it is unchanged"
            )
        return notes

    def _with_qp(self, frame: Frame) -> Frame:
        if self.qp is None:
            # A stream's QP for RGB is not one for luma and chroma.
            return replace(frame, qp=None) if is_rgb(frame.source.format) else frame
        self.overstated += frame.qp is not None and self.qp > 1.5 * frame.qp[0].mean().item()
        return replace(frame, qp=torch.full((2, 1, 1), float(self.qp)), jpeg=None)

    def _packets(self) -> Iterator[Frame | av.Packet]:
        while self._waiting and not isinstance(self._waiting[0], Frame):
            yield self._waiting.popleft()

    def _restore(self, *, to_end: bool) -> Iterator[Frame | av.Packet]:
        """The frames whose neighbours are all known, or with ``to_end`` all that wait."""
        frames = [item for item in self._waiting if isinstance(item, Frame)]
        if not frames:
            self._clip = None
            return
        clip, size = self._extended(), _batch_size(frames[0])
        numbers = range(len(clip) - len(frames), len(clip) - self._radius * (not to_end))
        interlaced = field_order(self.reader, frames[0].source) != PROGRESSIVE
        for first in range(0, len(numbers), size):
            wanted = numbers[first : first + size]
            changes = self._changes(clip, wanted, frames[first], interlaced)
            for row, frame in enumerate(frames[first : first + len(wanted)]):
                if changes:
                    pairs = zip(frame.planes, changes, strict=True)
                    new = [plane + change[row, 0].cpu() for plane, change in pairs]
                    self.changed += write_planes(frame.source, new)
                self.frames += 1
                yield self._waiting.popleft()
                yield from self._packets()
        self._unfiltered -= len(numbers)
        self._clip = None if to_end else clip.part(max(numbers.stop - self._radius, 0), len(clip))

    def _changes(
        self, clip: Clip, wanted: range, first: Frame, interlaced: bool
    ) -> list[Tensor] | None:
        if first.jpeg is None:
            self.unknown += len(wanted) * (clip.qp is None)
            return filter_clip(self.model, clip, wanted, interlaced=interlaced)
        planes = [plane[None, None].to(self.device) for plane in first.planes]
        filtered = filter_mjpeg(self.model, first.jpeg, planes)
        self.unknown += filtered is None
        return filtered and [new - old for new, old in zip(filtered, planes, strict=True)]

    def _extended(self) -> Clip:
        """The clip so far, and the fresh frames after it."""
        clips = [] if self._clip is None else [self._clip]
        for frame in self._fresh:
            kind = _kept_as(frame) if self._radius else torch.float32
            planes = [plane.to(kind)[None, None] for plane in frame.planes]
            qp = None if frame.qp is None else frame.qp[None]
            clips.append(
                Clip(planes, frame.ratio, qp, frame.type, self.reader.codec).to(self.device)
            )
        self._fresh.clear()
        self._clip = replace(joined(clips), bits=self.reader.bits_per_pixel)
        return self._clip


def _kept_as(frame: Frame) -> torch.dtype:
    # Half precision holds 11 bits, and the filter's change is added to the exact samples.
    layout = frame.source.format
    return torch.uint8 if depth(layout) == 8 and not is_rgb(layout) else torch.float16


def _batch_size(frame: Frame) -> int:
    pixels = frame.source.width * frame.source.height
    return 1 if frame.jpeg is not None else min(max(_BATCH_PIXELS // pixels, 1), _MOST_FRAMES)


def _form(frame: Frame) -> tuple[object, ...]:
    """What the frames of a clip have in common."""
    source, qp = frame.source, None if frame.qp is None else frame.qp.shape
    return source.width, source.height, source.format.name, source.interlaced_frame, qp
