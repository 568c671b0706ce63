"""Which frames help to restore a frame, and the motion to each of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.tensors import pad_to_multiple
from torchdeblock.filters.temporal import motion
from torchdeblock.video.clip import Clip, frames_at_once

# One frame comes from each of these distances, before and after. A near frame was predicted from
# this one, or this from it, and repeats its errors; a far one knows more, where it still matches.
_BANDS = ((1, 1), (2, 3), (4, 7), (8, 12))
RADIUS = _BANDS[-1][1]
COUNT = 2 * len(_BANDS)
# Within a band: intra frames first and B-frames last, and then the farthest.
_PREFERENCE = {"I": RADIUS, "B": -RADIUS}
_ROUNDS = 2


class Neighbours(NamedTuple):
    """For each of N frames, those before it from near to far, and then those after it.

    Attributes:
        numbers: their places in the clip. Where there is none, the frame's own.
        motion: to each of them, ``(N, COUNT, 2, rows, columns)``.
    """

    numbers: list[list[int]]
    motion: Tensor


class _Step(NamedTuple):
    """From one frame to the next: the motion there and back, and whether a cut lies between."""

    forward: Tensor
    backward: Tensor
    cut: bool


@torch.no_grad()
def find_neighbours(clip: Clip, wanted: range) -> Neighbours:
    """None lies beyond a scene cut."""
    first, last = max(wanted[0] - RADIUS, 0), min(wanted[-1] + RADIUS, len(clip) - 1)
    steps = _steps(clip, range(first, last))
    numbers = [[*_chosen(clip, steps, n, -1), *_chosen(clip, steps, n, 1)] for n in wanted]
    rows, columns = (side // motion.CELL for side in luma_of(clip, [0]).shape[-2:])
    still = torch.zeros(2, rows, columns, device=clip.planes[0].device)

    def onward(number: int, direction: int) -> Tensor:
        step = steps.get(number - (direction < 0))
        return still if step is None else step.backward if direction < 0 else step.forward

    ways = [(n, direction) for n in wanted for direction in (-1, 1)]
    paths = [still.expand(len(ways), -1, -1, -1)]
    farthest = max(abs(other - n) for n, own in zip(wanted, numbers, strict=True) for other in own)
    for distance in range(farthest):
        step = torch.stack([onward(n + direction * distance, direction) for n, direction in ways])
        paths.append(motion.followed_by(paths[-1], step))
    fields = [
        paths[abs(other - n)][2 * row + (other > n)]
        for row, n in enumerate(wanted)
        for other in numbers[row]
    ]
    # A chain gathers the errors of its steps, so each is then matched with its end directly.
    others = luma_of(clip, [other for own in numbers for other in own]).unflatten(0, (-1, COUNT))
    chained, frames = torch.stack(fields).unflatten(0, (-1, COUNT)), luma_of(clip, wanted)
    return Neighbours(numbers, motion.refined(frames, others[:, :, 0], chained, _ROUNDS, spread=2))


def luma_of(clip: Clip, numbers: Sequence[int]) -> Tensor:
    """Some frames' luma in whole blocks."""
    return pad_to_multiple(clip.planes[0][list(numbers)].float(), BLOCK, BLOCK)


def _chosen(clip: Clip, steps: dict[int, _Step], number: int, direction: int) -> list[int]:
    reached = [number]
    while len(reached) <= RADIUS:
        step = steps.get(reached[-1] - (direction < 0))
        if step is None or step.cut:
            break
        reached.append(reached[-1] + direction)

    def worth(other: int) -> int:
        return abs(other - number) + _PREFERENCE.get(clip.types[other], 0)

    return [max(reached[near : far + 1], key=worth, default=number) for near, far in _BANDS]


def _steps(clip: Clip, numbers: range) -> dict[int, _Step]:
    """The step that follows each of these frames."""
    known = clip.remembered("steps")
    missing = [n for n in numbers if clip.start + n not in known]
    count = frames_at_once(clip)
    for start in range(0, len(missing), count):
        some = missing[start : start + count]
        frames, others = luma_of(clip, some), luma_of(clip, [n + 1 for n in some])
        forward = motion.estimate_motion(frames, others)
        found = forward, motion.reversed_motion(forward), motion.is_cut(frames, others, forward)
        for n, step in zip(some, zip(*found, strict=True), strict=True):
            known[clip.start + n] = _Step._make(step)
    return {n: known[clip.start + n] for n in numbers}
