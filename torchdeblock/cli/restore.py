"""``torchdeblock restore``."""

import sys
from contextlib import redirect_stdout
from functools import partial

from torchdeblock.cli.flags import BatchFlags, parse_flags
from torchdeblock.jobs.files import is_stream
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.restoring.config import RestoreOptions


class RestoreFlags(BatchFlags, RestoreOptions):
    """Remove compression artifacts from photos and video.

    For video, - reads standard input, and -o - writes Y4M to standard output.
    """


parse = partial(parse_flags, RestoreFlags)


def run(options: RestoreFlags) -> int:
    from torchdeblock.io.kinds import is_video
    from torchdeblock.jobs import batch, ranks
    from torchdeblock.restoring.restorer import Restorer

    # Whatever someone's own filter prints must not get into the video.
    piped = is_stream(options.output)
    with ranks.joined(), redirect_stdout(sys.stderr if piped else sys.stdout):
        restorer = Restorer(options)
        suffixes = IMAGE_SUFFIXES | VIDEO_SUFFIXES
        jobs = batch.plan(options.inputs, options.output, suffixes, restorer.ending, is_video)
        named = jobs[0].target == options.output
        if named and not is_video(jobs[0].source):
            restorer.image_format(options.output)
        if ranks.is_first():
            restorer.note_idle([job.source for job in jobs], named_output=named)
        results = batch.run_jobs(
            jobs, restorer, overwrite=options.overwrite, verb="restoring", streams=True
        )
        if ranks.is_first() and not piped:
            for job, result in zip(jobs, results, strict=True):
                if result.status in ("done", "unchanged"):
                    print(f"wrote {job.target}")
            print(batch.summary(results, "restored"))
    return int(any(result.status == "failed" for result in results))
