"""Adapting the tables and the indices to one image, for SSIMULACRA 2."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.sampling import Ratio
from torchdeblock.codec.tables import MAX_BASELINE_STEP
from torchdeblock.compressing.critic import Critic
from torchdeblock.compressing.encoder import (
    HIGHEST_PRICE,
    LOWEST_PRICE,
    PRICES,
    SIZE_SLOPE,
    Encoder,
)
from torchdeblock.compressing.search import Encoded, SizeSearch
from torchdeblock.io.jpeg_writer import jpeg_bytes

_LOSS = "ssimulacra2"
_STUDIES = 2
# How far each round moves the aims. All blocks move at once, so a full move would overshoot.
_STRIDES = (0.3, 0.25, 0.2)
# How much of its present error an index is forgiven, so that its neighbours can rely on it.
_LOYALTY = 0.1
# About how the logarithm of the size changes with that of the price.
_PRICE_SLOPE = -0.15

# The logarithms of the factors that a step may change by, and what a change of 1 costs each block
# in bits. Steps whose costs for a block differ by about the last are averaged.
_CHANGES, _CHANGE_BITS, _ALIKE_BITS = torch.linspace(-1, 1, 11), 0.01, 0.004
# An index of 1 takes about this many bits with its run of zeros, and each doubling two more.
_INDEX_BITS = 5.0
_FITTED_BLOCKS = 3000


class AdaptiveEncoder(Encoder):
    """An encoder that learns from its own trial files.

    First the trials tell what an error in each coefficient weighs, and each step is fitted to
    that. Then the metric's gradient moves the values that the trellis aims for, so that the errors
    of a block and its neighbours cancel at the scales where they would be seen.

    Args:
        fit_tables: change the tables' shape too, and not only their scale.
    """

    def __init__(
        self, pixels: Tensor, tables: Tensor, ratio: Ratio, *, fit_tables: bool, **options: Any
    ) -> None:
        super().__init__(pixels, tables, ratio, loss=_LOSS, optimize=True, **options)
        self.critic = Critic(self.reference, self.transformed.indices[0])
        self.fit_tables, self._given = fit_tables, self.tables
        if fit_tables:
            # The shipped tables are for 4:2:0, where a chroma sample covers four pixels.
            factors = torch.tensor([1, 2 / math.sqrt(ratio[0] * ratio[1])])[: len(self.tables)]
            self._given = self.tables * factors[:, None, None]
        self._last: Encoded | None = None

    def within(self, budget: int, tolerance: float = 0.005, guess: float | None = None) -> Encoded:
        """As for any encoder. A call takes up the work of the one before, if its budget is near."""
        last = self._last
        change = math.log(max(budget, 1) / len(last.data)) if last else math.inf
        if last and abs(change) < 0.04 and (near := self._by_price(last, budget, tolerance)):
            return near
        self.aims = self.transformed.indices
        if last and abs(change) < 0.3:
            guess = last.scale + change / SIZE_SLOPE
        else:
            self._adapt(budget)
            guess = 0.0
        start = super().within(budget, 0.06, guess)
        self._last = self._refined(start, budget, tolerance)
        if self._last is None:
            self.aims = self.transformed.indices
            self._last = super().within(budget, tolerance, start.scale)
        return self._last

    def _adapt(self, budget: int) -> None:
        """Set the weights, the tables and the price."""
        shape = self.tables = self._given
        scale, price = self.likely_scale(budget), 0.0
        for _ in range(_STUDIES):
            trial, scale = self._rough_trial(budget, scale, price)
            self.critic.study(trial)
            self.weights = self.critic.weights(self.transformed)
            shape, self.tables = shape * math.exp(scale), self.tables * math.exp(scale)
            if self.fit_tables:
                bit = PRICES[_LOSS] * self.price_unit(shape)
                self.tables = fitted_tables(shape, self.transformed, self.weights, bit)
                self.price = bit / self.price_unit(self.tables)
            scale, price = 0.0, self.price

    def _rough_trial(self, budget: int, scale: float, price: float) -> tuple[Coded, float]:
        """Indices that take about the budget, and a better scale than theirs."""
        finest, coarsest = self.scale_range()
        for _ in range(4):
            trial = self.coded_with(self.steps_at(scale), price)
            excess = math.log(len(jpeg_bytes(trial, self.metadata)) / max(budget, 1))
            scale = min(max(scale - excess / SIZE_SLOPE, finest), coarsest)
            if abs(excess) < 0.2:
                break
        return trial, scale

    def _refined(self, start: Encoded, budget: int, tolerance: float) -> Encoded | None:
        """A file with the same steps and better aims, if there is one that fills the budget."""
        exact, encoded, losses = self.transformed.indices, start, []
        fine = self.critic.weights(self.transformed, fine_only=True)
        shifts = [torch.zeros_like(plane) for plane in exact]
        for stride in _STRIDES:
            loss, gradients = self.critic.gradient(encoded.coded)
            losses.append(loss)
            aims = []
            for n, step in enumerate(encoded.coded.tables):
                error = encoded.coded.indices[n] * step - exact[n]
                # Newton's step for each coefficient alone leads to this offset from its true value.
                best = error - (gradients[n] / 2 + fine[n] * error) / self.weights[n]
                shifts[n].lerp_(best.clamp_(-step, step), stride)
                aims.append(exact[n] + shifts[n] + _LOYALTY * error)
            self.aims = tuple(aims)
            if len(losses) < len(_STRIDES):
                encoded = self.at_scale(start.scale, _price_for(encoded, budget))
        return self._by_price(encoded, budget, tolerance) if losses[-1] < losses[0] else None

    def _by_price(self, near: Encoded, budget: int, tolerance: float) -> Encoded | None:
        search = SizeSearch(lambda log: self.at_scale(near.scale, math.exp(log)), budget, tolerance)
        first = math.log(_price_for(near, budget))
        search.run(first - 1.5, first + 1.5, first, _PRICE_SLOPE)
        return search.best if search.done else None


def _price_for(near: Encoded, budget: int) -> float:
    """The price at which a file like this one should have the budget's size."""
    change = min(max(math.log(budget / len(near.data)) / _PRICE_SLOPE, -0.5), 0.5)
    return min(max(near.price * math.exp(change), LOWEST_PRICE), HIGHEST_PRICE)


def fitted_tables(tables: Tensor, transformed: Coded, weights: list[Tensor], bit: float) -> Tensor:
    """Steps near ``tables`` with the least weighted error plus rate, where a bit costs ``bit``."""
    fitted = []
    for table, planes in zip(tables, (slice(1), slice(1, None)), strict=False):
        values, worth = (
            torch.cat([plane.reshape(-1, 64) for plane in source[planes]])
            for source in (transformed.indices, weights)
        )
        # A stride would fall in step with the rows.
        some = torch.randperm(len(values), generator=torch.Generator().manual_seed(0))
        some = some[:_FITTED_BLOCKS]
        jumps = (values[some, 0] - values[some - 1, 0]).abs()
        size, worth = values[some].abs(), worth[some] / bit
        dropped, costs = worth * size.square(), []
        for change in _CHANGES:
            steps = (table.flatten() * change.exp()).clamp(1, MAX_BASELINE_STEP)
            index = (size / steps + 0.4).floor_().clamp_(min=1)
            kept = worth * (size - index * steps).square_() + _INDEX_BITS + 2 * index.log2()
            cost = torch.minimum(dropped, kept).mean(0)
            cost[0] = (worth[:, 0] * steps[0] ** 2 / 12 + (1 + jumps / steps[0]).log2()).mean()
            costs.append(cost + _CHANGE_BITS * change**2)
        best = _CHANGES @ (-torch.stack(costs) / _ALIKE_BITS).softmax(0)
        fitted.append(table * best.exp().reshape(table.shape))
    return torch.stack(fitted).clamp(1, MAX_BASELINE_STEP)
