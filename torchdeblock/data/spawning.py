"""Handing a ``torch.Generator`` to a spawned process, such as a worker on macOS or Windows.

torch sends its state as a temporary tensor in shared memory, which is gone when the process starts.
"""

import weakref
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch


class _AsBytes:
    """Arrives as a copy of the generator."""

    def __init__(self, generator: torch.Generator) -> None:
        self.generator = generator

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.generator.device, self.generator.get_state().numpy().tobytes())


# Layers that have one generator must still have one afterwards, or they would draw alike.
_UNDER_WAY: weakref.WeakValueDictionary[int, _AsBytes] = weakref.WeakValueDictionary()


def sendable(generator: torch.Generator | None) -> object:
    """What stands for a generator in ``__getstate__``."""
    if generator is None or get_spawning_popen() is None:
        return generator
    return _UNDER_WAY.setdefault(id(generator), _AsBytes(generator))


def _restored(device: torch.device, state: bytes) -> torch.Generator:
    generator = torch.Generator(device)
    generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
    return generator
