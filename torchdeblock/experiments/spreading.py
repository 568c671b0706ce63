"""Working through an experiment's files on all ranks, past those that fail."""

import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torchdeblock.core.errors import InputError
from torchdeblock.data.originals import Images
from torchdeblock.jobs import ranks
from torchdeblock.jobs.console import progress

Result = TypeVar("Result")

logger = logging.getLogger(__name__)


def spread(
    work: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], images: Images, kind: Any
) -> list[Result]:
    """The results of type ``kind`` of the jobs that succeed. Each starts with an image's number."""

    def attempt(job: tuple[Any, ...]) -> Result | str:
        try:
            return work(*job)
        except InputError as error:
            return str(error)

    own = progress(ranks.share(jobs), desc="evaluating", unit="file")
    found = ranks.gather([*map(attempt, own)], kind | str)
    for (number, *_), result in zip(jobs, found, strict=True):
        if isinstance(result, str):
            logger.warning("%s: error: %s", images.name(number), result)
    return [result for result in found if not isinstance(result, str)]
