"""``torchdeblock restore``."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from torchdeblock.cli.flags import BatchFlags, parse_flags
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.restoring.config import RestoreOptions

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RestoreFlags(RestoreOptions, BatchFlags):
    """Remove compression artifacts from photos and video."""


def parse(arguments: Sequence[str]) -> RestoreFlags:
    return parse_flags(RestoreFlags, "restore", arguments)


def run(flags: RestoreFlags) -> int:
    from torchdeblock.jobs import batch, ranks
    from torchdeblock.restoring.idle_flags import idle_flags
    from torchdeblock.restoring.restorer import Restorer

    with ranks.joined():
        restorer = Restorer(flags)
        suffixes = IMAGE_SUFFIXES | VIDEO_SUFFIXES
        jobs = batch.plan(flags.inputs, flags.output, suffixes, restorer.ending)
        if jobs[0].target == flags.output and jobs[0].source.suffix.lower() not in VIDEO_SUFFIXES:
            restorer.image_format(flags.output)
        if ranks.is_first():
            sources, named = [job.source for job in jobs], jobs[0].target == flags.output
            for note in idle_flags(flags, restorer.model, sources, named_output=named):
                logger.warning("note: %s", note)
        results = batch.run_jobs(jobs, restorer, overwrite=flags.overwrite, verb="restoring")
        if ranks.is_first():
            for job, result in zip(jobs, results, strict=True):
                if result.status in ("done", "unchanged"):
                    print(f"wrote {job.target}")
            print(batch.summary(results, "restored"))
    return batch.exit_status(results)
