"""Benchmarks of ``restore`` and ``info`` on pictures, as whole processes where that matters."""

import importlib.util
import logging
import os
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

from torchdeblock.benchmark.measure import Row, milliseconds, photo
from torchdeblock.codec import JPEG
from torchdeblock.core.tensors import as_uint8
from torchdeblock.io.jpeg_writer import write_jpeg

logger = logging.getLogger(__name__)

RELEASE = "b01c056"
_ROOT = Path(__file__).parents[2]
# The child reads its own peak: what the kernel tells a parent includes the parent's own.
_RUN_AND_TELL_PEAK = """
import pathlib, re
from torchdeblock.cli import main
assert main() == 0
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def start() -> Iterator[Row]:
    with _jpeg_file(512, 512) as source:
        info = "-m", "torchdeblock", "info", source
        commands = ("-m", "torchdeblock", *_restoring(source)), info, ("-c", "import torch")
        works = [partial(_python, source.parent, *command) for command in commands]
        *ours, theirs = milliseconds(*works)
    for name, taken, most in zip(("restore", "info"), ours, (1.4, 1.2), strict=True):
        yield Row(
            f"{name}, 0.26 MP colour, whole process", taken, "import torch", theirs, at_most=most
        )


def restore() -> Iterator[Row]:
    yield _large_photo()
    if sys.platform == "linux":  # It tells a process its peak memory.
        with _jpeg_file(4320, 7680, "440") as source:
            peak = peak_of_process(source.parent, *_restoring(source))
        yield Row("restore, 33 MP colour", peak, "budget", 2000, "MB", at_most=1)


def peak_of_process(folder: Path, *arguments: str | Path) -> float:
    """The most megabytes that a command of ours holds, on Linux."""
    return int(_python(folder, "-c", _RUN_AND_TELL_PEAK, *arguments).split()[-1]) * 1.024e-3


def _large_photo() -> Row:
    """Against the first release where git has it, and else against running without kernels."""
    what = "restore, 12 MP colour, whole process"
    with _jpeg_file(3000, 4000) as source, _jpeg_file(512, 512) as small:

        def seconds(**variables: str) -> float:
            for path in (small, source):  # The small one fills the caches of compiled code.
                began = time.perf_counter()
                _python(path.parent, "-m", "torchdeblock", *_restoring(path), **variables)
            return time.perf_counter() - began

        if release := _unpacked_release(source.parent / "release"):
            theirs = seconds(PYTHONPATH=str(release))
            return Row(what, seconds(), f"release {RELEASE}", theirs, "s", at_most=0.5)
        logger.warning("comparing with release %s needs a git clone and pyjpegio", RELEASE)
        return Row(what, seconds(), "no kernels", seconds(TORCHDEBLOCK_KERNELS="0"), "s")


def _unpacked_release(folder: Path) -> Path | None:
    if shutil.which("git") is None or importlib.util.find_spec("jpegio") is None:
        return None
    archive = folder.with_suffix(".zip")
    command = ["git", "-C", str(_ROOT), "archive", "-o", str(archive), RELEASE, "torchdeblock"]
    if subprocess.run(command, capture_output=True).returncode:
        return None
    shutil.unpack_archive(archive, folder)
    return folder


def _restoring(source: Path) -> tuple[str | Path, ...]:
    return "restore", source, "-o", source.with_suffix(".png"), "--overwrite"


def _python(folder: Path, *arguments: str | Path, **variables: str) -> str:
    """What a new interpreter prints. Like an installed program, it keeps its bytecode."""
    threads = str(torch.get_num_threads())
    own = {"OMP_NUM_THREADS": threads, "MKL_NUM_THREADS": threads, "PYTHONDONTWRITEBYTECODE": ""}
    environment = os.environ | own | {"PYTHONPATH": str(_ROOT)} | variables
    command = [sys.executable, *arguments]
    return subprocess.check_output(
        command, cwd=folder, env=environment, text=True, stderr=subprocess.DEVNULL
    )


@contextmanager
def _jpeg_file(height: int, width: int, subsampling: str = "420") -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "photo.jpg")
        write_jpeg(JPEG(30, subsampling).encode(as_uint8(photo(height, width, colour=True))), path)
        yield path
