"""Tuning from damaged pictures alone: finding out what damaged them, and saying so."""

import logging

import numpy as np

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.halved import Coding, Halved, by_coarseness, coding_of
from torchdeblock.data.originals import Images
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.noisy import noisy_task
from torchdeblock.tuning.pictures import images_for, picture_task
from torchdeblock.tuning.task import Subject, Task
from torchdeblock.tuning.validation import Estimate

# How many of the pictures are examined, and how many of their values may be in memory at once.
_MOST_PICTURES, _MOST_VALUES = 48, 1 << 27

logger = logging.getLogger(__name__)


def task_without_originals(subject: Subject, criterion: Criterion) -> Task:
    """JPEG pictures go by their halved copies. All others, and any with ``--noise``, by SURE."""
    config = subject.config
    if config.quality or config.given("damage") or config.codec:
        raise UsageError(
            "--damaged with no --data has no originals to damage; drop --quality, --damage and "
            "--codec, or give clean pictures as --data"
        )
    images = images_for(subject, config.given("damaged"), "ignore")
    seen = _examined(images)
    codings = [] if config.noise else _codings(images, seen)
    if codings:
        halved = Halved(config.given("damaged"), channels=images.channels, form=images.form)
        halved.failed |= images.failed
        task = picture_task(subject, criterion, by_coarseness(codings), halved)
        method = "halved copies of the JPEG pictures, coded with the pictures' own tables"
        task.validator.estimate = Estimate(method, reference="halved copy")
        other = "; to remove noise instead, give --noise"
    else:
        task, other = noisy_task(subject, criterion, images, seen), ""
    assert task.validator.estimate
    logger.warning("note: no originals, so tuning by %s%s", task.validator.estimate.method, other)
    for doubt in task.validator.estimate.doubts:
        logger.warning("note: %s", doubt)
    return task


def _examined(images: Images) -> list[int]:
    """Some of the readable images, from all over the collection."""
    seen: list[int] = []
    values = 0
    for number in np.random.default_rng(0).permutation(len(images)).tolist():
        if (pixels := images.get(number)) is not None:
            seen.append(number)
            values += pixels.numel()
        if len(seen) == _MOST_PICTURES or values > _MOST_VALUES:
            break
    if not seen:
        raise UsageError("none of the images can be read; give PNG, TIFF or JPEG files")
    return sorted(seen)


def _codings(images: Images, seen: list[int]) -> list[Coding]:
    """Those of the pictures that were JPEGs. A fine JPEG may leave no trace, so half will do."""
    found = {}
    for number in seen:
        try:
            if coding := coding_of(images, number):
                found[number] = coding
        except InputError as error:
            logger.warning("note: the tables of %s are unknown: %s", images.name(number), error)
    if 0 < len(found) < len(seen):
        count = f"{len(found)} of the {len(seen)} pictures examined were saved as JPEG"
        if 2 * len(found) < len(seen):
            raise UsageError(
                f"only {count}, such as {images.name(min(found))}; tune those and the others "
                "separately, or give --noise to treat all as noisy"
            )
        logger.warning("note: %s; the others are treated as if they had been", count)
    return list(found.values())
