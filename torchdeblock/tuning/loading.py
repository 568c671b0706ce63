"""Preparing batches ahead in other processes, so that a GPU need not wait for them."""

import logging
import multiprocessing
import os
import shutil
import signal
import sys
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from pathlib import Path
from pickle import PicklingError
from typing import Any, NamedTuple

import torch
from torch.utils.data import DataLoader, Dataset

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.jobs import ranks
from torchdeblock.tuning.task import Files, Source, Task

# Elsewhere a worker starts as a new interpreter, which runs the caller's script again.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_MOST_WORKERS = 4
# Batches travel through shared memory, of which a container may have only 64 MB.
_SHARED_MEMORY, _LEAST_SHARED_BYTES = Path("/dev/shm"), 1 << 30
# What Python passes for these runs in the workers, and may keep state or use the GPU.
_READ_BY_SOURCES = {"data", "damage", "damaged"}

logger = logging.getLogger("torchdeblock")


def batches(task: Task, iterations: Sequence[int]) -> Generator[Any, None, None]:
    """This rank's part of each iteration's batch, on the CPU. Closing it ends the workers."""
    config = task.subject.config
    workers = default_workers(task) if config.workers is None else config.workers
    own = ranks.share(range(config.batch))

    def load(numbers: Sequence[int]) -> Generator[Any, None, None]:
        if workers and numbers:
            return _ahead(_Preparer(task.source, task.files, own), numbers, workers)
        return (task.source(number, own) for number in numbers)

    return task.teacher.batches(load, iterations) if task.teacher else load(iterations)


def default_workers(task: Task) -> int:
    """Workers start unasked only where they have something to gain and nothing can go wrong."""
    if (
        task.subject.device.type == "cpu"
        or _START_METHOD != "fork"
        or multiprocessing.current_process().daemon
        or _READ_BY_SOURCES & task.subject.config.objects.keys()
        or not _SHARED_MEMORY.is_dir()
        or shutil.disk_usage(_SHARED_MEMORY).free < _LEAST_SHARED_BYTES
    ):
        return 0
    spare = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1
    # Each worker would make the same pool, which is most of such a source's work.
    return max(0, min(spare, 1 if getattr(task.source, "has_pool", False) else _MOST_WORKERS))


class _Prepared(NamedTuple):
    """A batch or the error in its place, and what the worker logged and found on the way."""

    batch: Any
    error: UsageError | InputError | None
    lines: list[tuple[int, str]]
    news: Any


@dataclass
class _Preparer(Dataset[_Prepared]):
    source: Source
    files: Files
    own: Sequence[int]

    def __getitem__(self, iteration: int) -> _Prepared:
        kept = BufferingHandler(sys.maxsize)
        logger.handlers, logger.propagate = [kept], False
        try:
            batch, error = self.source(iteration, self.own), None
        except (UsageError, InputError) as raised:  # torch would put a traceback in its message.
            batch, error = None, raised
        lines = [(record.levelno, record.getMessage()) for record in kept.buffer]
        return _Prepared(batch, error, lines, self.files.news())


def _ahead(preparer: _Preparer, numbers: Sequence[int], workers: int) -> Generator[Any, None, None]:
    """What a worker noticed counts once its batch is used, as it would with no workers."""
    loader = DataLoader(
        preparer,
        batch_size=None,
        sampler=numbers,
        num_workers=workers,
        collate_fn=_unchanged,
        worker_init_fn=_ignore_interruptions,
        multiprocessing_context=_START_METHOD,
        generator=torch.Generator(),  # Or it would draw from the caller's.
    )
    said: set[tuple[int, str]] = set()
    for prepared in _from_workers(loader):
        for line in prepared.lines:
            if line not in said:
                said.add(line)
                logger.log(line[0], "%s", line[1])
        preparer.files.learn(prepared.news)
        if prepared.error:
            raise prepared.error
        yield prepared.batch


def _from_workers(loader: DataLoader[_Prepared]) -> Generator[_Prepared, None, None]:
    try:
        yield from _started(loader)
    except (RuntimeError, BrokenPipeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("DataLoader worker"):
            raise
        cure = "it may have run out of memory"
        if _START_METHOD == "spawn":
            cure = 'a script must call td.tune under if __name__ == "__main__"'
        raise UsageError(
            f"a worker that prepares batches has ended: {cure}; or give --workers 0"
        ) from error


def _started(loader: DataLoader[_Prepared]) -> Iterator[_Prepared]:
    if multiprocessing.current_process().daemon:
        raise UsageError("a daemon process cannot start workers; give --workers 0")
    try:
        return iter(loader)
    except (PicklingError, AttributeError, TypeError) as error:
        raise UsageError(
            f"what was passed from Python cannot be sent to a worker ({error}); define its "
            "functions and classes at the top level of a module, or give --workers 0"
        ) from None


def _unchanged(prepared: Any) -> Any:
    return prepared


def _ignore_interruptions(_: int) -> None:
    """They reach the whole process group. The fit loop saves its state, and then ends workers."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
