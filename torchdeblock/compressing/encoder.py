"""Encoding one image into a file of a given size."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.dct import AC
from torchdeblock.codec.entropy import scan_of
from torchdeblock.codec.huffman import optimal_lengths
from torchdeblock.codec.jpeg import quantized, transform
from torchdeblock.codec.progressive import Band, shortest_script
from torchdeblock.codec.sampling import Ratio
from torchdeblock.codec.tables import MAX_BASELINE_STEP, ZIGZAG, mean_step, plane_table
from torchdeblock.codec.trellis import optimal_indices
from torchdeblock.compressing.importance import importance
from torchdeblock.compressing.search import Encoded, SizeSearch
from torchdeblock.core.errors import InputError
from torchdeblock.io.jpeg_metadata import metadata_segments
from torchdeblock.io.jpeg_writer import jpeg_bytes
from torchdeblock.io.metadata import Metadata

# The squared error that a bit is worth, in squared steps. Theory for fine steps gives ln(2)/6;
# these did best on training images.
PRICES = {"psnr": 0.1, "ms-ssim": 0.2, "ssimulacra2": 0.17}
LOWEST_PRICE, HIGHEST_PRICE = 1e-3, 1e4
#: About how the logarithm of the size changes with that of the steps.
SIZE_SLOPE = -0.7
# Equal steps must not all jump at one scale, so each is nudged by its place in the zigzag.
_NUDGE = torch.tensor(np.argsort(ZIGZAG) / 64 - 0.5, dtype=torch.float32).reshape(8, 8)
_BLOCKS_FOR_STATISTICS = 4096


class Encoder:
    """Encodes ``pixels (C, H, W)`` with multiples of ``tables (planes, 8, 8)``.

    Args:
        loss: a key of ``PRICES``, what the indices are chosen for.
        optimize: choose the indices for rate and distortion, instead of rounding.
        progressive: write progressive scans instead of a baseline one.
    """

    def __init__(
        self,
        pixels: Tensor,
        tables: Tensor,
        ratio: Ratio,
        *,
        loss: str = "psnr",
        optimize: bool = False,
        progressive: bool = False,
        metadata: Metadata = Metadata(),  # noqa: B008 (It is frozen.)
    ) -> None:
        #: The pixels on their own device, where they are scored. All coding is done on the CPU.
        self.reference = pixels
        self.pixels, self.loss, self.metadata = pixels.cpu(), loss, metadata
        self.transformed = transform(self.pixels, ratio)
        self.tables = tables.detach().cpu()[: len(pixels)]
        self.price = PRICES[loss] if optimize else 0.0
        self.progressive = progressive
        #: The coefficients that the trellis comes near to, and what an error in each weighs.
        self.aims, self.weights = self.transformed.indices, list[Tensor]()
        self._scripts: dict[int, list[Band]] = {}

    def coded_with(self, steps: Tensor, price: float) -> Coded:
        """The indices for these whole steps, at this price of a bit."""
        return self._optimized(steps, price) if price else quantized(self.transformed, steps)

    def with_steps(self, steps: Tensor, price: float) -> Encoded:
        coded = self.coded_with(steps, price)
        data = jpeg_bytes(coded, self.metadata, script=self._script(coded))
        return Encoded(coded, data, price=price)

    def steps_at(self, scale: float) -> Tensor:
        flat = bool((self.tables[0] == self.tables[0, 0, 0]).float().mean() > 0.25)
        return (self.tables * math.exp(scale) + _NUDGE * flat).round().clamp(1, MAX_BASELINE_STEP)

    def at_scale(self, scale: float, price: float) -> Encoded:
        return replace(self.with_steps(self.steps_at(scale), price), scale=scale)

    def scale_range(self) -> tuple[float, float]:
        """The scales at which all steps are 1, and at which all are 255."""
        coarsest = math.log((MAX_BASELINE_STEP + 1) / self.tables.min())
        return math.log(0.9 / self.tables.max()), coarsest

    def likely_scale(self, budget: int) -> float:
        bits_per_pixel = 8 * budget / self.pixels[0].numel()
        return math.log(14 / mean_step(self.tables[0]) / max(bits_per_pixel, 0.01) ** 1.2)

    def within(self, budget: int, tolerance: float = 0.005, guess: float | None = None) -> Encoded:
        """The best file of at most ``budget`` bytes, and within ``tolerance`` of it if one is."""
        finest, coarsest = self.scale_range()
        guess = self.likely_scale(budget) if guess is None else guess
        by_scale = SizeSearch(lambda scale: self.at_scale(scale, self.price), budget, tolerance)
        by_scale.run(finest, coarsest, guess, SIZE_SLOPE)
        if by_scale.done or by_scale.too_large is None:
            assert by_scale.best is not None
            return by_scale.best
        # Whole steps leave gaps between sizes, and stop at 255. Dropping coefficients fills both.
        scale, lowest = by_scale.too_large[0], math.log(max(self.price, LOWEST_PRICE))
        by_price = SizeSearch(lambda log: self.at_scale(scale, math.exp(log)), budget, tolerance)
        by_price.run(lowest, math.log(HIGHEST_PRICE), max(lowest + 0.2, -4), slope=-0.05)
        found = [search.best for search in (by_scale, by_price) if search.best]
        if found:
            return max(found, key=lambda encoded: len(encoded.data))
        smallest = self.smallest()
        if (size := len(smallest.data)) <= budget:
            return smallest
        cure = ", or give --no-metadata" if any(metadata_segments(self.metadata)) else ""
        raise InputError(
            f"cannot fit in {budget} bytes; the smallest size is {size} bytes "
            f"({8 * size / self.pixels[0].numel():.4f} bits per pixel): allow that{cure}"
        )

    def smallest(self) -> Encoded:
        """The file with nothing but each block's mean, at the coarsest step."""
        coded = quantized(self.transformed, torch.full_like(self.tables, MAX_BASELINE_STEP))
        coded = replace(coded, indices=tuple(i * (1 - AC.like(i)) for i in coded.indices))
        script = shortest_script(coded) if self.progressive else []
        data = jpeg_bytes(coded, self.metadata, script=script)
        return Encoded(coded, data, self.scale_range()[1], HIGHEST_PRICE)

    def price_unit(self, steps: Tensor) -> float:
        """The weighted error of a step, in the luma coefficients that are coded at these steps."""
        self.weights = self.weights or importance(self.pixels, self.transformed, self.loss)
        luma = self.transformed.indices[0]
        weights = self._some_rows(self.weights[0].expand_as(luma))
        coded = (self._some_rows(luma).abs() >= steps[0] / 2).float()
        if not coded.any():
            coded += 1
        return math.exp(((weights * steps[0] ** 2).log() * coded).sum() / coded.sum())

    def _some_rows(self, blocks: Tensor) -> Tensor:
        return blocks[:: 1 + self.pixels[0].numel() // (64 * _BLOCKS_FOR_STATISTICS)]

    def _script(self, coded: Coded) -> list[Band]:
        """The search for scans is slow, so files with about as many indices share its result."""
        if not self.progressive:
            return []
        count = sum(int(indices.count_nonzero()) for indices in coded.indices)
        for other, script in self._scripts.items():
            if 0.75 * other <= count <= other / 0.75:
                return script
        return self._scripts.setdefault(count, shortest_script(coded))

    def _optimized(self, steps: Tensor, price: float) -> Coded:
        planes, bit = range(len(self.aims)), price * self.price_unit(steps)
        tables = tuple(plane_table(steps, plane, ()) for plane in planes)
        scaled = [aim / table for aim, table in zip(self.aims, tables, strict=True)]
        # A dead zone gives about the statistics that the trellis will, and so its code lengths.
        rough = [(v + 0.38 * v.sign()).trunc().short() for v in map(self._some_rows, scaled)]
        lengths = [_code_lengths(group) for group in (rough[:1], rough[1:]) if group]
        worth = (self.weights[n] * (tables[n] ** 2 / bit) for n in planes)
        indices = [
            optimal_indices(scaled[n].numpy(), w.numpy(), lengths[n > 0])
            for n, w in enumerate(worth)
        ]
        coded = replace(self.transformed, tables=tables)
        return replace(coded, indices=tuple(map(torch.from_numpy, indices)))


def _code_lengths(planes: list[Tensor]) -> np.ndarray:
    """The AC Huffman table that these planes of indices would share."""
    counts = scan_of([torch.cat(planes).numpy()], [(1, 1)], [False]).counts()
    return optimal_lengths(counts[1])
