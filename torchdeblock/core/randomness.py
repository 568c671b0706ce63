"""Seeding a run without touching the caller's random numbers.

torch's global generators belong to all threads, so even saving and restoring them would make
another thread repeat its numbers. Our code therefore draws from the run's own generator. A user's
code, such as dropout, knows only the global ones: a run borrows those once such code takes part.
"""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_CPU = torch.device("cpu")
# Runs that borrow take turns, or each would restore a state that another had seeded.
_TURNS = threading.RLock()


@dataclass
class _Run:
    seed: int
    device: torch.device
    generator: torch.Generator
    until_the_end: ExitStack


_run: ContextVar[_Run | None] = ContextVar("run", default=None)


@contextmanager
def seeded(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """A block whose random numbers, on the CPU and on ``device``, follow from ``seed``."""
    with ExitStack() as stack:
        run = _Run(seed, device, torch.Generator().manual_seed(seed), stack)
        stack.callback(_run.reset, _run.set(run))
        yield


@contextmanager
def unmoved() -> Iterator[None]:
    """A block after which random numbers go on as if it had not been."""
    if (run := _run.get()) is None:
        with seeded(0):
            yield
        return
    state = run.generator.get_state()
    try:
        yield
    finally:
        run.generator.set_state(state)


@contextmanager
def rewound(device: torch.device) -> Iterator[None]:
    """A block after which a user's code, such as dropout, draws the same numbers again."""
    run = _run.get()
    with ExitStack() as stack:
        if run is None or run.generator is torch.default_generator:
            _restore_at_the_end(stack, device)
        yield


@contextmanager
def globally_seeded(seed: int) -> Iterator[None]:
    """For one call of a user's code: the global generators of Python, NumPy and torch's CPU."""
    seed = int(seed)  # Python's generator takes no NumPy integer.
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        yield


def normal(*shape: int) -> torch.Tensor:
    """``torch.randn``, from the run's generator if there is a run."""
    if (run := _run.get()) is None:
        return torch.randn(shape)
    return torch.randn(shape, generator=run.generator, device=_CPU).to(torch.get_default_device())


def borrow_global_generators() -> None:
    """Seed them for a user's code. The end of the run gives them back as they were."""
    run = _run.get()
    if run is None or run.generator is torch.default_generator:
        return
    run.until_the_end.enter_context(_TURNS)
    _restore_at_the_end(run.until_the_end, run.device)
    run.generator = torch.default_generator.set_state(run.generator.get_state())
    if backend := _backend_with_generator(run.device):
        backend.manual_seed(run.seed)  # This seeds the current device, which is the run's.


def _restore_at_the_end(stack: ExitStack, device: torch.device) -> None:
    stack.callback(torch.set_rng_state, torch.get_rng_state())
    if backend := _backend_with_generator(device):
        stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)


def _backend_with_generator(device: torch.device) -> Any:
    backend = torch.get_device_module(device)
    return backend if device.type != "cpu" and hasattr(backend, "get_rng_state") else None
