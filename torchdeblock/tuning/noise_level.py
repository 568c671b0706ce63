"""The noise that a fit goes by, given or estimated, and whether it can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK
from torchdeblock.forensics.noise import Noise, NoiseEstimate, ends_of, estimate_noise
from torchdeblock.metrics.inputs import unit_range
from torchdeblock.tuning.config import TuneConfig

# Of the spectrum: noise this uneven is doubted, and then refused. See docs/no-originals.md.
_DOUBTFUL, _UNEVEN = 1.1, 1.3
_MOST_BETWEEN_SLICES = 0.1
# Two levels of noise differ if one is this many times the other.
_OFF, _FAR_OFF = 1.15, 1.4
_IF_WHITE = "If you know it to be independent between pixels, give its σ as --noise"


class Level(NamedTuple):
    """The noise, its σ as the user reads it, and the reasons to doubt it."""

    noise: Noise
    sigmas: tuple[float, ...]
    doubts: list[str]

    def text(self, between: str, after: str = "") -> str:
        """One σ, or those of the dark and the bright parts with these words."""
        shown = [f"{sigma:.3g}" if sigma < 999 else f"{sigma:.0f}" for sigma in self.sigmas]
        return between.join(shown) + (after if len(shown) > 1 else "")


def noise_level(pictures: Sequence[Tensor], config: TuneConfig, across_slices: bool) -> Level:
    """For pictures or volumes of one number of channels.

    SURE takes correlated noise for detail, so an estimate that shows any is refused. A level that
    the user gives is always taken.

    Args:
        across_slices: whether the filter mixes a volume's slices.
    """
    floats = [unit_range(picture).movedim(-3, 0) for picture in pictures]
    estimate, unit = estimate_noise(floats), PEAK * config.level
    objection = _objection(estimate, across_slices)
    if not config.noise:
        if objection or estimate is None:
            raise UsageError(
                f"cannot tune from these pictures alone: {objection}. {_IF_WHITE}; otherwise give "
                "clean pictures as --data"
            )
        sigmas = dict.fromkeys(estimate.noise.sigma(value) * unit for value in estimate.span)
        return Level(estimate.noise, tuple(sigmas), _doubts(estimate))

    channels = len(floats[0])
    black, white = (np.full(channels, (config.noise[end] / unit) ** 2) for end in (0, -1))
    correlation = np.eye(channels)
    # Texture is alike in all channels, but only copies of one channel are alike entirely.
    if estimate and (not objection or estimate.noise.correlation.min() > 0.999):
        correlation = estimate.noise.correlation
    noise = Noise(black, white - black, ends_of(floats), correlation)
    if objection or estimate is None:
        doubts = [f"--noise could not be confirmed: {objection}"]
    else:
        doubts = _doubts(estimate) + _disagreement(noise, estimate, unit)
    return Level(noise, tuple(config.noise), doubts)


def _objection(estimate: NoiseEstimate | None, across_slices: bool) -> str:
    if estimate is None:
        return "they are too small, or too nearly constant, to show any noise"
    if estimate.unevenness > _UNEVEN:
        return (
            f"their flattest areas vary {estimate.unevenness:.1f} times as much at some "
            "frequencies as at others, so either the noise is correlated between pixels (as after "
            "demosaicing, resampling or denoising), or there is more texture than noise (as in "
            "clean pictures)"
        )
    if across_slices and abs(estimate.between_slices) > _MOST_BETWEEN_SLICES:
        return (
            f"the noise is correlated between slices (by {estimate.between_slices:.2f}), which "
            "only a filter with dims=2 is safe from"
        )
    return ""


def _doubts(estimate: NoiseEstimate) -> list[str]:
    doubts = []
    if estimate.unevenness > _DOUBTFUL:
        doubts.append(
            "the noise may be slightly correlated between pixels, in which case the filter comes "
            "out too weak"
        )
    if (most := max(estimate.levels, default=1)) > _FAR_OFF:
        doubts.append(
            f"some pictures have {most:.1f} times the noise of the quietest, and the filter comes "
            "out too weak for them; tune each level by itself"
        )
    return doubts


def _disagreement(given: Noise, estimate: NoiseEstimate, unit: float) -> list[str]:
    middle = sum(estimate.span) / 2
    stated, found = (noise.sigma(middle) * unit for noise in (given, estimate.noise))
    if stated / _OFF <= found <= stated * _OFF:
        return []
    effect = "strong" if stated > found else "weak"
    return [
        f"--noise says {stated:.3g} where the pictures show {found:.3g}; if they are right, the "
        f"filter comes out too {effect}"
    ]
