"""Damaged images with their references, as a filter gets them."""

import contextlib
import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdeblock.codec.coded import Coded
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import as_uint8
from torchdeblock.core.value_range import from_unit, to_unit
from torchdeblock.data.edits import Region
from torchdeblock.data.form import Ends, dims_of
from torchdeblock.data.originals import Images
from torchdeblock.layer.filter import Filter
from torchdeblock.metrics.inputs import unit_range

_HALVABLE = 32

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Sample:
    """Images ``(..., C, H, W)`` before and after damage, as ``data/form.py`` describes them.

    Attributes:
        reference: what a perfect filter would give.
        source: the damaged pixels, or their ``Coded`` where the last stage was JPEG.
        target: what a fit aims at, where that is not the reference.
        whole: for floats that were stored as whole numbers, those that 0 and 1 stand for. The
            output is then rounded to whole numbers too, as that of uint8 is.
    """

    reference: Tensor
    source: Tensor | Coded
    target: Tensor | None = None
    whole: Ends | None = None

    @cached_property
    def plain(self) -> Tensor:
        """The damaged pixels with no filter."""
        return self.source.decode() if isinstance(self.source, Coded) else self.source

    def filtered(self, model: nn.Module) -> Tensor:
        """The output of a ``Filter``, or of any module that takes floats ``(N, C, H, W)``.

        One for volumes takes ``(N, C, D, H, W)``. The floats are in the module's ``value_range``,
        if it has one. The output is rounded as the input is, unless 8 bits would hide a NaN in it.
        """
        if self.source.dtype == torch.uint8:
            result = self.in_floats().filtered(model)
            return result if result.isnan().any() else as_uint8(result)
        value_range, dims = getattr(model, "value_range", None), dims_of(model)
        if isinstance(model, Filter) and isinstance(self.source, Coded) and dims == 2:
            return rounded(to_unit(model(self.source), value_range), self.whole)
        pixels = self.plain if dims == 2 else self.plain.transpose(-4, -3)
        if isinstance(model, Filter):
            check_takes(model, self.plain.shape[-3])
            result = to_unit(model(from_unit(pixels, value_range)), value_range)
        else:
            batch = from_unit(pixels.reshape(-1, *pixels.shape[-1 - dims :]), value_range)
            result = to_unit(_at_any_size(model, batch), value_range).reshape(pixels.shape)
        return rounded(result if dims == 2 else result.transpose(-4, -3), self.whole)

    def to(self, device: torch.device) -> "Sample":
        target = None if self.target is None else self.target.to(device)
        return Sample(self.reference.to(device), self.source.to(device), target, self.whole)

    def in_floats(self) -> "Sample":
        """In [0, 1], with an output that is not rounded, so that it has a gradient."""
        if isinstance(self.source, Coded):
            source: Tensor | Coded = replace(self.source, dtype=torch.float32)
        else:
            source = unit_range(self.source)
        return Sample(unit_range(self.reference), source, self.target)

    def cut(self, region: Region) -> "Sample":
        """A part, moved up and left as far as it takes to keep any blocks whole."""
        rows, columns = self.source.unit if isinstance(self.source, Coded) else (16, 16)
        top, left = region.top // rows * rows, region.left // columns * columns
        region = region._replace(top=top, left=left)
        source = self.source
        source = source.crop(*region[:4]) if isinstance(source, Coded) else region.of(source)
        return Sample(region.of(self.reference), source, whole=self.whole)


def folded(batch: Tensor) -> Tensor:
    """Volumes ``(N, D, C, H, W)`` with their slices as channels, so that each has one score."""
    return batch.flatten(1, 2) if batch.ndim == 5 else batch


def rounded(pixels: Tensor, whole: Ends | None) -> Tensor:
    """Floats rounded to whole numbers of their data, in which 0 and 1 are ``whole``."""
    if whole is None or not pixels.is_floating_point():
        return pixels
    span, offset = whole[1] - whole[0], whole[0] % 1
    return ((pixels.float() * span + offset).round() - offset) / span


def takes(model: nn.Module, channels: int) -> bool:
    """False for a ``Filter`` that takes only gray and RGB, if ``channels`` are neither."""
    return channels in (1, 3) or not isinstance(model, Filter) or model.takes_any_channels


def check_takes(model: nn.Module, channels: int) -> None:
    if not takes(model, channels):
        raise UsageError(
            f"{type(model).__name__} takes 1 or 3 channels, but the data has {channels}; use a "
            "filter with explicit values, such as bilateral with sigma_range=10"
        )


@torch.no_grad()
def accepted_channels(
    model: nn.Module, images: Images, device: torch.device, makes_gray: bool = False
) -> int | None:
    """1 or 3 if all gray and RGB images must be made so for a module, or else None.

    A copy of the module is tried on colour, and on gray only if the data has any, the run
    ``makes_gray`` of it, or colour fails.
    """
    if isinstance(model, Filter):
        return None
    counts = {pixels.shape[-3] for pixels in images.a_few()}
    if counts and not counts & {1, 3}:
        return None
    error = _error_with(model, 3, device)
    if not error and counts == {3} and not makes_gray:
        return 3
    if bool(error) == bool(_error_with(model, 1, device)):
        if error:
            raise error
        return None
    channels, kind = (1, "gray") if error else (3, "colour")
    if counts != {channels}:
        name = type(model).__name__
        logger.warning("note: %s takes only %s, so all images are made so", name, kind)
    return channels


def _error_with(model: nn.Module, channels: int, device: torch.device) -> Exception | None:
    size = (_HALVABLE,) * 3 if dims_of(model) == 3 else (64, 64)
    pixels = torch.full((2, channels, *size), 0.5, device=device)
    try:
        _at_any_size(copy.deepcopy(model).eval(), pixels)
    except Exception as error:  # A module may refuse with any kind.
        return error
    return None


def _at_any_size(model: nn.Module, pixels: Tensor) -> Tensor:
    """Networks that halve their input need sizes that can be halved, so they get padding."""
    sides = pixels.shape[2:]
    if any(side % _HALVABLE for side in sides):
        with contextlib.suppress(RuntimeError):
            if getattr(result := model(pixels), "shape", None) == pixels.shape:
                return result
        padding = [amount for side in sides[::-1] for amount in (0, -side % _HALVABLE)]
        result = _at_any_size(model, F.pad(pixels, padding, mode="replicate"))
        return result[tuple(slice(length) for length in pixels.shape)]
    result = model(pixels)
    if not isinstance(result, Tensor) or result.shape != pixels.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise UsageError(
            f"{type(model).__name__} turned pixels of shape {tuple(pixels.shape)} into "
            f"{found}; a filter must return a tensor of its input's shape"
        )
    return result


def batch_places(samples: Sequence[Sample]) -> list[list[int]]:
    """For each batch that :func:`batched` makes, which of the single images are in it."""
    groups: dict[object, list[int]] = {}
    for place, sample in enumerate(samples):
        source = sample.source
        layout = (source.sampling, source.colour) if isinstance(source, Coded) else None
        kind = sample.reference.shape, sample.reference.dtype, sample.whole, layout
        groups.setdefault(kind, []).append(place)
    return [*groups.values()]


def batched(samples: Sequence[Sample]) -> list[Sample]:
    """Single images as batches, one for each size and layout, to share the cost of a call."""
    groups = ([samples[place] for place in places] for places in batch_places(samples))
    return [
        Sample(
            torch.stack([sample.reference for sample in same]),
            _stacked([sample.source for sample in same]),
            whole=same[0].whole,
        )
        for same in groups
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
