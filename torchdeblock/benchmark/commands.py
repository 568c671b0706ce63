"""Benchmarks of the commands, from file to file, as whole processes where that matters."""

import importlib.util
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock.benchmark.measure import ROOT, Row, budgeted, forward, milliseconds, photo, python
from torchdeblock.codec import JPEG
from torchdeblock.compressing.compressor import Compressor
from torchdeblock.compressing.config import CompressOptions, LossName
from torchdeblock.core.tensors import as_uint8
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.io.image_writer import write_picture
from torchdeblock.io.jpeg_writer import write_jpeg
from torchdeblock.io.picture import Picture
from torchdeblock.jobs.batch import Job
from torchdeblock.presets.store import create
from torchdeblock.restoring.config import RestoreOptions
from torchdeblock.restoring.restorer import Restorer

logger = logging.getLogger(__name__)

RELEASE = "b01c056"
_COMPRESS_BUDGETS: dict[LossName, int] = {"psnr": 3000, "ms-ssim": 3000, "ssimulacra2": 5000}
_MOST_MEGABYTES = 2000
_CIF, _FULL_HD = (288, 352), (1080, 1920)
_FRAMES, _QP = 60, 15
# Enough to give the temporal filter all the neighbouring frames that it takes.
_FEWER_FRAMES = 36
# The child reads its own peak: what the kernel tells a parent includes the parent's own.
_RUN_AND_TELL_PEAK = """
import pathlib, re
from torchdeblock.cli import main
assert main() == 0
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def start() -> Iterator[Row]:
    with _jpeg_job(512, 512) as job:
        ours = [("-m", "torchdeblock", *words) for words in (_restoring(job), ("info", job.source))]
        commands = *ours, ("-c", "import torch")
        *times, theirs = milliseconds(*(partial(python, job.source.parent, *c) for c in commands))
    for name, taken, most in zip(("restore", "info"), times, (1.4, 1.2), strict=True):
        what = f"{name}, 0.26 MP colour, whole process"
        yield Row(what, taken, "import torch", theirs, at_most=most)


def restore() -> Iterator[Row]:
    yield _large_photo()
    if sys.platform == "linux":
        with _jpeg_job(4320, 7680, "440") as job:
            yield _peak_memory("restore, 33 MP colour", job)


def video() -> Iterator[Row]:
    yield _temporal()
    with _video_job(_CIF, _FRAMES) as job:
        (total,) = milliseconds(partial(Restorer(RestoreOptions(filter="fuzzy")), job))
    what = "restore --filter fuzzy, MPEG-4 CIF, a frame"
    yield Row(what, total / _FRAMES, "60 a second", 1000 / 60, at_most=1)
    if sys.platform == "linux":
        with _video_job(_FULL_HD, _FEWER_FRAMES) as job:
            yield _peak_memory("restore, 1080p video", job)


def compress() -> Iterator[Row]:
    with _job("photo.png", "photo.jpg") as job:
        write_picture(Picture(_photo(1000, 1000)), job.source, "png")
        for loss, budget in _COMPRESS_BUDGETS.items():
            progressive = loss == "ssimulacra2"
            options = CompressOptions(bpp=1.0, loss=loss, progressive=progressive)
            (total,) = milliseconds(forward(Compressor(options), job))
            what = f"compress --loss {loss}{' --progressive' * progressive}, 1 MP colour"
            yield budgeted(what, total, budget, "ms")


def _large_photo() -> Row:
    """Against the first release where git has it, and else against running without kernels."""
    what = "restore, 12 MP colour, whole process"
    with _jpeg_job(3000, 4000) as large, _jpeg_job(512, 512) as small:

        def seconds(**variables: str) -> float:
            for job in (small, large):  # The small one fills the caches of compiled code.
                began = time.perf_counter()
                python(job.source.parent, "-m", "torchdeblock", *_restoring(job), **variables)
            return time.perf_counter() - began

        if release := _unpacked_release(large.source.parent / "release"):
            theirs = seconds(PYTHONPATH=str(release))
            return Row(what, seconds(), f"release {RELEASE}", theirs, "s", at_most=0.5)
        logger.warning("comparing with release %s needs a git clone and pyjpegio", RELEASE)
        return Row(what, seconds(), "no kernels", seconds(TORCHDEBLOCK_KERNELS="0"), "s")


def _unpacked_release(folder: Path) -> Path | None:
    if shutil.which("git") is None or importlib.util.find_spec("jpegio") is None:
        return None
    archive = folder.with_suffix(".zip")
    command = ["git", "-C", str(ROOT), "archive", "-o", str(archive), RELEASE, "torchdeblock"]
    if subprocess.run(command, capture_output=True).returncode:
        return None
    shutil.unpack_archive(archive, folder)
    return folder


def _temporal() -> Row:
    """With the search for motion."""
    frames = _panning(_CIF, _FEWER_FRAMES)
    planes = [torch.stack(same)[:, None] for same in zip(*frames, strict=True)]
    coded = JPEG(20).encode(_photo(*_CIF)[None])
    works = forward(TemporalDeblock().video, planes, _QP), forward(create("learned"), coded)
    ours, fast = milliseconds(*works)
    return Row("temporal, a CIF frame", ours / len(frames), "learned fast", fast, at_most=1)


def _peak_memory(what: str, job: Job) -> Row:
    """The most that ``restore`` holds. Only Linux tells a process that."""
    printed = python(job.source.parent, "-c", _RUN_AND_TELL_PEAK, *_restoring(job))
    return budgeted(what, int(printed.split()[-1]) * 1.024e-3, _MOST_MEGABYTES, "MB")


def _restoring(job: Job) -> tuple[str | Path, ...]:
    return "restore", job.source, "-o", job.target, "--overwrite"


def _photo(height: int, width: int) -> Tensor:
    return as_uint8(photo(height, width, colour=True)[0])


def _panning(size: tuple[int, int], count: int) -> list[tuple[Tensor, ...]]:
    scene = _photo(size[0], size[1] + 2 * count)
    views = (scene[..., 2 * frame : 2 * frame + size[1]] for frame in range(count))
    return [(view[1], view[2, ::2, ::2], view[0, ::2, ::2]) for view in views]


@contextmanager
def _job(source: str, target: str) -> Iterator[Job]:
    with tempfile.TemporaryDirectory() as folder:
        yield Job(Path(folder, source), Path(folder, target))


@contextmanager
def _jpeg_job(height: int, width: int, subsampling: str = "420") -> Iterator[Job]:
    with _job("photo.jpg", "photo.png") as job:
        write_jpeg(JPEG(30, subsampling).encode(_photo(height, width)), job.source)
        yield job


@contextmanager
def _video_job(size: tuple[int, int], count: int) -> Iterator[Job]:
    from torchdeblock.io.video.coding import encode_at_qp  # PyAV is optional.

    with _job("clip.mkv", "restored.mkv") as job:
        job.source.write_bytes(encode_at_qp(_panning(size, count), "mpeg4", _QP).getvalue())
        yield job
