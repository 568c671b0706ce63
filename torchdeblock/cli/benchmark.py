"""``torchdeblock benchmark``."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import tyro

from torchdeblock.cli.flags import parse_flags
from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.options import Options, at_least

if TYPE_CHECKING:
    import torch

Suite = Literal[
    "jpeg",
    "damage",
    "losses",
    "bilateral",
    "filters",
    "scaling",
    "learned",
    "operations",
    "compiling",
    "blind",
    "export",
    "start",
    "restore",
    "video",
    "compress",
    "ssimulacra2",
]

logger = logging.getLogger(__name__)


class BenchmarkFlags(Options):
    """Measure speed and memory against other libraries, in one run. Run nothing else meanwhile."""

    command = "benchmark"

    only: list[Suite] = list(get_args(Suite))
    """The suites to run."""
    threads: Annotated[int, at_least(1)] = 2
    """For torch and for OpenCV."""
    device: str = "cpu"
    """With cuda, mps or auto, time a training step of each layer there, instead of the suites."""
    agreement: Annotated[bool, tyro.conf.arg(name="check")] = False
    """Time nothing, but compare each layer and metric on --device with plain torch on the CPU, in
    value and gradient."""
    page: Path | None = None
    """Also write the main results into this Markdown page, between its marks if it has them."""


def parse(arguments: Sequence[str]) -> tuple[BenchmarkFlags, str]:
    flags = parse_flags(BenchmarkFlags, arguments)
    if flags.agreement and flags.flags.keys() & {"only", "page"}:
        raise UsageError("--check runs no suite and writes no page; drop --only and --page")
    if flags.device != "cpu" and flags.only != BenchmarkFlags().only:
        raise UsageError("the suites of --only run on the CPU; drop --only or --device")
    return flags, shlex.join(["torchdeblock", "benchmark", *arguments])


def run(parsed: tuple[BenchmarkFlags, str]) -> int:
    import torch

    from torchdeblock.benchmark import SUITES
    from torchdeblock.benchmark.launches import on_device
    from torchdeblock.benchmark.measure import HEADER
    from torchdeblock.benchmark.page import write_page
    from torchdeblock.jobs.console import format_table, progress
    from torchdeblock.jobs.ranks import choose_device

    flags, command = parsed
    torch.set_num_threads(flags.threads)
    device = choose_device(flags.device)
    if flags.agreement:
        return _check(device)
    rows, status, suites = [], 0, list(flags.only)
    if device.type != "cpu":
        rows, suites = list(on_device(device)), []
    for name in progress(suites, desc="benchmarking", unit="suite"):
        try:
            rows += list(SUITES[name]())
        except (ModuleNotFoundError, UsageError) as error:
            logger.error("%s: error: %s; install the extra 'benchmark' and ffmpeg", name, error)
            status = 1
    print(format_table(HEADER, [row.cells() for row in rows]))
    if flags.page:
        write_page(flags.page, rows, command)
    return status


def _check(device: "torch.device") -> int:
    from torchdeblock.benchmark import agreement
    from torchdeblock.jobs.console import format_table, progress

    cases = progress(list(agreement.cases()), desc="checking", unit="layer")
    rows = [agreement.compared(case, device) for case in cases]
    agreeing = sum(row.agrees for row in rows)
    print(agreement.setup(device), end="\n\n")
    print(format_table(agreement.HEADER, [row.cells() for row in rows]), end="\n\n")
    print(f"{agreeing} of {len(rows)} agree with plain torch on the CPU. Errors are relative.")
    return int(agreeing < len(rows))
