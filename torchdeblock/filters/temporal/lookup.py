"""Reading planes between their samples, on any device."""

import torch
import torch.nn.functional as F
from torch import Tensor

# MPS has neither bicubic sampling nor border padding before torch 2.13.
_WITH_GRID_SAMPLE = ("cpu", "cuda", "meta")
# The slope of torch's cubic at a distance of one sample.
_SLOPE = -0.75


def look_up(planes: Tensor, grid: Tensor, mode: str = "bilinear") -> Tensor:
    """``grid_sample``, bilinear or bicubic, with the edges repeated."""
    if planes.device.type in _WITH_GRID_SAMPLE:
        return F.grid_sample(planes, grid, mode, "border", align_corners=False)
    return gathered(planes, grid, mode)


def gathered(planes: Tensor, grid: Tensor, mode: str) -> Tensor:
    """:func:`look_up`, one tap at a time."""
    height, width = planes.shape[-2:]
    x, y = grid.flatten(1, 2)[:, None].unbind(-1)
    samples, columns = planes.flatten(2), _taps(x, width, mode)
    total = planes.new_zeros(())
    for row, row_weight in _taps(y, height, mode):
        for column, column_weight in columns:
            places = (row * width + column).expand(-1, samples.shape[1], -1)
            total = total + samples.gather(2, places) * (row_weight * column_weight)
    return total.unflatten(2, grid.shape[1:3])


def _taps(coordinate: Tensor, length: int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """Along one axis, each tap's place and weight."""
    place = ((coordinate + 1) * length - 1) / 2
    before = place.detach().floor()
    past = place - before
    weights = {0: 1 - past, 1: past}
    if mode == "bicubic":
        weights = {-1: _far(1 + past), 0: _near(past), 1: _near(1 - past), 2: _far(2 - past)}
    start = before.to(torch.int64)
    return [((start + offset).clamp(0, length - 1), weight) for offset, weight in weights.items()]


def _near(distance: Tensor) -> Tensor:
    return 1 + distance.square() * ((_SLOPE + 2) * distance - (_SLOPE + 3))


def _far(distance: Tensor) -> Tensor:
    return _SLOPE * (distance - 1) * (distance - 2).square()
