"""The one loop over a video's frames, each with its neighbours."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from torchdeblock.layer.chain import Chain
from torchdeblock.layer.filter import Filter
from torchdeblock.video.clip import Changes, Clip, ClipFilter, frames_at_once, joined
from torchdeblock.video.fields import by_fields
from torchdeblock.video.frames import frame_changes
from torchdeblock.video.mjpeg import mjpeg_changes

_ALL = range(sys.maxsize)
_MOST_FRAMES = 24


class Run(NamedTuple):
    """A few frames as they were decoded, and what the filter adds to their planes."""

    plain: Clip
    changes: Changes

    @property
    def filtered(self) -> Clip:
        if self.changes is None:
            return self.plain
        pairs = zip(self.plain.planes, self.changes, strict=True)
        return replace(self.plain, planes=[plane + change for plane, change in pairs])


def radius_of(model: Filter) -> int:
    """How many frames a filter reads to each side."""
    if isinstance(model, Chain):
        return sum(map(radius_of, model.members))
    return model.radius if isinstance(model, ClipFilter) else 0


def filter_runs(
    model: Filter, pieces: Iterable[Clip], wanted: range = _ALL, strength: float | None = None
) -> Iterator[Run]:
    """Filter a clip a few frames at a time, and hold no more of it than those need.

    Args:
        model: any filter.
        pieces: the clip, whole or in consecutive parts.
        wanted: the numbers of the frames to filter. The others serve only as neighbours.
        strength: in place of the filter's own.
    """
    strength = model.strength if strength is None else strength
    pieces = iter(pieces)
    if (first := next(pieces, None)) is None:
        return
    # An MJPEG frame is a picture of its own.
    radius = 0 if first.jpegs else radius_of(model)
    if radius and isinstance(model, Chain):
        yield from _member_by_member(model, chain([first], pieces), wanted, strength)
        return
    size = 1 if first.jpegs else min(frames_at_once(first), _MOST_FRAMES)
    held, done = [replace(first, memory={})], max(first.start, wanted.start)

    def runs_until(stop: int) -> Iterator[Run]:
        nonlocal held, done
        held = [clip := joined(held)]
        numbers = range(done - clip.start, min(stop, wanted.stop) - clip.start)
        for some in (numbers[n : n + size] for n in range(0, len(numbers), size)):
            yield Run(clip.part(some.start, some.stop), _changes(model, clip, some, strength))
        done += len(numbers)
        held = [clip.part(max(done - radius - clip.start, 0), len(clip))]

    for piece in pieces:
        held.append(piece)
        # Each round copies the neighbours, so it takes several frames however large they are.
        if piece.stop - radius - done >= max(size, radius // 2):
            yield from runs_until(piece.stop - radius)
    yield from runs_until(held[-1].stop)


def _changes(model: Filter, clip: Clip, wanted: range, strength: float) -> Changes:
    if clip.jpegs:
        return mjpeg_changes(model, clip.part(wanted.start, wanted.stop), strength)
    if not isinstance(model, ClipFilter):
        return frame_changes(model, clip.part(wanted.start, wanted.stop), strength)
    if clip.interlaced and clip.planes[-1].shape[-2] >= 2:
        changes = by_fields(clip, lambda field: model.clip_changes(field, wanted))
    else:
        changes = model.clip_changes(clip, wanted)
    return changes and [strength * change for change in changes]


def _member_by_member(
    model: Chain, pieces: Iterable[Clip], wanted: range, strength: float
) -> Iterator[Run]:
    """Each member reads the frames that the one before it gave, the neighbours too."""
    if model.projection is not None or model.fade is not None:
        model.notices.warn(
            "members",
            "a chain that reads neighbouring frames ignores its own project= and fade= on video; "
            "give them to its members",
        )
    plain: dict[int, Clip] = {}

    def noted(piece: Clip) -> Clip:
        plain.update({piece.start + n: piece.part(n, n + 1) for n in range(len(piece))})
        return piece

    pieces, margin = map(noted, pieces), radius_of(model)
    for member in model.members:
        margin -= radius_of(member)
        needed = range(wanted.start - margin, wanted.stop + margin)
        pieces = (run.filtered for run in filter_runs(member, pieces, needed, strength=1))
    for after in pieces:
        before = joined([plain.pop(number) for number in range(after.start, after.stop)])
        pairs = zip(after.planes, before.planes, strict=True)
        yield Run(before, [strength * (new.float() - old) for new, old in pairs])
