"""A filter's squared error, estimated from noisy pictures alone.

Stein's unbiased risk estimate (SURE), in the Monte Carlo form of Ramani, Blu and Unser. For
``y = x + n`` with Gaussian noise, and a random probe ``u`` that has the noise's covariance,

    mean((f(y) − x)²) ≈ mean((f(y) − y)² − σ² + 2·u·(f(y + ε·u) − f(y))/ε)

The last term charges the filter for the noise that it lets through.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, special
from torch import Tensor, nn

from torchdeblock.core import randomness
from torchdeblock.data.sample import Sample
from torchdeblock.forensics.noise import Noise
from torchdeblock.metrics.inputs import unit_range

# A smaller one makes the gradient of a network noisy, and a larger one biases the estimate.
_EPSILON = 0.2
_WINDOW = 5
# An estimate under this fraction of the noise's variance is mostly chance, and may be negative.
_LEAST_RISK = 0.05
_TINY = 1e-14


class Probed(NamedTuple):
    """Noisy pictures or volumes as floats ``(N, ..., C, H, W)``, with all that SURE needs.

    Attributes:
        unclipped: the pixels, with each clipped one at the value to expect of it before.
        moved: the pixels, a little along the probe.
        variance: ``(N,)``, how far ``unclipped`` is from the truth, as a mean square.
    """

    pixels: Tensor
    unclipped: Tensor
    probe: Tensor
    moved: Tensor
    variance: Tensor

    def risk(self, filtered: Tensor, filtered_moved: Tensor) -> Tensor:
        """Each picture's mean squared error, given the outputs for ``pixels`` and ``moved``."""
        passed = self.probe * (filtered_moved - filtered) / _EPSILON
        errors = (filtered - self.unclipped).square() + 2 * passed
        return errors.flatten(1).mean(1) - self.variance

    def psnr(self, risk: Tensor) -> Tensor:
        """A risk in dB. Below the least that can be trusted, it goes on as a straight line."""
        trusted = risk.maximum(_LEAST_RISK * self.variance + _TINY)
        return -10 * (trusted.log() + (risk - trusted) / trusted) / math.log(10)


def probed(pixels: Tensor, noise: Noise, rng: np.random.Generator) -> Probed:
    """One picture ``(C, H, W)`` or volume ``(D, C, H, W)``, as a batch of one."""
    values = unit_range(pixels).numpy()
    black, slope, lowest, highest = (
        each.astype(np.float32)[:, None, None] for each in (noise.black, noise.slope, *noise.ends.T)
    )
    variance = (black + slope * values).clip(0) * ~_constant(values)
    sigma, unclipped, free = np.sqrt(variance), values.copy(), np.ones(values.shape, bool)
    for end, side in ((lowest, -1), (highest, 1)):
        if (clipped := values == end).any():
            overshoot, spread = _beyond_the_end(clipped)
            unclipped[clipped] += side * overshoot * sigma[clipped]
            variance[clipped] *= 1 - spread
            free &= ~clipped
    signs = rng.integers(2, size=values.shape).astype(np.float32) * 2 - 1
    probe = np.einsum("ab,...bhw->...ahw", _root(noise.correlation), signs) * sigma * free
    # A filter may treat a picture that leaves its range differently.
    moved = (values + _EPSILON * probe).clip(min(values.min(), 0), max(values.max(), 1))
    parts = values, unclipped, probe, moved, variance.mean()
    return Probed(*(torch.tensor(part, dtype=torch.float32)[None] for part in parts))


def _constant(values: np.ndarray) -> np.ndarray:
    """Masks, padding and burnt-out highlights, which have no noise."""
    size = (_WINDOW, _WINDOW)
    highest = ndimage.maximum_filter(values, size, axes=(-2, -1))
    inside = highest == ndimage.minimum_filter(values, size, axes=(-2, -1))
    return ndimage.maximum_filter(inside, size, axes=(-2, -1)) if inside.any() else inside


def _beyond_the_end(clipped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of what each clipped pixel lost, in units of the noise.

    The fraction of its neighbours that are clipped too tells how near the end the truth lies.
    """
    around = ndimage.uniform_filter(clipped.astype(np.float32), _WINDOW, axes=(-2, -1))[clipped]
    fraction = (around - 0.5 / _WINDOW**2).clip(max=0.5)
    distance = -special.ndtri(fraction)
    mean = np.exp(-(distance**2) / 2) / math.sqrt(2 * math.pi) / fraction
    return mean - distance, 1 + distance * mean - mean**2


def _root(correlation: np.ndarray) -> np.ndarray:
    strengths, axes = np.linalg.eigh(correlation)
    return ((axes * np.sqrt(strengths.clip(0))) @ axes.T).astype(np.float32)


def filtered_twice(model: nn.Module, batch: Probed) -> tuple[Tensor, Tensor]:
    """The outputs for ``pixels`` and ``moved``. Dropout, if there is any, is the same in both."""
    with randomness.rewound(batch.pixels.device):
        first = Sample(batch.pixels, batch.pixels).filtered(model)
    return first, Sample(batch.moved, batch.moved).filtered(model)


@dataclass
class SureLoss:
    """The estimate of ``mse``, or with ``decibels`` that of the loss ``psnr``."""

    decibels: bool

    def __call__(self, model: nn.Module, batch: Sequence[Probed]) -> Tensor:
        return torch.cat([self.of_risk(b.risk(*filtered_twice(model, b)), b) for b in batch])

    def of_risk(self, risk: Tensor, batch: Probed) -> Tensor:
        return -batch.psnr(risk) if self.decibels else risk
