"""``torchdeblock restore``."""

from functools import partial

from torchdeblock.cli.flags import BatchFlags, parse_flags
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.restoring.config import RestoreOptions


class RestoreFlags(BatchFlags, RestoreOptions):
    """Remove compression artifacts from photos and video."""


parse = partial(parse_flags, RestoreFlags)


def run(options: RestoreFlags) -> int:
    from torchdeblock.jobs import batch, ranks
    from torchdeblock.restoring.restorer import Restorer

    with ranks.joined():
        restorer = Restorer(options)
        suffixes = IMAGE_SUFFIXES | VIDEO_SUFFIXES
        jobs = batch.plan(options.inputs, options.output, suffixes, restorer.ending)
        named = jobs[0].target == options.output
        if named and jobs[0].source.suffix.lower() not in VIDEO_SUFFIXES:
            restorer.image_format(options.output)
        if ranks.is_first():
            restorer.note_idle([job.source for job in jobs], named_output=named)
        results = batch.run_jobs(jobs, restorer, overwrite=options.overwrite, verb="restoring")
        if ranks.is_first():
            for job, result in zip(jobs, results, strict=True):
                if result.status in ("done", "unchanged"):
                    print(f"wrote {job.target}")
            print(batch.summary(results, "restored"))
    return int(any(result.status == "failed" for result in results))
