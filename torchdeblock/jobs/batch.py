"""Turning many input files into as many outputs, so that nothing is lost or overwritten."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.jobs import ranks
from torchdeblock.jobs.console import progress
from torchdeblock.jobs.files import STANDARD, check_writable, is_stream, walk
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, VIDEO_SUFFIXES

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


@dataclass(frozen=True)
class Result:
    """What became of a job: a note or the cause of failure, and any cells for a table."""

    status: Literal["done", "unchanged", "skipped", "failed"] = "done"
    note: str = ""
    cells: tuple[str, ...] = ()


def plan(
    inputs: Sequence[Path],
    output: Path,
    suffixes: Collection[str],
    ending: Callable[[Path], str],
    also: Callable[[Path], bool] | None = None,
) -> list[Job]:
    """Pair each input file with its own output.

    ``output`` is the file for one input file, or a folder that mirrors the inputs, where each
    file's name gets the ``ending`` that is chosen for it. From a folder come the files with one of
    ``suffixes``, and those that ``also`` accepts.
    """
    if not inputs:
        raise UsageError("no input; give files or folders")
    is_named = output.suffix.lower() in IMAGE_SUFFIXES | VIDEO_SUFFIXES and not output.is_dir()
    if is_named or is_stream(output):
        if len(inputs) > 1 or inputs[0].is_dir():
            raise UsageError(f"{output} names one file; for several inputs give -o a folder")
        check_free(job := Job(inputs[0], output), overwrite=True)
        return [job]
    if STANDARD in inputs:
        raise UsageError("standard input has no name to put in a folder; give -o a file, or -")
    if output.exists() and not output.is_dir():
        raise UsageError(f"{output} is a file of no known format; give -o a folder or an image")
    check_writable(output)
    names: dict[Path, Path] = {}
    for given in inputs:
        if not given.is_dir():
            names.setdefault(_absolute(given), Path(given.name))
            continue
        prefix = Path(_absolute(given).name if len(inputs) > 1 else "")
        # An output folder inside the input holds earlier results, which are no inputs.
        for path in walk(given, suffixes, leave_out=output, also=also):
            names.setdefault(_absolute(path), prefix / path.relative_to(given))
    if not names:
        raise UsageError(f"found nothing to read in {', '.join(map(str, inputs))}; check the path")
    targets = _without_collisions(names, ending)
    return [Job(_as_given(source), output / target) for source, target in targets.items()]


def _check_distinct(source: Path, target: Path) -> None:
    if (identity := _identity(source)) and identity == _identity(target):
        raise UsageError(
            f"{target} is the input itself, which is never overwritten; choose another"
        )


def check_free(job: Job, overwrite: bool) -> None:
    """Raise where a batch would skip or refuse the job, for a call that has no other to do."""
    if job.target != STANDARD:
        _check_distinct(job.source, job.target)
    if is_stream(job.target):
        return
    if job.target.exists() and not overwrite:
        raise FileExistsError(f"{job.target} exists; pass overwrite=True to replace it")
    check_writable(job.target.parent)


def run_jobs(
    jobs: Sequence[Job],
    work: Callable[[Job], Result],
    *,
    overwrite: bool,
    verb: str,
    streams: bool = False,
) -> list[Result]:
    """Do the jobs, divided among the ranks. A file that fails gets one line; the rest go on.

    ``streams`` says that ``work`` can read a pipe.
    """
    inputs = {_identity(job.source) for job in jobs} - {None}
    ranks.any_rank(False)  # All have listed the inputs before any writes an output.
    own = []
    for job in progress(ranks.share(jobs), desc=verb, unit="file", delay=0.5):
        onto_input = job.target != STANDARD and _identity(job.target) in inputs
        result = _refusal(job, overwrite, onto_input, streams) or _attempt(work, job)
        _report(job, result)
        own.append(result)
    results = ranks.gather(own, Result)
    for number, (job, result) in enumerate(zip(jobs, results, strict=True)):
        if number % ranks.count():
            _report(job, result)
    return results


def summary(results: Sequence[Result], done: str) -> str:
    """Counts, such as ``3 restored, 1 failed``."""
    counts = Counter(result.status for result in results)
    words = {
        "unchanged": "unchanged",
        "skipped": "skipped (--overwrite replaces them)",
        "failed": "failed",
    }
    others = [f"{count} {words[status]}" for status, count in counts.items() if status != "done"]
    return ", ".join(
        [f"{counts['done']} {done}", *sorted(others, key=lambda text: text.split()[1])]
    )


def _refusal(job: Job, overwrite: bool, onto_input: bool, streams: bool) -> Result | None:
    if onto_input:
        return Result("failed", f"{job.target} is an input too; choose another -o")
    if not job.source.is_file() and not (streams and is_stream(job.source)):
        return Result("failed", "no such file; check the path")
    is_taken = job.target.exists() and not is_stream(job.target)
    return Result("skipped") if is_taken and not overwrite else None


def _attempt(work: Callable[[Job], Result], job: Job) -> Result:
    try:
        return work(job)
    except (InputError, UsageError) as error:
        return Result("failed", str(error))
    except OSError as error:
        return Result("failed", f"cannot write {job.target}: {error.strerror or error}")
    except Exception as error:  # Out of memory, say: the files after it may still fit.
        return Result("failed", f"{type(error).__name__}: {' '.join(str(error).split())}")


def _report(job: Job, result: Result) -> None:
    if result.note:
        kind = "error" if result.status == "failed" else "note"
        logger.warning("%s: %s: %s", job.source, kind, result.note)


def _without_collisions(names: dict[Path, Path], ending: Callable[[Path], str]) -> dict[Path, Path]:
    """Where names would meet, keep the old ending, and then the folders that tell them apart."""
    targets = {source: name.with_suffix(ending(source)) for source, name in names.items()}

    def colliding() -> list[Path]:
        # Many file systems ignore case.
        counts = Counter(str(target).casefold() for target in targets.values())
        return [source for source in targets if counts[str(targets[source]).casefold()] > 1]

    for source in colliding():
        targets[source] = Path(f"{names[source]}{ending(source)}")
    if sources := colliding():
        common = os.path.commonpath([source.parent for source in sources])
        targets |= {s: Path(f"{s.relative_to(common)}{ending(s)}") for s in sources}
    while sources := colliding():
        last = targets[sources[-1]]
        targets[sources[-1]] = last.with_stem(f"{last.stem}-2")
    return targets


def _absolute(path: Path) -> Path:
    """Without following a link, which keeps its own name."""
    return Path(os.path.normpath(path.absolute())) if ".." not in path.parts else path.resolve()


def _as_given(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _identity(path: Path) -> tuple[int, int] | str | None:
    try:
        status = os.fstat(0) if path == STANDARD else path.stat()
    except OSError:
        return None
    # Some drives on Windows, network ones above all, give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else str(path.resolve()).casefold()
