"""The learned filter's building blocks. Feature maps are channels-last, ``(N, H, W, C)``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdeblock.core import randomness
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import working_dtype
from torchdeblock.kernels.convolution import (
    can_change_level,
    can_convolve,
    convolve,
    convolve_down,
    convolve_up,
)
from torchdeblock.kernels.regrouping import transposed
from torchdeblock.layer.filter import check_choice, check_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.projection import project

# Half a quantization interval, in steps. It is a little under ½, so that float error cannot carry a
# coefficient into the next interval.
HALF_INTERVAL = 0.497


def within_intervals(pixels: Tensor, plane: Plane) -> Tensor:
    """Clip the coefficients of level-shifted pixels into a plane's quantization intervals."""
    return project(pixels, plane.indices() * plane.steps, HALF_INTERVAL * plane.steps)


def fold(maps: Tensor, side: int) -> Tensor:
    """Move each ``side × side`` group of positions into the channels."""
    batch, height, width, channels = maps.shape
    groups = maps.reshape(batch, height // side, side, width // side, side * channels)
    return transposed(groups).flatten(3)


def unfold(maps: Tensor, side: int) -> Tensor:
    """The inverse of :func:`fold`."""
    batch, height, width, channels = maps.shape
    groups = transposed(maps.reshape(batch, height, width, side, channels // side))
    return groups.reshape(batch, height * side, width * side, channels // side**2)


def local_mean(groups: Tensor) -> Tensor:
    """The mean of a folded plane over each group and its eight neighbours, ``(N, H, W, 1)``."""
    padded = F.pad(groups.mean(-1)[:, None], (1, 1, 1, 1), mode="replicate")[:, 0]
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return ((rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9)[..., None]


def squash(values: Tensor) -> Tensor:
    """Bring values of any size into (−2, 2), leaving small ones nearly as they are."""
    return values / (1 + values.abs() / 2)


class Conv(nn.Module):
    """A convolution whose weight is a matrix, the shape that the Muon optimizer works on."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = inputs * size * size
        self.weight = nn.Parameter(randomness.normal(outputs, fan_in) * gain / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, maps: Tensor, *, plus: Tensor | None = None, relu: bool = False) -> Tensor:
        if can_convolve(maps, self.size, self.weight, self.bias, plus):
            return convolve(maps, self.weight, self.bias, plus, relu)
        dtype = working_dtype(maps.dtype)
        kernel = self.weight.to(dtype).unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        bias = self.bias.to(dtype)
        result = F.conv2d(maps.permute(0, 3, 1, 2), kernel, bias, padding=self.size // 2)
        # These work in place before the permutation: on a view, autograd would copy for each.
        if plus is not None:
            result += plus.permute(0, 3, 1, 2)
        return (result.relu_() if relu else result).permute(0, 2, 3, 1)


class Down(Conv):
    """A convolution that halves the resolution: each 2×2 positions become one."""

    def forward(self, maps: Tensor, *, plus: Tensor) -> Tensor:  # type: ignore[override]
        if can_change_level(maps, maps, self.weight, self.bias, plus):
            return convolve_down(maps, self.weight, self.bias, plus)
        return super().forward(fold(maps, 2), plus=plus)


class Up(Conv):
    """A convolution that doubles the resolution: each position becomes 2×2."""

    def forward(self, maps: Tensor, *, plus: Tensor) -> Tensor:  # type: ignore[override]
        if can_change_level(plus, maps, self.weight, self.bias, plus):
            return convolve_up(maps, self.weight, self.bias, plus)
        return plus + unfold(super().forward(maps), 2)


class TwoLayers(nn.Module):
    """Convolution, ReLU, convolution; the second starts small."""

    def __init__(self, inputs: int, hidden: int, outputs: int, size: int = 1) -> None:
        super().__init__()
        self.first = Conv(inputs, hidden, size)
        self.second = Conv(hidden, outputs, size, gain=0.1)

    def forward(self, maps: Tensor, *, plus: Tensor | None = None) -> Tensor:
        return self.second(self.first(maps, relu=True), plus=plus)


class Residuals(nn.ModuleList):
    """Residual blocks of one width."""

    def __init__(self, width: int, depth: int, size: int) -> None:
        super().__init__(TwoLayers(width, width, width, size) for _ in range(depth))

    def forward(self, features: Tensor) -> Tensor:
        for block in self:
            features = block(features, plus=features)
        return features


def pyramid_reach(levels: Sequence[Sequence[int]], side: int) -> int:
    """How far a :class:`Pyramid` sees, at most, if a finest position covers ``side`` pixels."""
    convolved = sum(
        2 * (down + up) * (size // 2) * (side << level)
        for level, (_, down, up, size) in enumerate(levels)
    )
    return convolved + (side << (len(levels) - 1))


def checked_levels(name: str, given: Any, fewest: int, most: int) -> list[list[int]]:
    """The levels of a :class:`Pyramid` as an option gives them, or else a ``UsageError``."""
    try:
        levels = [[width, down, up, size] for width, down, up, size in given]
    except (TypeError, ValueError):
        raise UsageError(
            f"{name}'s levels must be like [[32, 1, 1, 3], [48, 1, 0, 3]], got {given!r}"
        ) from None
    check_whole(f"{name}'s number of levels", len(levels), fewest, most)
    for width, down, up, size in levels:
        check_whole(f"{name}'s width", width, 1, 512)
        check_whole(f"{name}'s blocks down", down, 0, 16)
        check_whole(f"{name}'s blocks up", up, 0, 16)
        check_choice(f"kernel size of {name}", size, (1, 3))
    return levels


class Pyramid(nn.Module):
    """A U-Net of residual blocks, each level at half the resolution of the one before.

    Every level starts from features of its own and hands them on, so that they carry over from one
    stage to the next. Each level is given as (width, blocks down, blocks up, kernel size).
    """

    def __init__(self, levels: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.descent = nn.ModuleList(Residuals(w, down, size) for w, down, _, size in levels)
        self.ascent = nn.ModuleList(Residuals(w, up, size) for w, _, up, size in levels)
        pairs = [(fine[0], coarse[0]) for fine, coarse in pairwise(levels)]
        self.down = nn.ModuleList(Down(4 * fine, coarse) for fine, coarse in pairs)
        self.up = nn.ModuleList(Up(coarse, 4 * fine, gain=0.3) for fine, coarse in pairs)

    def forward(self, features: list[Tensor]) -> list[Tensor]:
        features = list(features)
        for level, blocks in enumerate(self.descent):
            if level:
                features[level] = self.down[level - 1](features[level - 1], plus=features[level])
            features[level] = blocks(features[level])
        for level in reversed(range(len(features))):
            if level < len(self.up):
                features[level] = self.up[level](features[level + 1], plus=features[level])
            features[level] = self.ascent[level](features[level])
        return features


class Placement(nn.Module):
    """Place each coefficient inside its quantization interval: the learned projection."""

    def __init__(self, context: int, hidden: int) -> None:
        super().__init__()
        self.shift = TwoLayers(64 + context, hidden, 64)

    def forward(self, offsets: Tensor, context: Tensor, steps: Tensor) -> Tensor:
        """Map offsets ``(N, 1, rows, columns, 8, 8)`` from the centres, in steps, into (−½, ½)."""
        seen = squash(4 * offsets[:, 0].flatten(-2)).to(context.dtype)
        shift = self.shift(torch.cat([seen, context], dim=-1)).reshape(offsets.shape)
        # Steps of 1 leave less error than rounding to 8 bits does, so any change would do harm.
        freedom = (1 - 1 / steps.mean((-2, -1), keepdim=True)).clamp(min=0)
        return HALF_INTERVAL * freedom * torch.tanh(2 * offsets + shift / 4)
