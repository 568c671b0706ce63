"""Diffusion before compression, and the search for its scale (Kopilović and Szirányi)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.compressing.encoder import Encoder
from torchdeblock.compressing.search import Encoded
from torchdeblock.filters.diffusion import PAPER_SIGMA, Diffusion
from torchdeblock.layer.path import ANY_SIDE, run
from torchdeblock.layer.tiles import decode_in_tiles

LARGEST_SCALE = 12.8
# Sizes are matched closely, because 1% of the bytes is worth a third of the gain at t1.
_TOLERANCE = 0.002
_FIRST_SCALE = 0.2


@dataclass(frozen=True)
class Trial:
    """With f the original, P the diffusion and C the codec: ``q_p`` is PSNR(f, CPf), and ``q_pp``
    is PSNR(Pf, CPf). At t = 0 both are Q0."""

    t: float
    encoded: Encoded
    q_p: float
    q_pp: float


class ScaleSearch:
    """Compresses one image to one size after diffusion to different scales.

    Args:
        encoder_for: makes the encoder of diffused pixels.
        k0: how strong a gradient stops the flow, in the two modes where one does.
    """

    def __init__(
        self,
        pixels: Tensor,
        mode: str,
        encoder_for: Callable[[Tensor], Encoder],
        budget: int,
        k0: float = 1.0,
    ) -> None:
        self.pixels, self.mode, self.encoder_for, self.budget = pixels, mode, encoder_for, budget
        self.k0 = k0
        self.trials: dict[float, Trial] = {}
        self.q0 = self.at(0.0).q_p

    def at(self, t: float) -> Trial:
        if t not in self.trials:
            smooth, device = self.pixels, self.pixels.device
            if t:
                layer = Diffusion(
                    mode=self.mode,
                    t=t,
                    k=self.k0,
                    steps=int(10 * t) + 1,
                    gradient_sigma=PAPER_SIGMA,
                )
                smooth = run(layer.to(device), smooth, dtype=torch.uint8, tile=ANY_SIDE).to(device)
            nearest = min(self.trials.values(), key=lambda trial: abs(trial.t - t), default=None)
            guess = nearest.encoded.scale if nearest else None
            encoded = self.encoder_for(smooth).within(self.budget, _TOLERANCE, guess)
            decoded = decode_in_tiles(encoded.coded).to(device)
            scores = (
                metrics.psnr(decoded, reference).item() for reference in (self.pixels, smooth)
            )
            self.trials[t] = Trial(t, encoded, *scores)
        return self.trials[t]

    def t1(self) -> Trial:
        """The scale with the highest Q_P."""
        t = _FIRST_SCALE
        while t < LARGEST_SCALE and self.at(t).q_p >= self._best().q_p:
            t *= 2
        for _ in range(2):
            scales, best = sorted(self.trials), self._best().t
            place = scales.index(best)
            for neighbour in {*scales[max(place - 1, 0) : place + 2]} - {best}:
                self.at((best + neighbour) / 2)
        return self._best()

    def t2(self) -> Trial:
        """The largest scale with Q_P ≥ Q0: the fewest artifacts at no loss of fidelity."""
        low, high = 0.0, _FIRST_SCALE
        while high < LARGEST_SCALE and self.at(high).q_p >= self.q0:
            low, high = high, 2 * high
        for _ in range(5):
            middle = (low + high) / 2
            low, high = (middle, high) if self.at(middle).q_p >= self.q0 else (low, middle)
        return self.at(low)

    def _best(self) -> Trial:
        return max(self.trials.values(), key=lambda trial: trial.q_p)
