"""Taking back chroma that overshoots gray, as on thin white lines over a saturated colour."""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.sampling import average_down, interpolate_up
from torchdeblock.core.recording import readable
from torchdeblock.core.tensors import fit_to
from torchdeblock.filters.learned.layers import within_intervals
from torchdeblock.layer.plane import Plane

# Decoded chroma, in gray levels. An opposite colour is weakened from the first on, and ruled out
# from the second.
_TINTED, _VIVID = 12.0, 30.0
# Overshoot is pooled over groups of pixels of this side, and the correction there is divided by
# 1 + _RETREAT · overshoot.
_GROUP, _RETREAT = 4, 0.6


def without_fringes(blue: Plane, red: Plane) -> list[Plane]:
    """Stop restored chroma at gray where it passes to the opposite of the decoded colour."""
    planes = blue, red
    size = blue.pixels.shape[-2] * blue.ratio[0], blue.pixels.shape[-1] * blue.ratio[1]
    plain = [fit_to(interpolate_up(p.decoded - p.middle, p.ratio), size) for p in planes]
    full = [fit_to(_full(plane), size) for plane in planes]
    power = (plain[0].square() + plain[1].square()).clamp(min=1)
    along = (full[0] * plain[0] + full[1] * plain[1]) / power
    excess = along.clamp(max=0) * ((power.sqrt() - _TINTED) / (_VIVID - _TINTED)).clamp(0, 1)
    if readable(excess) and not excess.any():
        return [blue, red]
    # The background beside an overshoot errs the other way, so the whole area is corrected less.
    worst = F.max_pool2d(F.max_pool2d(-excess, _GROUP), 3, 1, 1)
    retreat = interpolate_up(_RETREAT * worst / (1 + _RETREAT * worst), (_GROUP, _GROUP))
    left = (1 - retreat) * (excess - 1) + 1
    return [
        _moved(plane, retreat * (colour - restored) - left.clamp(max=0) * colour)
        for plane, colour, restored in zip(planes, plain, full, strict=True)
    ]


def _full(plane: Plane) -> Tensor:
    assert plane.detail is not None
    return interpolate_up(plane.pixels - plane.middle, plane.ratio) + plane.detail


def _moved(plane: Plane, change: Tensor) -> Plane:
    """Add a change at full resolution, keeping the samples in their quantization intervals."""
    assert plane.detail is not None
    change = fit_to(change, (plane.detail.shape[-2], plane.detail.shape[-1]))
    before = plane.pixels - plane.middle
    wanted = before + average_down(change, plane.ratio)
    samples = within_intervals(wanted, plane)
    detail = plane.detail + change - interpolate_up(wanted - before, plane.ratio)
    return replace(plane, pixels=samples + plane.middle, detail=detail)
