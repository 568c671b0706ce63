"""Finding a JPEG grid whose lattice was blurred by later saves or edits.

A coefficient c that was quantized with the step s keeps cos(2π·c/s) positive on average, as long
as the noise since is under a third of the step or so. The lowest frequencies have the least noise.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchdeblock.codec.dct import BASIS, BLOCK, LEVEL_SHIFT
from torchdeblock.forensics.known_tables import known_steps

#: DC and the nine lowest frequencies, as places in a block.
LOW = np.array([0, 1, 8, 2, 9, 16, 3, 10, 17, 24])
# Smaller coefficients are mostly zeros, which lie on every lattice. In steps.
_LEAST_SIZE = 0.75

_DCT = np.kron(BASIS, BASIS).T.astype(np.float32)
_SPAN, _OFFSETS, _BINS = 2 * BLOCK - 1, BLOCK**2, 384
_FINEST_STEP = 5
# The search over all offsets sees the busiest blocks; its best guess then meets the others.
_SAMPLE, _MOST_BLOCKS, _FEWEST_BLOCKS = 800, 5000, 24
# A table up to this many times the later one leaves too faint a trace to see in each frequency.
_FAINT = 1.25
# From this many times on, the later lattice cannot pass for it, even on the same grid.
_UNRELATED = 3.0
# The most that the noise of higher frequencies can be, in multiples of that of the low ones.
_HIGH_NOISE = 1.3
# In standard deviations. A picture that may never have been compressed needs the most.
_WORTH_A_LOOK, _CONVINCING_IF_SAME, _CONVINCING, _CERTAIN = 4.8, 5.0, 6.0, 10.0
_GAP_INDICES, _CONVINCING_GAPS = 32, 80.0
# Under a finer table, the rounding of pixels fills the gaps.
_GAPLESS_STEP = 2.2


@dataclass(frozen=True, eq=False)
class Trace:
    """A grid's offset, its table ``(64,)``, and the noise on its lattice in gray levels."""

    offset: tuple[int, int]
    steps: np.ndarray
    noise: float
    score: float = 0.0


def find_trace(luma: np.ndarray, later: np.ndarray | None = None) -> Trace | None:
    """The grid in ``luma``; beneath the table ``later``, whose blocks start at the corner."""
    if min(luma.shape) < 2 * _SPAN:
        return None
    windows, corners = sliding_window_view(luma, (_SPAN, _SPAN)), _busiest_corners(luma)
    sample = _distinct(windows[*corners[:, :_SAMPLE]])
    if len(sample) < _FEWEST_BLOCKS:
        return None
    low = (sample @ _bases().reshape(_SPAN**2, -1)).reshape(len(sample), _OFFSETS, len(LOW))
    if (
        later is not None
        and later[LOW].mean() > _GAPLESS_STEP
        and (aligned := _by_gaps(_blocks_at(sample, 0, 0) @ _DCT, later))
    ):
        return aligned
    tables = usable_tables(later)
    scores = lattice_scores(low, tables, later)
    if later is None:
        scores -= np.median(scores, axis=0)
    else:
        is_coarse = known_steps(0)[tables][:, LOW].mean(1) > _UNRELATED * later[LOW].mean()
        on_last_grid = (scores[0] - np.median(scores, axis=0)) * is_coarse
        scores -= _chance(scores[_peers().T], _inherits()[:, None])
        scores[0] = on_last_grid
    # Drawings repeat a few values, which fit many tables at many offsets.
    scores /= max(1.0, np.percentile(np.abs(scores), 95) / 2.5)
    place, column = np.unravel_index(scores.argmax(), scores.shape)
    score, needed = scores[place, column], _CERTAIN if later is None else _CONVINCING
    if later is not None and place and score < _CERTAIN and corners.shape[1] > _SAMPLE:
        if score < _WORTH_A_LOOK:
            # The faintest trace, and the commonest, is that of the same table.
            column = np.abs(known_steps(0)[tables] - later).sum(1).argmin()
            place, needed = scores[:, column].argmax(), _CONVINCING_IF_SAME
        if (score := scores[place, column]) > needed / 3:
            rest = _distinct(windows[*corners[:, _SAMPLE:]])
            weights = np.sqrt([len(sample), len(rest) / 2])
            both = [score, _score_at(rest, int(place), tables[column], later)]
            score = weights @ both / np.linalg.norm(weights)
    if score < needed:
        return None
    (y, x), steps = divmod(int(place), BLOCK), known_steps(0)[tables[column]]
    is_faint = later is not None and steps[LOW].mean() < _FAINT * later[LOW].mean()
    if not is_faint and not is_plausible(_blocks_at(sample, y, x), steps):
        return None
    return Trace((-y % BLOCK, -x % BLOCK), steps, _noise(low[:, place], steps), score)


def usable_tables(later: np.ndarray | None = None) -> np.ndarray:
    """The numbers of the known tables that are coarse enough to leave a trace."""
    finest = _FINEST_STEP if later is None else max(_FINEST_STEP, 0.85 * later[LOW].mean())
    means = known_steps(0)[:, LOW].mean(1)
    return np.flatnonzero(means >= min(finest, means.max()))


def lattice_scores(low: np.ndarray, tables: np.ndarray, later: np.ndarray | None) -> np.ndarray:
    """``(places, tables)``, in standard deviations, of coefficients ``(blocks, places, 10)``."""
    places = low.shape[1]
    bins = np.minimum(np.abs(low).astype(np.uint16), _BINS - 1)
    starts = _BINS * np.arange(places, dtype=np.uint16)
    steps = known_steps(0)[tables][:, LOW].T
    weights = np.ones(steps.shape) if later is None else _kept_cosine(steps, later[LOW, None])
    weights = (weights / weights.max(0)).astype(np.float32)
    total, variance = np.zeros((2, places, len(tables)), np.float32)
    for frequency, (own_steps, weight) in enumerate(zip(steps, weights, strict=True)):
        counts = np.bincount((bins[..., frequency] + starts).ravel(), minlength=places * _BINS)
        counts = counts.reshape(places, _BINS).astype(np.float32)
        distinct, numbers = np.unique(own_steps, return_inverse=True)
        cosines, counted = (counts @ kernel[distinct].T for kernel in _kernels())
        total += weight * cosines[:, numbers]
        variance += weight**2 / 2 * counted[:, numbers]
    return total / np.sqrt(variance + 20)


def _kept_cosine(steps: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The mean cosine that a later quantization is expected to leave of a lattice."""
    return np.exp(-1.2 * np.minimum(later / steps, 2) ** 2)


def is_plausible(blocks: np.ndarray, steps: np.ndarray) -> bool:
    """Whether level-shifted blocks ``(n, 64)`` fit the table as a JPEG's do.

    The few shapes of pixel art fit some table in a few frequencies, but not in most, and they have
    detail where a JPEG has zeros.
    """
    sizes = np.abs(blocks @ _DCT) / steps
    counted = sizes[:, LOW[1:]] > 0.5
    kept = (np.cos(2 * np.pi * sizes[:, LOW[1:]]) * counted).sum(0) / (counted.sum(0) + 5)
    worst, _, third = np.sort(kept)[:3]
    errors = np.square((sizes - np.rint(sizes)) * steps).mean(0)
    is_quiet = np.delete(errors, LOW).mean() < _HIGH_NOISE**2 * errors[LOW[1:]].mean()
    mostly = third > 0.12 or (third > 0.03 and worst > -0.08)
    return bool(worst > 0.02 or (mostly and is_quiet))


def low_frequencies(blocks: np.ndarray) -> np.ndarray:
    """``(..., 10)`` of level-shifted blocks ``(..., 64)``."""
    return (blocks.reshape(-1, BLOCK**2) @ _DCT[:, LOW]).reshape(*blocks.shape[:-1], len(LOW))


def _busiest_corners(luma: np.ndarray) -> np.ndarray:
    """Rows and columns of 2×2 blocks. Between flat blocks, their DC steps would fake a lattice."""
    rows, columns = (side // BLOCK for side in luma.shape)
    thinned = luma[: rows * BLOCK : 2, : columns * BLOCK : 2]
    slopes = np.abs(thinned[::2, ::2] - thinned[1::2, 1::2])
    slopes += np.abs(thinned[::2, 1::2] - thinned[1::2, ::2])
    busy = slopes[::2, ::2] + slopes[1::2, ::2] + slopes[::2, 1::2] + slopes[1::2, 1::2]
    busy = np.minimum.reduce([busy[1:, 1:], busy[1:, :-1], busy[:-1, 1:], busy[:-1, :-1]])
    order = np.argsort(-busy, axis=None)[: min(_MOST_BLOCKS, np.count_nonzero(busy > 2))]
    return BLOCK * np.stack(np.unravel_index(order, busy.shape))


def _distinct(patches: np.ndarray) -> np.ndarray:
    """Level-shifted rows, without those that a pattern or a font repeats."""
    rows = patches.reshape(-1, _SPAN**2) - np.float32(LEVEL_SHIFT)
    marks = np.rint(rows @ np.linspace(1, 2, _SPAN**2, dtype=np.float32) ** 9)
    firsts = np.unique(marks, return_index=True)[1]
    return rows if len(firsts) > 0.98 * len(rows) else rows[firsts]


def _blocks_at(patches: np.ndarray, y: int, x: int) -> np.ndarray:
    return patches.reshape(-1, _SPAN, _SPAN)[:, y : y + BLOCK, x : x + BLOCK].reshape(-1, BLOCK**2)


def _score_at(patches: np.ndarray, place: int, table: int, later: np.ndarray) -> float:
    places = [place, *_peers()[place]]
    low = patches @ _bases()[:, places].reshape(_SPAN**2, -1)
    scores = lattice_scores(low.reshape(-1, len(places), len(LOW)), np.array([table]), later)
    return float(scores[0, 0] - _chance(scores[1:], _inherits()[place])[0])


def _chance(of_peers: np.ndarray, inherits: np.ndarray) -> np.ndarray:
    """What an offset scores without a grid of its own, from its peers along the first axis."""
    usual = np.median(of_peers[:-1], axis=0)
    return np.where(inherits, np.maximum(usual, of_peers[-1]), usual)


def _by_gaps(coefficients: np.ndarray, later: np.ndarray) -> Trace | None:
    """A coarser table on the same grid leaves indices that never occur between ones that do."""
    own, tables, top = (
        later[LOW].astype(np.float32),
        known_steps(0)[usable_tables(later)],
        _GAP_INDICES,
    )
    indices = np.rint(np.abs(coefficients[:, LOW]) / own).astype(int).clip(max=top)
    counts = np.stack([np.bincount(column, minlength=top + 1)[:top] for column in indices.T])
    sizes, steps = (
        np.arange(top, dtype=np.float32) * own[:, None],
        tables[:, LOW, None].astype(np.float32),
    )
    distances = np.abs(sizes - np.rint(sizes / steps) * steps)
    is_gap = distances > own[:, None] / 2 + 0.5
    # Counts fall with size, so without the table a gap would hold what the next lattice point does.
    following = np.rint(np.ceil(sizes / steps) * steps / own[:, None]).astype(int).clip(max=top - 1)
    expected = counts[np.arange(len(LOW))[:, None], following] * own[:, None] / steps
    evidence = (is_gap * (np.minimum(expected, 60) - 2 * counts))[:, 1:].sum(-1)
    best = evidence.sum(1).argmax()
    if evidence[best].sum() < _CONVINCING_GAPS or np.count_nonzero(evidence[best] > 3) < 3:
        return None
    # Neighbouring qualities leave much the same gaps; the true one leaves no index unexplained.
    rivals = tables[evidence.sum(1) > evidence[best].sum() / 2]
    strays = [
        np.count_nonzero(np.abs(coefficients - np.rint(coefficients / t) * t) > later / 2 + 1)
        for t in rivals
    ]
    return Trace((0, 0), rivals[np.argmin(strays)], own.mean() / 12**0.5, evidence[best].sum())


def _noise(low: np.ndarray, steps: np.ndarray) -> float:
    """The standard deviation of Gaussian noise that would blur the lattice as much."""
    sizes = np.abs(low) / steps[LOW]
    kept = np.cos(2 * np.pi * sizes[sizes > 0.5]).mean().clip(0.1, 1)
    return float(steps[LOW].mean() * np.sqrt(-np.log(kept) / 2) / np.pi)


@cache
def _bases() -> np.ndarray:
    """``(225, 64, 10)``: the low frequencies of the block at each offset in a patch."""
    bases = np.zeros((_SPAN, _SPAN, BLOCK, BLOCK, len(LOW)), np.float32)
    block = _DCT[:, LOW].reshape(BLOCK, BLOCK, -1)
    for y, x in itertools.product(range(BLOCK), repeat=2):
        bases[y : y + BLOCK, x : x + BLOCK, y, x] = block
    return bases.reshape(_SPAN**2, _OFFSETS, len(LOW))


@cache
def _kernels() -> tuple[np.ndarray, np.ndarray]:
    """For each step and size, the cosine and whether it counts."""
    sizes = (np.arange(_BINS) + 0.5) / np.arange(256).clip(min=1)[:, None]
    counted = (sizes > _LEAST_SIZE) & (np.arange(_BINS) < _BINS - 1)
    return (np.cos(2 * np.pi * sizes) * counted).astype(np.float32), counted.astype(np.float32)


@cache
def _peers() -> np.ndarray:
    """``(64, 7)``: for each offset, six others that share a row or column with the last grid if it
    does, and then its mirror image."""

    def turned(shift: int, by: int) -> int:
        return shift and (shift - 1 + by) % (BLOCK - 1) + 1

    return np.array(
        [
            [BLOCK * turned(y, by) + turned(x, 3 * by) for by in range(1, BLOCK - 1)]
            + [BLOCK * (-y % BLOCK) + -x % BLOCK]
            for y, x in itertools.product(range(BLOCK), repeat=2)
        ]
    )


@cache
def _inherits() -> np.ndarray:
    """The offsets so near the last grid that they inherit its lattice, as their mirrors do."""
    distances = np.minimum(np.arange(BLOCK), BLOCK - np.arange(BLOCK))
    return (distances[:, None] + distances <= 2).ravel()
