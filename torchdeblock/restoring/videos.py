"""Restoring a video a few frames at a time."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import torch
from tqdm import tqdm

from torchdeblock.codec.video import video_codec
from torchdeblock.io.video.choice import Choice
from torchdeblock.io.video.planes import depth, is_rgb, write_planes
from torchdeblock.io.video.pyav import av
from torchdeblock.io.video.reader import Frame, VideoReader
from torchdeblock.io.video.traits import PROGRESSIVE, field_order
from torchdeblock.io.video.writer import can_copy, copy_video, write_video
from torchdeblock.jobs.console import progress
from torchdeblock.layer.filter import Filter
from torchdeblock.restoring.forecast import announce, forecast
from torchdeblock.video.clip import Clip
from torchdeblock.video.loop import Run, filter_runs, radius_of


@torch.no_grad()
def restore_video(
    reader: VideoReader, target: Path, model: Filter, qp: float | None, choice: Choice | None = None
) -> tuple[bool, list[str]]:
    """Write the restored video. Returns whether any frame was changed, and notes."""
    may_copy = choice is None and can_copy(target, reader)
    if may_copy and (notes := _copy_if_unchanged(reader, target, model, qp)):
        return False, notes

    def restored(trial: VideoReader, frames: Iterator[Frame]) -> Iterator[Frame]:
        items = _FrameRestorer(trial, model, qp).restored(frames)
        return (item for item in items if isinstance(item, Frame))

    if expected := forecast(reader, target, choice, restored):
        announce(expected, target)
    restorer = _FrameRestorer(reader, model, qp)
    with _frame_bar(reader, target.name) as bar, write_video(target, reader, choice) as writer:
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
        self.device = next(model.parameters(), torch.empty(0)).device
        self.frames = self.changed = self.unknown = self.overstated = 0
        # The frames that were read and not yet given out, with other streams' packets among them.
        self._waiting: deque[Frame | av.Packet] = deque()

    def restored(self, items: Iterable[Frame | av.Packet]) -> Iterator[Frame | av.Packet]:
        for _, frames in groupby(self._frames(items), _form):
            clips = (self._clip(frame, number) for number, frame in enumerate(frames))
            for run in filter_runs(self.model, clips):
                yield from self._changed_by(run)
        yield from self._waiting

    def notes(self) -> list[str]:
        codec, estimates = self.reader.codec, radius_of(self.model) > 0
        if not self.model.strength:
            return ["is unchanged at strength 0"]
        if self.unknown == self.frames and not self.changed:
            seen = " and shows too little damage to restore" * estimates
            return [
                f"holds no quantizer parameters{seen}, so it is unchanged; "
                "give the one it had with --qp"
            ]
        notes = []
        if self.unknown and not estimates:
            notes.append(f"{self.unknown} frames hold no quantizer parameters, and are unchanged")
        if self.overstated > self.frames / 2:
            notes.append("--qp is far above the stream's own, which may blur it; try without")
        if not self.changed:
            deblocked = f", and {codec} deblocks itself" if video_codec(codec).deblocks else ""
            notes.append(
                f"is coded too finely for the filter to help{deblocked}, so it is unchanged"
            )
        return notes

    def _frames(self, items: Iterable[Frame | av.Packet]) -> Iterator[Frame]:
        for item in items:
            if isinstance(item, Frame):
                self._waiting.append(frame := self._with_qp(item))
                yield frame
            else:
                self._waiting.append(item)

    def _with_qp(self, frame: Frame) -> Frame:
        if self.qp is None:
            # A stream's QP for RGB is not one for luma and chroma.
            return replace(frame, qp=None) if is_rgb(frame.source.format) else frame
        self.overstated += frame.qp is not None and self.qp > 1.5 * frame.qp[0].mean().item()
        return replace(frame, qp=torch.full((2, 1, 1), float(self.qp)), jpeg=None)

    def _clip(self, frame: Frame, number: int) -> Clip:
        layout, dtype = frame.source.format, torch.float32
        if radius_of(self.model) and frame.jpeg is None:
            # Many frames are held. Half precision has 11 bits, and the change is added to the
            # exact samples.
            dtype = torch.uint8 if depth(layout) == 8 and not is_rgb(layout) else torch.float16
        return Clip(
            [plane.to(dtype)[None, None] for plane in frame.planes],
            frame.ratio,
            None if frame.qp is None else frame.qp[None],
            frame.type,
            self.reader.codec,
            self.reader.bits_per_pixel,
            start=number,
            interlaced=field_order(self.reader, frame.source) != PROGRESSIVE,
            jpegs=() if frame.jpeg is None else (frame.jpeg,),
        ).to(self.device)

    def _changed_by(self, run: Run) -> Iterator[Frame | av.Packet]:
        """The run's frames, and the packets that came before each."""
        unknown = run.changes is None if run.plain.jpegs else run.plain.qp is None
        for row in range(len(run.plain)):
            while not isinstance(frame := self._waiting.popleft(), Frame):
                yield frame
            if run.changes:
                pairs = zip(frame.planes, run.changes, strict=True)
                new = [plane + change[row, 0].cpu() for plane, change in pairs]
                self.changed += write_planes(frame.source, new)
            self.frames += 1
            self.unknown += unknown
            yield frame


def _form(frame: Frame) -> tuple[object, ...]:
    """What the frames of a clip have in common."""
    source, qp = frame.source, None if frame.qp is None else frame.qp.shape
    layout = source.width, source.height, source.format.name, source.interlaced_frame
    return *layout, qp, frame.jpeg is None
