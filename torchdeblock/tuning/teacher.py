"""Aiming at another network's output, which is a steadier target than the originals."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from torchdeblock.core.tensors import fast_autocast
from torchdeblock.data.sample import Sample

# The teacher's blend weight in the target. The originals' keeps its faults from being copied.
_TAUGHT = 0.85
# A teacher costs more than an iteration, so each of its batches serves so many, this many apart.
_REPEATS, _APART = 4, 25

#: Gives the source's batches that have these numbers.
Load = Callable[[Sequence[int]], Generator[Any, None, None]]


@dataclass
class Teacher:
    """Gives samples their targets. It works on the device, after the source has made them."""

    model: nn.Module
    device: torch.device
    bfloat16: bool

    def batches(self, load: Load, iterations: Sequence[int]) -> Generator[list[Sample], None, None]:
        """A batch is loaded for the first iteration that uses it, and kept until the last."""
        numbers = [n // _REPEATS + n % _REPEATS * _APART for n in iterations]
        uses, kept = Counter(numbers), {}
        with closing(load(list(uses))) as fresh:
            for number in numbers:
                if number not in kept:
                    kept[number] = [self._taught(sample) for sample in next(fresh)]
                uses[number] -= 1
                yield kept[number] if uses[number] else kept.pop(number)

    @torch.no_grad()
    def _taught(self, sample: Any) -> Sample:
        sample = sample.to(self.device).in_floats()
        with fast_autocast(self.device, self.bfloat16):
            target = sample.reference.lerp(sample.filtered(self.model), _TAUGHT)
        return replace(sample, target=target)
