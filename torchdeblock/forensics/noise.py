"""How noisy pictures are, from their flattest 8×8 blocks.

White noise gives every DCT coefficient the same variance, and they are independent. So blocks can
be chosen by their low frequencies, where texture shows, and measured at their high ones without
bias (Ponomarenko and others). All values here are fractions of the range from black to white.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

from torchdeblock.codec.dct import BLOCK

_DOWN, _ACROSS = np.indices((BLOCK, BLOCK)).reshape(2, -1)
_HIGH = _DOWN + _ACROSS >= BLOCK
_LOW = ~_HIGH & (_DOWN + _ACROSS > 0)
# The parts of the spectrum that are compared. The lowest frequencies are full of shading.
_BANDS = (
    (_DOWN + _ACROSS >= 4) & (_DOWN + _ACROSS <= 6),
    (_DOWN >= 5) & (_ACROSS <= 3),
    (_ACROSS >= 5) & (_DOWN <= 3),
    _DOWN + _ACROSS >= 10,
)

_MOST_BLOCKS, _PLENTY_OF_BLOCKS, _FEWEST_BLOCKS = 60_000, 200, 24
_LEAST_STRIDE = 4
# A block is flat if its low frequencies hold at most this many times the noise's variance.
_FLAT = 1.0
_QUIETEST = 0.05
_HARDLY_CLIPPED = 0.9
_BRIGHTNESSES, _ROUNDS = 8, 8
# Noise counts as following the signal if its variance changes by this fraction over the picture,
# and by this many standard errors.
_LEAST_CHANGE, _STANDARD_ERRORS = 0.3, 6.0


@dataclass(frozen=True)
class Noise:
    """Gaussian noise that is independent between pixels. Each array has a row for each channel.

    Attributes:
        black: its variance at black, before any clipping.
        slope: how much that grows from black to white, as photon noise does.
        ends: the lowest and highest value in the pictures, at which it may have been clipped.
        correlation: between the channels. A gray picture stored as RGB has all ones.
    """

    black: np.ndarray
    slope: np.ndarray
    ends: np.ndarray
    correlation: np.ndarray

    def sigma(self, value: float) -> float:
        """The standard deviation at a brightness, over all channels."""
        return math.sqrt((self.black + self.slope * value).clip(0).mean())


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise, and the evidence on whether that description fits.

    Attributes:
        span: the brightnesses between which most of the pictures lie.
        unevenness: the variance in the strongest band of the flattest blocks' spectrum, over
            that in the weakest, less what chance explains. White noise has 1. Correlated noise
            has more, and so has texture that leaves no area flat.
        between_slices: the correlation of neighbouring slices' noise, in volumes.
        levels: for each picture that has flat areas, its noise as a multiple of this one.
    """

    noise: Noise
    span: tuple[float, float]
    unevenness: float
    between_slices: float
    levels: list[float]


class _Blocks(NamedTuple):
    """``(channels, blocks, ...)``: DCT coefficients, those of the next slice, and the origin."""

    coefficients: np.ndarray
    behind: np.ndarray
    usable: np.ndarray
    picture: np.ndarray


def estimate_noise(pictures: Sequence[Tensor]) -> NoiseEstimate | None:
    """The noise that pictures ``(C, H, W)`` or volumes ``(C, D, H, W)`` have in common.

    Returns None if they are too small to tell, or constant nearly everywhere.
    """
    budget = _MOST_BLOCKS // (len(pictures) * len(pictures[0])) + 1
    parts = [_blocks(p, n, budget) for n, p in enumerate(pictures) if min(p.shape[-2:]) >= BLOCK]
    if not parts:
        return None
    blocks = _Blocks(*(np.concatenate(same, 1) for same in zip(*parts, strict=True)))
    if blocks.usable.sum(1).max() < _FEWEST_BLOCKS:
        return None
    ends = ends_of(pictures)
    black, slope = np.zeros((2, len(ends)))
    # In units of the noise's σ. Where there is no noise to measure, it stays NaN.
    scaled, behind = np.full((2, *blocks.coefficients.shape), np.nan, np.float32)
    for channel, usable in enumerate(blocks.usable):
        if usable.sum() >= _FEWEST_BLOCKS:
            own = blocks.coefficients[channel, usable]
            (black[channel], slope[channel]), variance = _fit(own, ends[channel])
            scaled[channel, usable] = own / np.sqrt(variance)[:, None]
            behind[channel, usable] = blocks.behind[channel, usable] / np.sqrt(variance)[:, None]
    usable = np.isfinite(scaled[..., 0])
    darkest, brightest = np.quantile(blocks.coefficients[usable][:, 0] / BLOCK, [0.02, 0.98])
    return NoiseEstimate(
        Noise(black, slope, ends, _between_channels(scaled)),
        (darkest, brightest),
        _unevenness(scaled[usable]),
        _between_slices(scaled[usable], behind[usable]),
        _levels(scaled[usable], blocks.picture[usable]),
    )


def ends_of(pictures: Sequence[Tensor]) -> np.ndarray:
    """Each channel's lowest and highest value, as ``(C, 2)``."""
    values = torch.stack([torch.stack(p.flatten(1).aminmax(dim=1)) for p in pictures])
    return torch.stack([values[:, 0].amin(0), values[:, 1].amax(0)], 1).double().numpy()


def _blocks(picture: Tensor, number: int, budget: int) -> _Blocks:
    """About ``budget`` blocks, spread over the picture. Those of a small one overlap."""
    slices = picture.reshape(len(picture), -1, *picture.shape[-2:])
    stride = max(_LEAST_STRIDE, math.ceil(math.sqrt(slices[0].numel() / budget)))
    pixels = slices.unfold(2, BLOCK, stride).unfold(3, BLOCK, stride).double().numpy()
    coefficients = fft.dctn(pixels, axes=(-2, -1), norm="ortho")
    behind = np.full_like(coefficients, np.nan)
    behind[:, :-1] = coefficients[:, 1:]
    # Masks, padding and burnt-out highlights have no noise, and say nothing of the rest.
    quarters = pixels.reshape(len(picture), -1, 2, BLOCK // 2, 2, BLOCK // 2)
    usable = (np.ptp(quarters, axis=(3, 5)) > 0).all((2, 3))
    shape = (*usable.shape, BLOCK * BLOCK)
    origin = np.full(usable.shape, number)
    return _Blocks(coefficients.reshape(shape), behind.reshape(shape), usable, origin)


def _power(coefficients: np.ndarray, band: np.ndarray) -> np.ndarray:
    return np.square(coefficients[..., band]).mean(-1)


def _quietest(power: np.ndarray, flat: float = 0.0) -> np.ndarray:
    """Which blocks have at most the power ``flat``, or else the least."""
    count = min(max(round(_QUIETEST * len(power)), _FEWEST_BLOCKS), len(power))
    return power <= max(flat, np.partition(power, count - 1)[count - 1])


def _fit(coefficients: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance at black and its slope, and the variance that this leaves in each block.

    Which blocks are flat depends on the noise, so the two are found in turns. The first choice
    takes some blocks of every brightness, lest the dark ones be all that is ever seen.
    """
    mean, low = coefficients[:, 0] / BLOCK, _power(coefficients, _LOW)
    high = _power(coefficients, _HIGH) + np.finfo(np.float32).tiny
    flat = np.zeros(len(mean), bool)
    for alike in np.array_split(np.argsort(mean), _BRIGHTNESSES):
        flat[alike] = _quietest(low[alike])
    value, kept, variance = mean, np.ones_like(mean), np.full_like(mean, high[flat].mean())
    for _ in range(_ROUNDS):
        measured = (high / kept)[flat]
        line = _line(value[flat], measured, (variance / kept)[flat])
        least = 0.05 * np.quantile(measured, 0.1)
        value, kept = _before_clipping(mean, line, least, ends)
        variance = (line[0] + line[1] * value).clip(least) * kept
        flat = _quietest(low / variance, _FLAT)
        # Clipping ties the frequencies together, so such blocks serve only for want of others.
        if (flat & (kept > _HARDLY_CLIPPED)).sum() >= _PLENTY_OF_BLOCKS:
            flat &= kept > _HARDLY_CLIPPED
    return line, variance


def _line(value: np.ndarray, measured: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Variance against brightness, by weighted least squares. It is level unless clearly not."""
    weights = (expected.min() / expected) ** 2
    middle, level = (np.average(each, weights=weights) for each in (value, measured))
    spread = (weights * (value - middle) ** 2).sum()
    span = np.ptp(np.quantile(value, [0.02, 0.98]))
    if span > 2 * math.sqrt(level):  # Less than that may be the noise itself.
        slope = (weights * (value - middle) * measured).sum() / spread
        misfit = (weights * (measured - level - slope * (value - middle)) ** 2).mean()
        error = math.sqrt(misfit / spread)
        if abs(slope) > max(_STANDARD_ERRORS * error, _LEAST_CHANGE * level / span):
            return np.array([level - slope * middle, slope])
    return np.array([measured.mean(), 0.0])


def _before_clipping(
    mean: np.ndarray, line: np.ndarray, least: float, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For blocks with these means, the true values, and the fraction of variance that is left."""
    value = np.linspace(ends[0], ends[1], 1024)
    sigma = np.sqrt((line[0] + line[1] * value).clip(least))
    limits = (ends[:, None] - value) / sigma
    beyond = special.ndtr(-np.abs(limits))
    density = np.exp(-(limits**2) / 2) / math.sqrt(2 * math.pi)
    # The first two moments of a standard normal variable that is clipped to the limits.
    shift = (limits * beyond).sum(0) + density[0] - density[1]
    square = 1 + ((limits**2 - 1) * beyond - np.abs(limits) * density).sum(0)
    seen = np.maximum.accumulate(value + sigma * shift)
    return np.interp(mean, seen, value), np.interp(mean, seen, square - shift**2)


def _unevenness(scaled: np.ndarray) -> float:
    """Half of the frequencies choose the blocks in which the other half is measured."""
    even = (_DOWN + _ACROSS) % 2 == 0
    powers, counts = np.zeros((2, len(_BANDS)))
    for half in (even, ~even):
        flattest = scaled[_quietest(_power(scaled, _LOW & half))]
        for number, band in enumerate(_BANDS):
            measured = flattest[:, band & ~half]
            powers[number] += np.square(measured).sum()
            counts[number] += measured.size
    powers = powers / counts + np.finfo(np.float32).tiny
    # Three standard errors of a ratio of two variances.
    return max(1.0, powers.max() / powers.min() / (1 + 3 * math.sqrt(4 / counts.min())))


def _between_channels(scaled: np.ndarray) -> np.ndarray:
    correlation = np.eye(len(scaled))
    noisy = np.isfinite(scaled[..., 0]).any(1)
    shared = scaled[noisy][:, np.isfinite(scaled[noisy, :, 0]).all(0)]
    if shared.shape[1] >= _FEWEST_BLOCKS:
        high = shared[:, _quietest(_power(shared, _LOW).mean(0))][..., _HIGH]
        found = np.corrcoef(high.reshape(len(high), -1))
        correlation[np.ix_(noisy, noisy)] = np.nan_to_num(found)
    return correlation


def _between_slices(scaled: np.ndarray, behind: np.ndarray) -> float:
    paired = np.isfinite(behind[:, 0])
    if paired.sum() < _FEWEST_BLOCKS:
        return 0.0
    both = np.stack([scaled[paired], behind[paired]])
    high = both[:, _quietest(_power(both, _LOW).mean(0), _FLAT)][..., _HIGH]
    return float(np.corrcoef(high.reshape(2, -1))[0, 1])


def _levels(scaled: np.ndarray, picture: np.ndarray) -> list[float]:
    levels = []
    for number in np.unique(picture):
        own = scaled[picture == number]
        flattest = own[_quietest(_power(own, _LOW))]
        low, high = (_power(flattest, band).mean() for band in (_LOW, _HIGH))
        if low <= _FLAT * high:
            levels.append(math.sqrt(high))
    return levels
