"""``torchdeblock.compress``."""

import logging
import os
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdeblock.compressing.compressor import Compressor, Source
from torchdeblock.compressing.config import CompressOptions
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.limits import check_size
from torchdeblock.core.tensors import as_uint8, check_pixels
from torchdeblock.core.value_range import to_unit
from torchdeblock.jobs import batch, ranks
from torchdeblock.jobs.batch import Job, Result
from torchdeblock.jobs.console import format_table
from torchdeblock.jobs.files import atomic_path
from torchdeblock.jobs.formats import IMAGE_SUFFIXES, JPEG_SUFFIXES, VIDEO_SUFFIXES
from torchdeblock.jobs.keywords import from_keywords, with_keywords

logger = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]

_OTHER_FORMATS = (IMAGE_SUFFIXES | VIDEO_SUFFIXES).difference(JPEG_SUFFIXES)
# Resampling overshoots by less; pixels in 0 to 255, or normalized ones, by more.
_MOST_OVERSHOOT = 0.5


@dataclass(frozen=True, repr=False)
class Compression:
    """What ``compress`` did. It prints as the command's table.

    Attributes:
        data: the bytes of each row's file, if no output was given.
    """

    header: Sequence[str]
    jobs: Sequence[Job]
    results: Sequence[Result]
    data: Sequence[bytes] = ()

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each file that was made, the table's cells by column, with numbers as numbers."""
        kinds = {"file": str, "bytes": int, "layout": str}
        return [
            {
                name: kinds.get(name, float)(cell) if cell else None
                for name, cell in zip(self.header, line, strict=True)
            }
            for line in self._lines()
        ]

    @property
    def failures(self) -> dict[Path, str]:
        """The inputs that could not be compressed, each with its cause."""
        pairs = zip(self.jobs, self.results, strict=True)
        return {job.source: result.note for job, result in pairs if result.status == "failed"}

    def _lines(self) -> list[list[str]]:
        pairs = zip(self.jobs, self.results, strict=True)
        return [[str(job.target), *result.cells] for job, result in pairs if result.cells]

    def __repr__(self) -> str:
        table = [format_table(self.header, lines)] if (lines := self._lines()) else []
        return "\n".join([*table, batch.summary(self.results, "compressed")])

    def _repr_markdown_(self) -> str:
        return "\n\n".join(repr(self).rsplit("\n", 1))


@with_keywords(CompressOptions)
def compress(
    source: PathLike | Sequence[PathLike] | Tensor,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    distributed: bool = False,
    **flags: Any,
) -> Compression:
    """Make standard JPEG files of a given size or score, with fewer artifacts than plain JPEG has.

    Give one of ``bpp``, ``max_bytes``, ``quality`` and ``score``.

    Args:
        source: a file, a folder, a list of those, or pixels ``(..., C, H, W)``.
        output: a file for one picture, or a folder, in which pixels get the names ``0.jpg`` and so
            on. Without it nothing is written, and the result's ``data`` holds the files.
        overwrite: replace outputs that exist.
        distributed: divide a folder or a list among all ranks, which must all make this call.

    Returns:
        The table, with ``rows`` as a list of dicts. Notes go to ``logging``. One file or pixels
        raise an error if they fail or their output exists. A folder or a list goes on, skips
        outputs that exist, and names what failed in ``failures``.

    >>> import torch
    >>> result = compress(torch.rand(3, 64, 64), max_bytes=2000)
    >>> 1970 <= len(result.data[0]) == result.rows[0]["bytes"] <= 2000
    True
    """
    options = from_keywords(CompressOptions, flags)
    if distributed and output is None:
        raise UsageError("distributed=True needs an output folder that all ranks can write in")
    with ranks.joined(True) if distributed else nullcontext():
        return _compress(source, output, options, overwrite)


def _compress(
    source: PathLike | Sequence[PathLike] | Tensor,
    output: PathLike | None,
    options: CompressOptions,
    overwrite: bool,
) -> Compression:
    compressor = Compressor(options)
    options.note_idle()
    target = None if output is None else Path(output)
    if target and target.suffix.lower() in _OTHER_FORMATS and not target.is_dir():
        raise UsageError(f"compress writes JPEG, not {target.suffix}; name the file .jpg")
    if not isinstance(source, str | os.PathLike | Sequence):
        return _compress_pixels(source, target, compressor, overwrite)
    if target:
        return _compress_files(source, target, compressor, overwrite)
    with tempfile.TemporaryDirectory() as folder:
        done = _compress_files(source, Path(folder), compressor, overwrite)
        data = [Path(row["file"]).read_bytes() for row in done.rows]
    jobs = [replace(job, target=job.target.relative_to(folder)) for job in done.jobs]
    return replace(done, jobs=jobs, data=data)


def _compress_files(
    source: PathLike | Sequence[PathLike], output: Path, compressor: Compressor, overwrite: bool
) -> Compression:
    given = [source] if isinstance(source, str | os.PathLike) else source
    if not all(isinstance(path, str | os.PathLike) for path in given):
        raise TypeError("a list holds paths; stack pixels into one tensor, or pass each in turn")
    paths = [Path(path) for path in given]
    jobs = batch.plan(paths, output, IMAGE_SUFFIXES, lambda _: ".jpg")
    if given is source or paths[0].is_dir():
        results = batch.run_jobs(jobs, compressor, overwrite=overwrite, verb="compressing")
        return Compression(["file", *compressor.header], jobs, results)
    batch.check_free(jobs[0], overwrite)
    try:
        results = [_noted(jobs[0], compressor(jobs[0]))]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return Compression(["file", *compressor.header], jobs, results)


def _compress_pixels(
    pixels: Tensor, output: Path | None, compressor: Compressor, overwrite: bool
) -> Compression:
    check_pixels(pixels)
    check_size(pixels.shape[-2], pixels.shape[-1], compressor.options.max_megapixels)
    images = to_unit(pixels.detach().cpu(), None).reshape(-1, *pixels.shape[-3:])
    if images.is_floating_point():
        if not ((images - 0.5).abs() <= 0.5 + _MOST_OVERSHOOT).all():
            raise UsageError("float pixels must be finite and in [0, 1]; scale them, or pass uint8")
        if ((images - 0.5).abs() > 0.502).any():
            logger.warning("note: pixels outside [0, 1] are clipped")
    targets = [Path(output or "", f"{number}.jpg") for number in range(len(images))]
    if output and output.suffix.lower() in JPEG_SUFFIXES and not output.is_dir():
        if len(images) != 1:
            raise UsageError(f"{output} names one file; for {len(images)} images give a folder")
        targets = [output]
    jobs = [Job(Path(f"image {number}"), target) for number, target in enumerate(targets)]
    for job in jobs if output else ():
        batch.check_free(job, overwrite)
    files, results = [], []
    for job, image in zip(jobs, images, strict=True):
        data, result = compressor.compress(Source(as_uint8(image).contiguous()))
        results.append(_noted(job, result))
        if output is None:
            files.append(data)
            continue
        with atomic_path(job.target) as temporary:
            temporary.write_bytes(data)
    return Compression(["file", *compressor.header], jobs, results, files)


def _noted(job: Job, result: Result) -> Result:
    if result.note:
        logger.warning("%s: note: %s", job.source, result.note)
    return result
