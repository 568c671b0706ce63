"""Aiming at another network's output, which is a steadier target than the originals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch

from torchdeblock.core.tensors import fast_autocast
from torchdeblock.data.sample import Sample
from torchdeblock.tuning.task import Source, Subject, on_device

# The teacher's blend weight in the target. The originals' keeps its faults from being copied.
_TAUGHT = 0.85
# A teacher costs more than an iteration, so each of its batches serves so many, this many apart.
_REPEATS, _APART = 4, 25


def taught(source: Source, subject: Subject, preset: str) -> Source:
    """The samples of ``source`` with targets. Unlike other sources, this works on the device."""
    teacher, device = subject.create(preset, {}).eval(), subject.device

    @lru_cache(2 * _REPEATS * _APART)
    def lesson(number: int, own: tuple[int, ...]) -> list[Sample]:
        samples = [sample.in_floats() for sample in on_device(source(number, own), device)]
        with torch.no_grad(), fast_autocast(device, subject.config.bfloat16):
            targets = [s.reference.lerp(s.filtered(teacher), _TAUGHT) for s in samples]
        return [replace(s, target=target) for s, target in zip(samples, targets, strict=True)]

    def batch(iteration: int, own: Sequence[int]) -> list[Sample]:
        first, repeat = divmod(iteration, _REPEATS)
        return lesson(first + repeat * _APART, tuple(own))

    return batch
