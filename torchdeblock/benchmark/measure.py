"""Timing, peak memory, and the rows that report them."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor, nn

from torchdeblock.core.tensors import PEAK
from torchdeblock.data.originals import sample_photo
from torchdeblock.io.images import read_pixels

Work = Callable[[], object]

ROOT = Path(__file__).parents[2]
_ROUNDS = range(3, 25)
_SECONDS = 0.7


@dataclass(frozen=True)
class Row:
    """One ratio and its target. ``ours`` and ``theirs`` are in ``unit``.

    The ratio is theirs over ours for a target of ``at_least``, and ours over theirs otherwise.
    A ``detail`` guards against a regression, and is on the speed page only if it misses its target.
    """

    what: str
    ours: float
    peer: str
    theirs: float
    unit: str = "ms"
    at_least: float | None = None
    at_most: float | None = None
    detail: bool = False

    def cells(self) -> list[str]:
        ratio = self.theirs / self.ours if self.at_least else self.ours / self.theirs
        if self.at_least:
            reading, target, met = "better", f"≥ {self.at_least:g}", ratio >= self.at_least
        else:
            reading, target = "the cost", f"≤ {self.at_most:g}" if self.at_most else ""
            met = ratio <= (self.at_most or 0)
        amounts = [
            f"{amount:.{int(amount < 100)}f} {self.unit}" for amount in (self.ours, self.theirs)
        ]
        verdict = ("yes" if met else "NO") if target else ""
        return [
            self.what,
            amounts[0],
            self.peer,
            amounts[1],
            f"{ratio:.2f}× {reading}",
            target,
            verdict,
        ]


def budgeted(what: str, ours: float, most: float, unit: str) -> Row:
    """A row for what has no peer."""
    return Row(what, ours, "budget", most, unit, at_most=1)


HEADER = ["measure", "ours", "against", "theirs", "ratio", "target", "met"]


def milliseconds(*works: Work) -> list[float]:
    """The median time of each, warm. They take turns, so that a busy moment costs all alike."""
    times: list[list[float]] = [[] for _ in works]
    began = time.perf_counter()
    for number in range(_ROUNDS.stop):
        for work, taken in zip(works, times, strict=True):
            # A turn's first call refills the caches, and outlasts the other's spinning threads.
            for _ in range(1 if taken and taken[-1] > 0.1 else 2):
                start = time.perf_counter()
                work()
                elapsed = time.perf_counter() - start
                if elapsed > 1:
                    break
            taken.append(elapsed)
        if number == 0:
            began = time.perf_counter()
        if number + 1 >= _ROUNDS.start and time.perf_counter() - began > _SECONDS * len(works):
            break
    return [1000 * statistics.median(taken) for taken in times]


def peak_megabytes(work: Work) -> float:
    """The most memory that tensors made by ``work`` hold at one time."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events), default=0) / 1e6


def python(folder: str | Path, *arguments: str | Path, **variables: str) -> str:
    """What a new interpreter prints. Like an installed program, it keeps its bytecode."""
    threads = str(torch.get_num_threads())
    own = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads, "PYTHONDONTWRITEBYTECODE": ""}
    environment = os.environ | own | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
    if done.returncode:
        raise RuntimeError(f"a benchmark's process failed:\n{done.stderr}")
    return done.stdout


def forward(layer: Callable[..., object], *inputs: object) -> Work:
    return torch.no_grad()(lambda: layer(*inputs))


def forward_and_backward(layer: Callable[..., Tensor], *inputs: Tensor) -> Work:
    """Gradients for the inputs and for the layer's parameters."""
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    wanted = [*leaves, *(layer.parameters() if isinstance(layer, nn.Module) else ())]
    return lambda: torch.autograd.grad(layer(*leaves).mean(), wanted, allow_unused=True)


def photo(height: int, width: int, *, colour: bool = False) -> Tensor:
    """A sample photo, repeated to ``(1, C, height, width)``."""
    pixels = read_pixels(sample_photo("astronaut" if colour else "camera"))
    tiled = pixels.tile(height // pixels.shape[-2] + 1, width // pixels.shape[-1] + 1)
    return tiled[None, :, :height, :width] / PEAK
