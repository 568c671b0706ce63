"""Damaged images with their references, as a filter gets them."""

import contextlib
import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torchdeblock.codec.coded import Coded
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK, as_uint8, pad_to_multiple
from torchdeblock.data.edits import Region
from torchdeblock.layer.filter import Filter
from torchdeblock.metrics.inputs import unit_range

_HALVABLE = 32

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Sample:
    """Images ``(..., C, H, W)`` before and after damage: uint8 to score, or floats to train on.

    Attributes:
        reference: what a perfect filter would give.
        source: the damaged pixels, or their ``Coded`` where the last stage was JPEG.
        target: what a fit aims at, where that is not the reference.
    """

    reference: Tensor
    source: Tensor | Coded
    target: Tensor | None = None

    @cached_property
    def plain(self) -> Tensor:
        """The damaged pixels with no filter."""
        return self.source.decode() if isinstance(self.source, Coded) else self.source

    def filtered(self, model: nn.Module) -> Tensor:
        """The output of a ``Filter``, or of any module that takes floats ``(N, C, H, W)``."""
        if isinstance(model, Filter):
            return model(self.source)
        as_bytes = self.plain.dtype == torch.uint8
        pixels = self.plain.reshape(-1, *self.plain.shape[-3:])
        result = _at_any_size(model, pixels / PEAK if as_bytes else pixels)
        return (as_uint8(result) if as_bytes else result).reshape(self.plain.shape)

    def to(self, device: torch.device) -> "Sample":
        target = None if self.target is None else self.target.to(device)
        return Sample(self.reference.to(device), self.source.to(device), target)

    def in_floats(self) -> "Sample":
        """In [0, 1]. A sample of floats is that already."""
        if self.reference.is_floating_point():
            return self
        if isinstance(self.source, Coded):
            return Sample(unit_range(self.reference), replace(self.source, dtype=torch.float32))
        return Sample(unit_range(self.reference), unit_range(self.source))

    def cut(self, region: Region) -> "Sample":
        """A part, moved up and left as far as it takes to keep any blocks whole."""
        rows, columns = self.source.unit if isinstance(self.source, Coded) else (16, 16)
        top, left = region.top // rows * rows, region.left // columns * columns
        region = region._replace(top=top, left=left)
        if isinstance(self.source, Coded):
            return Sample(region.of(self.reference), self.source.crop(*region))
        return Sample(region.of(self.reference), region.of(self.source))


@torch.no_grad()
def accepted_channels(model: nn.Module, device: torch.device) -> int | None:
    """1 or 3 for a module that takes only gray or only colour, with a note. None for both."""
    if isinstance(model, Filter):
        return None
    trial, errors = copy.deepcopy(model).eval(), {}
    for channels in (1, 3):
        try:
            _at_any_size(trial, torch.full((2, channels, 64, 64), 0.5, device=device))
        except (RuntimeError, ValueError, IndexError, AssertionError) as error:
            errors[channels] = error
    if len(errors) == 2:
        raise errors[3]
    if not errors:
        return None
    channels, kind = (3, "colour") if 1 in errors else (1, "gray")
    logger.warning("note: %s takes only %s, so all images are made so", type(model).__name__, kind)
    return channels


def _at_any_size(model: nn.Module, pixels: Tensor) -> Tensor:
    """Networks that halve their input need sizes that can be halved, so they get padding."""
    height, width = pixels.shape[-2:]
    if height % _HALVABLE or width % _HALVABLE:
        with contextlib.suppress(RuntimeError):
            if getattr(result := model(pixels), "shape", None) == pixels.shape:
                return result
        return _at_any_size(model, pad_to_multiple(pixels, _HALVABLE, _HALVABLE))[
            ..., :height, :width
        ]
    result = model(pixels)
    if not isinstance(result, Tensor) or result.shape != pixels.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise UsageError(
            f"{type(model).__name__} turned pixels of shape {tuple(pixels.shape)} into "
            f"{found}; a filter must return a tensor of its input's shape"
        )
    return result


def batched(samples: Sequence[Sample]) -> list[Sample]:
    """Single images as batches, one for each size and layout, to share the cost of a call."""
    groups: dict[object, list[Sample]] = {}
    for sample in samples:
        source = sample.source
        layout = (source.sampling, source.colour) if isinstance(source, Coded) else None
        groups.setdefault((sample.reference.shape, layout), []).append(sample)
    return [
        Sample(torch.stack([s.reference for s in same]), _stacked([s.source for s in same]))
        for same in groups.values()
    ]


def _stacked(sources: list[Tensor | Coded]) -> Tensor | Coded:
    coded = [source for source in sources if isinstance(source, Coded)]
    if not coded:
        return torch.stack([source for source in sources if isinstance(source, Tensor)])
    return replace(
        coded[0],
        indices=tuple(map(torch.stack, zip(*(c.indices for c in coded), strict=True))),
        tables=tuple(map(torch.stack, zip(*(c.tables for c in coded), strict=True))),
    )
