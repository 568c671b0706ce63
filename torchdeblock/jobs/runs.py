"""Starting a run, and making room in its folder without losing what was there."""

import itertools
import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

from torchdeblock.jobs import ranks
from torchdeblock.jobs.files import check_writable

logger = logging.getLogger(__name__)


@contextmanager
def running(logdir: Path | None, seed: int) -> Iterator[None]:
    """A run on all ranks, which neither moves the caller's random numbers nor depends on them."""
    if logdir:
        check_writable(logdir)
    with ranks.joined(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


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
