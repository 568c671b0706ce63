"""Starting a run, and making room in its folder without losing what was there."""

import itertools
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor, nn

from torchdeblock.core import randomness
from torchdeblock.core.errors import UsageError
from torchdeblock.jobs import ranks
from torchdeblock.jobs.files import check_writable
from torchdeblock.jobs.run_options import RunOptions

logger = logging.getLogger(__name__)

_LOCK = ".running"
# The modules that are known to draw no random numbers in a call.
_PLAIN_MODULES = ("torchdeblock.filters.", "torchdeblock.layer.", "torch.nn.modules.container")


@contextmanager
def running(options: RunOptions, seed: int, distributed: bool | None) -> Iterator[None]:
    """A run that has its logdir to itself, and leaves the caller's process as it was."""
    if options.logdir:
        check_writable(options.logdir)
    left_out = ranks.in_callers_job() and not distributed
    with ranks.joined(distributed), _holding(options.logdir, left_out):
        device = ranks.choose_device(options.device)
        with _current(device), randomness.seeded(seed, device):
            if _has_users_code(options.objects):
                randomness.borrow_global_generators()
            yield


def _current(device: torch.device) -> AbstractContextManager[Any]:
    """A block in which a user's code finds ``device`` as the current GPU."""
    if device.type == "cpu" or device.index in (None, torch.accelerator.current_device_index()):
        return nullcontext()
    return torch.accelerator.device_index(device.index)


def _has_users_code(given: object) -> bool:
    """A class does not count here: ``construct`` sees to it, as to one that is given by name."""
    if isinstance(given, Mapping | list | tuple):
        return any(map(_has_users_code, given.values() if isinstance(given, Mapping) else given))
    if isinstance(given, nn.Module):
        return not all(type(part).__module__.startswith(_PLAIN_MODULES) for part in given.modules())
    return not isinstance(given, Tensor | np.ndarray | str | Path | type)


@contextmanager
def _holding(folder: Path | None, ranks_left_out: bool) -> Iterator[None]:
    """Refuse a folder that another run is writing in. The system frees it if that one is killed."""
    with ExitStack() as stack:
        taken = folder is not None and ranks.is_first() and not _take(folder, stack)
        if ranks.any_rank(taken):
            cure = "wait for it, or choose another --logdir"
            if ranks_left_out:
                cure += "; if all ranks make this call, give distributed=True"
            raise UsageError(f"another run is writing in {folder}; {cure}")
        yield


def _take(folder: Path, until_the_end: ExitStack) -> bool:
    """Lock a folder. Afterwards it is as it would be without the lock, or not there."""
    for path in reversed([folder, *folder.parents]):
        if not path.exists():
            until_the_end.callback(_remove, path.rmdir)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        until_the_end.enter_context(FileLock(folder / _LOCK, timeout=0))
    except Timeout:
        return False
    except (NotImplementedError, OSError):
        logger.warning("note: %s cannot be locked; start no other run in it", folder)
    until_the_end.callback(_remove, (folder / _LOCK).unlink)
    return True


def _remove(how: Callable[[], None]) -> None:
    with suppress(OSError):  # It is not empty, or on Windows still open.
        how()


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move the files and folders with these names into ``folder/earlier/N``."""
    found = [folder / name for name in names if (folder / name).exists()]
    if not found:
        return
    places = (folder / "earlier" / str(number) for number in itertools.count(1))
    place = next(place for place in places if not place.exists())
    place.mkdir(parents=True)
    for path in found:
        try:
            path.rename(place / path.name)
        except PermissionError:  # On Windows, it or a file in it is open in a program.
            _move_what_is_free(path, place / path.name)
    logger.warning("moved the earlier run to %s", place)


def _move_what_is_free(path: Path, target: Path) -> None:
    """A file that cannot be moved stays, and is copied if it can be read."""
    if path.is_dir():
        target.mkdir()
        for part in list(path.iterdir()):
            _move_what_is_free(part, target / part.name)
        return
    with suppress(PermissionError):
        shutil.move(path, target)
