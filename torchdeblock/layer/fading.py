"""Fading a filter out as the table nears all ones, where plain decoding is all but exact."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdeblock.codec.sampling import FULL
from torchdeblock.core.recording import readable
from torchdeblock.layer.plane import Plane

# In gray levels. Restored detail below this is mostly the decoder's own rounding.
_FAINT = 1.5


def weight_of(plane: Plane, fade: float | None) -> Tensor | None:
    """The blend weight of the filter's change in each image, ``(N, 1, 1, 1)``. None is 1."""
    if fade is None or plane.table is None:
        return None
    # Not Q_av, which is 1 from quality 97 on, while the finer detail is still being lost.
    step = plane.table.mean((-2, -1)).reshape(-1, 1, 1, 1)
    # The host can tell for free that nothing fades, as at most qualities.
    if readable(step) and bool((step >= fade).all()):
        return None
    return ((step - 1) / (fade - 1)).clamp(0, 1)


def faded(before: Plane, after: Plane, weight: Tensor | None) -> Plane:
    """A plane blended with its filtered form."""
    if weight is None:
        return after
    weight, detail = weight.to(after.pixels.dtype), after.detail
    if detail is not None:
        change = detail if before.detail is None else detail - before.detail
        # What subsampling lost is lost at any step, so only the faint part of that detail fades.
        faint = change if after.ratio == FULL else change.clamp(-_FAINT, _FAINT)
        detail = detail - (1 - weight) * faint
    return replace(after, pixels=before.pixels.lerp(after.pixels, weight), detail=detail)


def largest(weights: list[Tensor | None]) -> Tensor | None:
    """The largest of several weights, for each image."""
    known = [weight for weight in weights if weight is not None]
    return torch.stack(known).amax(0) if len(known) == len(weights) else None
