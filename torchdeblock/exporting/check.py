"""Running a graph against the filter that it came from, before it is written."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdeblock.codec import JPEG
from torchdeblock.core.errors import InputError
from torchdeblock.core.tensors import PEAK, to_levels
from torchdeblock.core.value_range import from_unit
from torchdeblock.data.originals import sample_photo
from torchdeblock.exporting.graph import Graph
from torchdeblock.exporting.subject import Subject
from torchdeblock.io.images import read_pixels
from torchdeblock.layer.filter import Filter
from torchdeblock.metrics import psnr

#: The mean difference that a file must stay under, in gray levels.
TOLERANCE = 0.05
#: Batch, height and width: small and odd, whole blocks, and a megapixel, which is timed.
SIZES = ((3, 13, 43), (2, 96, 64), (1, 1021, 1027))
# The qualities of a batch's pictures, unless the file's tables are fixed.
_QUALITIES = (20.0, 60.0, 95.0)
# Crops start here, where the sample photos have detail.
_CORNER = 120


class Trial(NamedTuple):
    """How a graph did on one batch.

    Attributes:
        mean: its difference from the filter in torch, in gray levels.
        largest: the largest such difference.
        loss: how much lower its PSNR against the originals is, in dB.
    """

    shape: tuple[int, ...]
    mean: float
    largest: float
    loss: float
    seconds: float


def checked(graph: Graph, subject: Subject) -> list[Trial]:
    """The trials at each size. It raises at the first that fails."""
    trials = []
    for originals, inputs in _batches(subject, graph.smallest):
        where = f"in {graph.runtime} on pixels of shape {tuple(originals.shape)}"
        expected, start = subject.filtered(*inputs), time.perf_counter()
        try:
            found = graph.run(*inputs)
        except Exception as error:  # ONNX Runtime's errors have no other base.
            raise _refusal(graph, f"it fails {where}: {error}") from error
        seconds = time.perf_counter() - start
        if found.shape != expected.shape:
            raise _refusal(graph, f"it gives the shape {tuple(found.shape)} {where}")
        levels = [to_levels(each, subject.value_range) for each in (expected, found)]
        difference = (levels[0] - levels[1]).abs()
        mean, largest = difference.mean().item(), difference.max().item()
        if not mean < TOLERANCE:
            fault = f"it differs from the filter by a mean of {mean:.3g} gray levels {where}"
            raise _refusal(graph, f"{fault}, and the limit is {TOLERANCE}")
        ours, theirs = (psnr(each / PEAK, originals).mean().item() for each in levels)
        trials.append(Trial(tuple(found.shape), mean, largest, ours - theirs, seconds))
    return trials


def _batches(subject: Subject, smallest: int) -> Iterator[tuple[Tensor, tuple[Tensor, ...]]]:
    """Crops of a sample photo in [0, 1], and the file's inputs for their JPEGs."""
    photo = read_pixels(sample_photo("camera" if subject.channels == 1 else "astronaut"))
    subsampling = subject.model.subsampling if isinstance(subject.model, Filter) else "420"
    for count, *size in SIZES:
        height, width = (max(side, smallest) for side in size)
        tiled = photo.tile(height // photo.shape[-2] + 2, width // photo.shape[-1] + 2)
        corners = range(_CORNER, _CORNER * (count + 1), _CORNER)
        originals = torch.stack([tiled[:, n : n + height, n : n + width] for n in corners]) / PEAK
        qualities = torch.tensor(_QUALITIES[:count])
        if subject.tables is None:
            codec = JPEG(qualities, subsampling=subsampling)
        else:
            codec = JPEG(tables=subject.tables, subsampling=subsampling)
        image = from_unit(codec(originals), subject.value_range)
        yield originals, (image, qualities) if subject.quality_input else (image,)


def _refusal(graph: Graph, fault: str) -> InputError:
    cause = "Python must not branch or loop on a size or a value, or use len() of a tensor"
    lines = f"; see {', '.join(graph.readings)}" if graph.readings else ""
    return InputError(f"the file was not written, because {fault}. In a graph, {cause}{lines}")
