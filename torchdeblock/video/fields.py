"""Interlaced frames, whose even and odd rows were filmed at different times."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.tensors import pad_to_multiple
from torchdeblock.video.clip import Changes, Clip


def by_fields(clip: Clip, changes_of: Callable[[Clip], Changes], *, both: bool = False) -> Changes:
    """The changes of the upper and the lower fields, woven into frames.

    With ``both``, there are none unless each field has some.
    """
    halves = [changes_of(field) for field in clip.fields()]
    some = halves[0] or halves[1]
    if not some or (both and not all(halves)):
        return None
    pairs = zip(some, clip.planes, strict=True)
    wholes = [half.new_zeros(len(half), *plane.shape[1:]) for half, plane in pairs]
    for first, changes in enumerate(halves):
        for whole, change in zip(wholes, changes or (), strict=False):
            whole[..., first::2, :] = change
    return wholes


def fields_differ(luma: Tensor) -> Tensor:
    """For each macroblock, whether a row is more like the next of its field than its neighbour."""
    rows = luma[..., :-2, :]
    excess = (rows - luma[..., 1:-1, :]).square() - (rows - luma[..., 2:, :]).square()
    return F.avg_pool2d(pad_to_multiple(excess, MACROBLOCK, MACROBLOCK), MACROBLOCK) > 0
