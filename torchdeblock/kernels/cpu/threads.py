"""Running functions that release the GIL side by side."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

from torchdeblock.core.compat import torch_library

_TEAM_MEMBER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_parallel(jobs: Sequence[Callable[[], None]]) -> None:
    """Run each job on a thread of its own, and wait for all of them."""
    _reuse_freed_memory()
    if len(jobs) == 1:
        jobs[0]()
    elif start_team := _openmp():
        _on_torch_threads(start_team, jobs)
    else:
        futures = [_pool(os.getpid()).submit(job) for job in jobs]
        wait(futures)
        for future in futures:
            future.result()


def _on_torch_threads(start_team: Any, jobs: Sequence[Callable[[], None]]) -> None:
    """torch's own threads spin for milliseconds after each op, and would starve any others."""
    waiting = iter(jobs)
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for job in waiting:
                job()
        except BaseException as error:  # It cannot pass through OpenMP's C code.
            errors.append(error)

    start_team(_TEAM_MEMBER(work), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]


@cache
def _reuse_freed_memory() -> None:
    """Fresh pages can take as long as a kernel. glibc keeps more after freeing a large block."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


@cache
def _openmp() -> Any:
    """The function that starts a parallel region in the OpenMP library that torch has loaded."""
    if sys.platform != "linux" or (library := torch_library()) is None:
        return None
    return getattr(ctypes.CDLL(library), "GOMP_parallel", None)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchdeblock")
