"""A training step's cost on a GPU: its operations, its time to compile, and its time on one."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import nn

from torchdeblock.benchmark.measure import (
    Row,
    Work,
    budgeted,
    forward_and_backward,
    milliseconds,
    photo,
    python,
)
from torchdeblock.codec import JPEG
from torchdeblock.core.compat import DispatchMode
from torchdeblock.kernels import gpu
from torchdeblock.presets.store import create

SHAPE = (2, 3, 64, 64)
MOST_WITH_KERNELS = 600
#: A step's operations when it took one tap, grid or plane at a time.
ONE_AT_A_TIME = {"bilateral": 11_852, "wiener": 18_226, "fuzzy": 14_939, "diffusion": 10_806}
_COMPILE_BUDGET = 25
_FREE = ("detach", "_unsafe_view", "empty", "new_empty", "empty_like")

logger = logging.getLogger(__name__)

_MODEL = 'torch.nn.Sequential(td.JPEG(10), td.create("bilateral", quality=10))'
_COMPILING = """
import time, torch, torchdeblock as td
from torchdeblock.core.compat import graphs_compiled
model = torch.compile({model}, dynamic={dynamic})
start = time.perf_counter()
for size in {sizes}:
    model(torch.rand(2, 3, *size, requires_grad=True)).mean().backward()
print(time.perf_counter() - start, graphs_compiled())
"""


class _Counter(DispatchMode or object):  # type: ignore[misc]
    """Counts what would launch, also inside our ops. Views and allocations launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        if op.namespace == "torchdeblock":
            with self:
                return gpu.kernel_of(name)(*args)
        self.count += not (op.is_view or name in _FREE)
        return op(*args, **(kwargs or {}))


def rehearsed(work: Work, with_kernels: bool) -> tuple[int, list[Any]]:
    """For work on the meta device: how many torch operations a GPU would run, and which kernels."""
    rehearsing: AbstractContextManager[list[Any]] = nullcontext([])
    if with_kernels:
        from torchdeblock.kernels.gpu.runtime import rehearsal

        rehearsing = rehearsal()
    switch = mock.patch.dict(os.environ, TORCHDEBLOCK_KERNELS="triton" if with_kernels else "0")
    with switch, rehearsing as launches, _Counter() as counter:
        work()
    return counter.count, launches


def step_operations(layer: nn.Module, with_kernels: bool) -> int:
    """The launches of one forward and backward pass, once constants are on the device."""
    work = forward_and_backward(layer.to("meta"), torch.empty(SHAPE, device="meta"))
    rehearsed(work, with_kernels)
    count, launches = rehearsed(work, with_kernels)
    return count + len(launches)


def operations() -> Iterator[Row]:
    if DispatchMode is None:
        logger.warning("this torch cannot count operations, so their rows are left out")
        return
    for name, before in ONE_AT_A_TIME.items():
        what = f"{name}, a colour step on a GPU"
        plain = step_operations(create(name, quality=10), with_kernels=False)
        yield Row(f"{what} without Triton", plain, "one tap at a time", before, "ops", at_least=5)
        if gpu.installed():
            fused = step_operations(create(name, quality=10), with_kernels=True)
            yield budgeted(what, fused, MOST_WITH_KERNELS, "ops")


def on_device(device: torch.device, shape: tuple[int, int, int] = (8, 256, 256)) -> Iterator[Row]:
    """A training step of each layer with kernels, against the same in plain torch."""
    images, height, width = shape
    x = photo(height, width, colour=True).repeat(images, 1, 1, 1).to(device)
    layers = {"JPEG": JPEG(10)} | {name: create(name, quality=10) for name in ONE_AT_A_TIME}
    for name, layer in layers.items():
        step = forward_and_backward(layer.to(device), x if name == "JPEG" else layers["JPEG"](x))
        ours, plain = milliseconds(*(partial(_finished, step, device, on) for on in ("1", "0")))
        what = f"{name}, {images}×3×{height}×{width} on {device.type}, forward + backward"
        yield Row(what, ours, "plain torch", plain)


def _finished(work: Work, device: torch.device, kernels: str) -> None:
    with mock.patch.dict(os.environ, TORCHDEBLOCK_KERNELS=kernels):
        work()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def compiling() -> Iterator[Row]:
    what = "torch.compile of JPEG and bilateral"
    # The first run also makes torch's precompiled header, which is kept outside its cache.
    least, _ = min(_compiled("torch.nn.Tanh()", False, [(96, 96)]) for _ in range(2))
    seconds, _ = _compiled(_MODEL, False, [(96, 96)])
    yield budgeted(f"{what}, cold", seconds, _COMPILE_BUDGET, "s")
    yield Row(f"{what}, cold", seconds, "nn.Tanh", least, "s")
    sizes = [(96, 96), (64, 80), (67, 93), (120, 41), (33, 33), (256, 200)]
    _, graphs = _compiled(_MODEL, True, sizes)
    yield budgeted(f"{what}, dynamic, {len(sizes)} sizes", graphs, 2, "graphs")


def _compiled(model: str, dynamic: bool, sizes: list[tuple[int, int]]) -> tuple[float, float]:
    """The seconds and the graphs that a new process with an empty cache takes."""
    code = _COMPILING.format(model=model, dynamic=dynamic, sizes=sizes)
    with tempfile.TemporaryDirectory() as folder:
        printed = python(folder, "-c", code, TORCHINDUCTOR_CACHE_DIR=folder)
    seconds, graphs = map(float, printed.split()[-2:])
    return seconds, graphs
