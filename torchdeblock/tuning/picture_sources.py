"""Sources of damaged pictures. A batch is a list of samples, one for each size and layout."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdeblock.codec import JPEG, Coded
from torchdeblock.codec.tables import MAX_BASELINE_STEP, mean_step
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.errors import InputError
from torchdeblock.data.damage import DamageCondition, Synthetic
from torchdeblock.data.edits import Region
from torchdeblock.data.sample import Sample, batched
from torchdeblock.tuning.crops import Crops
from torchdeblock.tuning.pool import Pool

# How many patches an iteration draws from, and how often a pixel of one is seen on average.
_POOL, _USES = 300, 2.5
# Keeps the patches' random numbers apart from the iterations'.
_STREAM = 1 << 31


class _Uncoded(NamedTuple):
    """Crops whose last JPEG is left to the device, which codes them all at once."""

    references: Tensor
    pixels: Tensor
    tables: Tensor
    subsampling: str

    def to(self, device: torch.device) -> Sample:
        jpeg = JPEG(None, self.subsampling, tables=self.tables.to(device))
        return Sample(self.references.to(device), jpeg.encode(self.pixels.to(device)))


@dataclass
class DamagedCrops:
    """Each crop is damaged by itself. The crops go round the damages, so that they cover them."""

    crops: Crops
    damages: Sequence[DamageCondition]

    def __call__(self, iteration: int, own: Sequence[int]) -> list[Sample | _Uncoded]:
        config, shared = self.crops.config, self.crops.generator(iteration)
        first, subsampling = int(shared.integers(1 << 30)), str(shared.choice(config.subsampling))
        turns = [self.damages[(first + n) % len(self.damages)] for n in range(config.batch)]
        made = any(isinstance(damage, Synthetic) for damage in turns)
        originals = self.crops.squares(shared) if made else None
        ready: list[Sample] = []
        to_code: dict[object, list[tuple[Tensor, Tensor, Tensor]]] = {}
        for number in own:
            damage, rng = turns[number], np.random.default_rng([config.seed, iteration, number + 1])
            if originals is None or not isinstance(damage, Synthetic):
                ready.append(damaged_part(self.crops, damage, *self.crops.place(rng)))
                continue
            reference, source, tables = damage.spoil(originals[number], rng)
            if tables is None or isinstance(source, Coded):
                ready.append(Sample(reference, source))
                continue
            if rng.random() < config.other_tables:
                tables = _varied(tables, rng)
            tables = tables if source.ndim == 3 else tables[None]  # One for all slices.
            to_code.setdefault((source.shape, source.dtype), []).append((reference, source, tables))
        stacks = (map(torch.stack, zip(*same, strict=True)) for same in to_code.values())
        return [*batched(ready), *(_Uncoded._make([*parts, subsampling]) for parts in stacks)]


class PatchCrops:
    """Damage is done once to a large patch, which then gives crops to many iterations.

    The crops are pixels, and have one size whatever the damage did to the patch's. Those of an
    iteration are all gray or all in colour.
    """

    has_pool = True

    def __init__(self, crops: Crops, damages: Sequence[Synthetic], side: int) -> None:
        self.crops, self.damages, self.side = crops, damages, side
        self._pools = [Pool(partial(self._patch, colour), _POOL) for colour in (False, True)]

    def __call__(self, iteration: int, own: Sequence[int]) -> list[Sample]:
        config, rng = self.crops.config, self.crops.generator(iteration)
        colour = self.crops.in_colour(rng)
        fraction = 1 if config.colour is None else config.colour if colour else 1 - config.colour
        start = iteration * fraction * config.batch / (_USES * (self.side / config.crop) ** 2)
        crops = []
        for patch in [self._pools[colour].draw(start, rng) for _ in range(config.batch)]:
            spare = (max(side - config.crop, 0) for side in patch.reference.shape[-2:])
            top, left = (int(rng.integers(room // MACROBLOCK + 1)) * MACROBLOCK for room in spare)
            crops.append(patch.cut(Region(top, left, config.crop, config.crop)))
        return batched([crops[number] for number in own])

    def _patch(self, colour: bool, number: int) -> Sample:
        config = self.crops.config
        rng = np.random.default_rng([config.seed, number, _STREAM + colour])
        damage = copy.copy(self.damages[number % len(self.damages)])
        damage.subsampling = str(rng.choice(config.subsampling))
        reference, source, tables = damage.spoil(self.crops.square(self.side, colour, rng), rng)
        pixels = Sample(reference, source).plain
        if tables is not None:
            pixels = JPEG(None, str(rng.choice(config.subsampling)), tables=tables)(pixels)
        return Sample(reference, pixels)


def damaged_part(crops: Crops, damage: DamageCondition, number: int, region: Region) -> Sample:
    """A part of one of the images under a damage. An error names the image."""
    try:
        return damage.sample(crops.images, number, region, crops.config.seed)
    except InputError as error:
        raise InputError(f"{crops.images.name(number)}: {error}") from None


def _varied(tables: Tensor, rng: Generator) -> Tensor:
    """Tables of about the same coarseness, but flatter or steeper, uneven or transposed."""
    centre = mean_step(tables).log()[:, None, None]
    slope = 0.0 if rng.random() < 0.2 else rng.uniform(0.3, 1.3)
    noise = rng.normal(0, rng.choice([0, 0.1, 0.3]), tables.shape) + rng.normal(0, 0.3, (2, 1, 1))
    steps = (centre + slope * (tables.log() - centre) + torch.from_numpy(noise).float()).exp()
    steps = steps.mT if rng.random() < 0.3 else steps
    return steps.round().clamp(1, MAX_BASELINE_STEP)
