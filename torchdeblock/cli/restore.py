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
    from torchdeblock.restoring.idle_flags import note_idle_flags
    from torchdeblock.restoring.restorer import Restorer

    with ranks.joined():
        restorer = Restorer(options)
        suffixes = IMAGE_SUFFIXES | VIDEO_SUFFIXES
        jobs = batch.plan(options.inputs, options.output, suffixes, restorer.ending)
        if jobs[0].target == options.output and jobs[0].source.suffix.lower() not in VIDEO_SUFFIXES:
            restorer.image_format(options.output)
        if ranks.is_first():
            sources, named = [job.source for job in jobs], jobs[0].target == options.output
            note_idle_flags(options, restorer.model, sources, named_output=named)
        results = batch.run_jobs(jobs, restorer, overwrite=options.overwrite, verb="restoring")
        if ranks.is_first():
            for job, result in zip(jobs, results, strict=True):
                if result.status in ("done", "unchanged"):
                    print(f"wrote {job.target}")
            print(batch.summary(results, "restored"))
    return batch.exit_status(results)
