"""``torchdeblock.export``."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.exporting import config
from torchdeblock.exporting.check import Trial, checked
from torchdeblock.exporting.config import ExportOptions
from torchdeblock.exporting.graph import Graph
from torchdeblock.exporting.metadata import metadata_of
from torchdeblock.exporting.program import to_program
from torchdeblock.exporting.subject import Subject
from torchdeblock.jobs.console import format_table
from torchdeblock.jobs.files import atomic_path, check_writable
from torchdeblock.jobs.keywords import from_keywords, with_keywords
from torchdeblock.layer.filter import Filter
from torchdeblock.presets.store import create, owner_of

logger = logging.getLogger(__name__)

DEFAULT_FILTER = "blind"


@dataclass(frozen=True, repr=False)
class ExportResult:
    """A file that passed its check. It prints as the command's report.

    Attributes:
        path: where it was written.
        metadata: what it says of itself.
        difference: its mean difference from the filter in gray levels, at the worst size.
        seconds_per_megapixel: its time on this machine's CPU, in a first call.
        half_cost: the PSNR that ``half`` costs, in dB, or None without it.
    """

    path: Path
    metadata: dict[str, str]
    difference: float
    seconds_per_megapixel: float
    half_cost: float | None
    _report: str

    def __repr__(self) -> str:
        return self._report


@with_keywords(ExportOptions)
def export(
    filter: str | nn.Module | None, output: str | os.PathLike[str], **flags: Any
) -> ExportResult:
    """Write a filter as one file that takes float32 pixels ``(N, C, H, W)`` of any size.

    The file is first run at three sizes, and is not written if its mean difference from the filter
    reaches 0.05 gray levels.

    Args:
        filter: a filter's name, or any module from pixels to pixels, which is left as it is.
        output: a ``.onnx`` file, which needs the extra ``export``, or a ``.pt2`` file for
            ``torch.export.load``.

    Returns:
        The file's ``path`` and ``metadata``, and what the check found: ``difference``,
        ``seconds_per_megapixel`` and ``half_cost``.
    """
    options, path = from_keywords(ExportOptions, {"filter": filter, **flags}), Path(output)
    _check_output(path, options.overwrite)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        model, preset = _chosen(options)
        subject = Subject(model, options)
        half = options.half and bool(subject.weights())
        _note_idle(options, subject)
        metadata = metadata_of(subject, preset)
        graph = _graph(subject.halved() if half else subject, metadata, path, half)
        trials = checked(graph, subject)
    if graph.readings:
        note = "note: Python read a size or a value at %s, and the file keeps what it found there"
        logger.warning(note, ", ".join(graph.readings))
    with atomic_path(path) as partial:
        partial.write_bytes(graph.content)
    return _result(path, graph, metadata, trials, half)


def _check_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".onnx", ".pt2") or path.is_dir():
        raise UsageError(f"cannot export to {path}; name a file that ends in .onnx or .pt2")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or give --overwrite")
    check_writable(path.parent)


def _chosen(options: ExportOptions) -> tuple[nn.Module, str | None]:
    """The filter, and the preset that it was made from."""
    if (given := options.objects.get("filter")) is not None:
        if not isinstance(given, nn.Module):
            raise UsageError(f"expected a filter's name or an nn.Module, got {given!r}")
        return given, None
    preset = options.preset or "tuned"
    return create(options.filter or owner_of(preset) or DEFAULT_FILTER, preset), preset


def _note_idle(options: ExportOptions, subject: Subject) -> None:
    has_table = subject.tables is not None or subject.quality_input
    within = {
        config.NETWORK: bool(subject.weights()),
        config.TAKES_TABLE: isinstance(subject.model, Filter),
        config.COLOUR_WITH_TABLE: has_table and not options.gray,
    }
    options.note_idle(within)


def _graph(subject: Subject, metadata: Mapping[str, str], path: Path, half: bool) -> Graph:
    as_program = path.suffix.lower() == ".pt2"
    if not as_program:
        try:
            from torchdeblock.exporting.onnx_file import to_onnx
        except ModuleNotFoundError as error:
            cure = "pip install 'torchdeblock[export]'"
            raise UsageError(f"an ONNX file needs the package {error.name}: {cure}") from None
    try:
        return to_program(subject, metadata) if as_program else to_onnx(subject, metadata, half)
    except Exception as error:  # The exporters raise errors of many kinds, some of many pages.
        cause = str(error).strip().partition("\n")[0][:400]
        raise InputError(
            f"torch cannot export {type(subject.model).__name__} as {path.suffix}: {cause}; "
            f"write that step with other operations, or try {'.onnx' if as_program else '.pt2'}"
        ) from error


def _result(
    path: Path, graph: Graph, metadata: dict[str, str], trials: list[Trial], half: bool
) -> ExportResult:
    largest = trials[-1]
    seconds = largest.seconds * 1e6 / math.prod(largest.shape[-2:])
    rows = [["×".join(map(str, t.shape)), f"{t.mean:.1e}", f"{t.largest:.1e}"] for t in trials]
    lines = [
        f"Difference from the filter in gray levels, in {graph.runtime}:",
        format_table(["pixels", "mean", "largest"], rows),
        f"A megapixel takes {seconds:.2f} s on this CPU.",
        *([f"The weights in float16 cost {largest.loss:.4f} dB on a sample photo."] * half),
        f"Wrote {path} ({len(graph.content) / 1e6:.2f} MB).",
    ]
    difference, cost = max(trial.mean for trial in trials), largest.loss if half else None
    return ExportResult(path, metadata, difference, seconds, cost, "\n".join(lines))
