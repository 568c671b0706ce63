"""How good a file is, and the search for the smallest that is good enough."""

import math

import torch
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.codec.coded import Coded
from torchdeblock.codec.jpeg import transform
from torchdeblock.codec.sampling import FULL
from torchdeblock.compressing.encoder import Encoder
from torchdeblock.compressing.search import Encoded
from torchdeblock.core.tensors import PEAK
from torchdeblock.layer.tiles import decode_in_tiles
from torchdeblock.metrics.error import decibels

_SCORED_AT_ONCE = 4_000_000
_MOST_TRIALS = 14
# The size goes with about this power of the distance to a score of 100. A file may be this much
# larger than one that is known or expected to fall short.
_SIZE_POWER, _SLACK = -1.5, 0.01
# On training images 4:4:4 gained nothing to speak of where fine colour made less of the error.
_LEAST_FINE_COLOUR = {"psnr": 0.12, "ms-ssim": 0.12, "ssimulacra2": 0.3}


def score_of(result: Coded | Tensor, pixels: Tensor, loss: str) -> float:
    """The metric that a loss is named for, on the device of ``pixels``.

    Strips of a large picture bound the memory.
    """
    decoded = (decode_in_tiles(result) if isinstance(result, Coded) else result).to(pixels.device)
    if loss == "ssimulacra2":
        return metrics.ssimulacra2(decoded, pixels).item()
    strips = -(-pixels[0].numel() // _SCORED_AT_ONCE)
    pairs = list(zip(decoded.chunk(strips, dim=1), pixels.chunk(strips, dim=1), strict=True))
    fractions = torch.tensor([part.numel() / pixels.numel() for part, _ in pairs])
    metric = metrics.mse if loss == "psnr" else metrics.ms_ssim
    mean = torch.stack([metric(*pair) for pair in pairs]).cpu() @ fractions
    return (decibels(mean) if loss == "psnr" else mean).item()


def misses_fine_colour(subsampled: Coded, pixels: Tensor, loss: str) -> bool:
    """Whether the chroma that 4:2:0 cannot hold makes enough of the error to try 4:4:4."""
    lost = 0.0
    for blocks in transform(pixels, FULL).indices[1:]:
        blocks[..., :4, :4] = 0
        lost += blocks.square().sum().item() / pixels[0].numel()
    error = PEAK**2 / 10 ** (score_of(subsampled, pixels, "psnr") / 10)
    return lost > _LEAST_FINE_COLOUR[loss] * error


def smallest_reaching(encoder: Encoder, goal: float) -> tuple[Encoded, float]:
    """The smallest file that reaches this SSIMULACRA 2 score, or else the best, with its score."""
    least, aim = len(encoder.smallest().data), (100 - goal) * (1 + _SLACK / 2 / _SIZE_POWER)
    # A photo scores about 75 at one bit per pixel.
    budget = least + int(encoder.pixels[0].numel() / 8 * min((aim / 25) ** _SIZE_POWER, 8))
    short, best = least - 1, None
    for _ in range(_MOST_TRIALS):
        encoded = encoder.within(budget)
        score = score_of(encoded.coded, encoder.reference, "ssimulacra2")
        size = len(encoded.data)
        if best is None or merit(encoded, score, goal) > merit(best[0], best[1], goal):
            best = encoded, score
        enough = len(best[0].data) if best[1] >= goal else math.inf
        factor = min(max((aim / max(100 - score, 1e-3)) ** _SIZE_POWER, 0.25), 4)
        if score < goal:
            short = budget
        is_finest = score < goal and size < 0.9 * budget and enough == math.inf
        if is_finest or enough <= short * (1 + _SLACK) or (size == enough and factor > 1 - _SLACK):
            break
        budget = max(int(size * factor), int(short * (1 + _SLACK / 2)) + 1)
        if budget >= enough or (factor < 1 and budget < short * (1 + _SLACK) and short >= least):
            budget = int(math.sqrt(short * enough) + 0.5)
    assert best is not None
    return best


def merit(encoded: Encoded, score: float, goal: float | None) -> tuple[bool, float]:
    """Sorts files from worst to best: by score, and among those that reach a goal by size."""
    reached = goal is not None and score >= goal
    return reached, -len(encoded.data) if reached else score
