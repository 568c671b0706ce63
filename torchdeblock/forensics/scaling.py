"""Finding a JPEG in a picture that was resized since.

The edges of its blocks still repeat, at some period other than 8. Fences, text and interpolation
repeat too, so a period counts only if the picture, scaled back, shows a quantization lattice.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from torchdeblock.codec.dct import BLOCK, LEVEL_SHIFT
from torchdeblock.forensics.known_tables import known_steps
from torchdeblock.forensics.traces import (
    is_plausible,
    lattice_scores,
    low_frequencies,
    usable_tables,
)

_SMALLEST, _LARGEST = 0.4, 4.2
_FEWEST_PERIODS = 8
_HARMONICS = np.arange(1, 5)
_BINS = 1 << 14
_FAINT_SLOPE = 4
# Strengths of a period: worth scaling back for, and so strong that it may be interpolation's.
_GUESSES, _WORTH_A_LOOK, _STRONG = 2, 3.6, 5.0
_CONVINCING, _CERTAIN = 10.0, 35.0
_MOST_BLOCKS = 48  # A side.
# Blocks this many pixels off the grid tell what a picture scores by chance.
_MISSES = ((2, 3), (5, 2), (3, 6), (6, 5))


#: The pixels from one block to the next, and where one starts.
Axis = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Scaling:
    """Where the blocks of a resized JPEG lie, down and across, and its luma table ``(64,)``."""

    axes: Sequence[Axis]
    steps: np.ndarray
    score: float = 0.0

    @property
    def factor(self) -> float:
        return (self.axes[0][0] + self.axes[1][0]) / (2 * BLOCK)

    def cut_by(self, rows: int, columns: int) -> "Scaling":
        pairs = zip(self.axes, (rows, columns), strict=True)
        return replace(
            self, axes=[(period, (start - cut) % period) for (period, start), cut in pairs]
        )


class NativeGrid:
    """Resampling between a resized plane of ``shape`` and its whole blocks at their own size."""

    def __init__(
        self, axes: Sequence[Axis], shape: Sequence[int], most_blocks: int = 1 << 20
    ) -> None:
        self._shape, self._spans = shape, []
        for (period, start), side in zip(axes, shape, strict=True):
            whole = max(int((side - start) / period + 1e-6), 0)
            count = min(whole, most_blocks)
            first = start + (whole - count) // 2 * period
            self._spans.append((first, min(first + count * period, side), BLOCK * count))
        self.shape = self._spans[0][2], self._spans[1][2]

    def to_native(self, plane: np.ndarray) -> np.ndarray:
        (top, bottom, height), (left, right, width) = self._spans
        box = (left, top, right, bottom)
        return np.array(
            Image.fromarray(plane).resize((width, height), Image.Resampling.LANCZOS, box)
        )

    def from_native(self, plane: np.ndarray) -> np.ndarray:
        """Zero outside the whole blocks."""
        area = [slice(math.ceil(first), math.floor(last)) for first, last, _ in self._spans]
        (top, bottom), (left, right) = (
            [min((end - first) * size / (last - first), size) for end in (span.start, span.stop)]
            for span, (first, last, size) in zip(area, self._spans, strict=True)
        )
        whole = np.zeros(self._shape, np.float32)
        height, width = whole[*area].shape
        box = (left, top, right, bottom)
        scaled = Image.fromarray(plane).resize((width, height), Image.Resampling.BICUBIC, box)
        whole[*area] = np.asarray(scaled)
        return whole


def find_scaling(luma: np.ndarray, *, has_grid: bool = False) -> Scaling | None:
    """With ``has_grid``, what repeats every 8 pixels is put down to a later save."""
    if min(luma.shape) < 8 * BLOCK:
        return None
    spectra = [_spectrum(lines, has_grid) for lines in (luma, luma.T)]
    best = Scaling((), np.ones(BLOCK**2), _CONVINCING)
    for period in _likely_periods(spectra, luma.shape, has_grid):
        fitted = [_fitted(s, side, period) for s, side in zip(spectra, luma.shape, strict=True)]
        # Most pictures are resized whole, so that the first block starts at the corner.
        for axes in (fitted, [*map(_snapped, fitted, luma.shape)]):
            best = max(best, _scaled_back(luma, axes), key=lambda scaling: scaling.score)
        if best.score > _CERTAIN:
            break
    return best if best.score > _CONVINCING else None


def edge_profile(lines: np.ndarray) -> np.ndarray:
    """How much the differences between two rows stand out, from the second and third row on."""
    slopes = np.abs(lines[1:] - lines[:-1])
    profile = (slopes[1:-1] / (slopes[:-2] + slopes[1:-1] + slopes[2:] + _FAINT_SLOPE)).mean(1)
    return profile - np.convolve(np.pad(profile, 16, "reflect"), np.ones(33) / 33, "valid")


def _spectrum(lines: np.ndarray, has_grid: bool) -> np.ndarray:
    """Of the edges along the first axis, relative to nearby frequencies."""
    profile = edge_profile(lines)
    if has_grid:
        for phase in range(BLOCK):
            profile[phase::BLOCK] -= profile[phase::BLOCK].mean()
    limit = 3 * profile.std()  # A frame or a horizon would raise all frequencies.
    spectrum = np.fft.rfft(np.pad(profile.clip(-limit, limit), (2, 0)), _BINS)
    bands = np.median(np.abs(spectrum[:-1:8]).reshape(16, -1), axis=1)
    floor = np.interp(np.arange(len(spectrum)), (np.arange(16) + 0.5) * _BINS / 32, bands)
    return spectrum / (floor + 1e-3)


def _harmonics(spectrum: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """``(frequencies, harmonics)``; those past half the sampling rate fold back."""
    bins = np.rint(frequencies[:, None] * _HARMONICS * _BINS).astype(int) % _BINS
    folded = bins > _BINS // 2
    values = spectrum[np.where(folded, _BINS - bins, bins)]
    return np.where(folded, values.conj(), values)


def _strength(spectrum: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.log1p(np.abs(_harmonics(spectrum, frequencies)) ** 2 / 4).sum(1)


def _likely_periods(
    spectra: list[np.ndarray], shape: tuple[int, ...], has_grid: bool
) -> Iterator[float]:
    longest = min(BLOCK * _LARGEST, min(shape) / _FEWEST_PERIODS)
    frequencies = np.arange(1 / longest, 1 / (BLOCK * _SMALLEST), 1 / (8 * max(shape)))
    strength = np.mean([_strength(spectrum, frequencies) for spectrum in spectra], axis=0)
    if has_grid:
        cycles = frequencies * BLOCK
        strength[np.abs(cycles - np.rint(cycles)) < 2 * BLOCK / min(shape)] = 0
    for _ in range(_GUESSES):
        best = strength.argmax()
        if strength[best] < _WORTH_A_LOOK:
            return
        # Interpolation repeats within a block, and often more strongly than the blocks do.
        periods = np.arange(1, 5 if strength[best] > _STRONG else 2) / frequencies[best]
        yield from periods[periods <= longest * 1.01]
        strength[np.abs(frequencies - frequencies[best]) < 2 / min(shape)] = 0


def _fitted(spectrum: np.ndarray, side: int, period: float) -> Axis:
    """The period along one axis, whose size was rounded by itself, and where a block starts."""
    frequencies = 1 / period + np.linspace(-0.3, 0.3, 41) / side
    phases = np.arange(128) / 128
    combs = _harmonics(spectrum, frequencies) @ np.exp(2j * np.pi * _HARMONICS[:, None] * phases)
    frequency, phase = np.unravel_index(combs.real.argmax(), combs.shape)
    return float(1 / frequencies[frequency]), float(phases[phase] / frequencies[frequency])


def _snapped(axis: Axis, side: int) -> Axis:
    period, start = axis
    middle = start + round((side / 2 - start) / period) * period
    period = middle / max(round(middle / period), 1)
    return BLOCK * side / round(BLOCK * side / period), 0.0


def _scaled_back(luma: np.ndarray, axes: list[Axis]) -> Scaling:
    """The table that fits best, given each axis's period and start."""
    back = NativeGrid(axes, luma.shape, _MOST_BLOCKS).to_native(luma)
    rows, columns = (side // BLOCK for side in back.shape)
    height, width = BLOCK * (rows - 1), BLOCK * (columns - 1)
    shifted = np.stack([back[y : y + height, x : x + width] for y, x in ((0, 0), *_MISSES)])
    blocks = shifted.reshape(len(shifted), rows - 1, BLOCK, columns - 1, BLOCK)
    blocks = blocks.transpose(1, 3, 0, 2, 4).reshape(-1, len(shifted), BLOCK**2) - LEVEL_SHIFT
    low = low_frequencies(blocks)
    low = low[np.abs(low[:, 0, 1:]).max(1) > 4]
    low = low[np.unique(np.rint(low[:, 0]) @ np.linspace(1, 2, 10) ** 9, return_index=True)[1]]
    low[..., 0] = 0  # Smooth areas repeat their level, on any grid.
    tables = usable_tables()
    scores = lattice_scores(low, tables, None)
    scores -= np.median(scores[1:], axis=0)
    spread = max(1.0, np.abs(scores[1:]).max() / 3)
    steps, score = known_steps(0)[tables[scores[0].argmax()]], scores[0].max() / spread
    return Scaling(axes, steps, score * (score > _CONVINCING and is_plausible(blocks[:, 0], steps)))
