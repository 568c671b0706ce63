"""Transforms for ``torchvision.transforms.v2``. Masks, boxes and key points pass through."""

import copy
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchdeblock.codec import jpeg
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.codec.tables import quality_tables, tables_for_call
from torchdeblock.core.errors import UsageError
from torchdeblock.core.notices import Notices
from torchdeblock.core.tensors import check_pixels
from torchdeblock.core.value_range import RangeLike, checked_range
from torchdeblock.layer.transforming import on_pixels
from torchdeblock.presets.store import create

__all__ = ["Deblock", "RandomJPEG"]

_SKIPPED = -1


class RandomJPEG(v2.Transform):
    """Compress with libjpeg's result at a random quality, on any device and differentiably.

    Args:
        quality: the lowest and the highest, or one number.
        subsampling: a layout, or several to draw from.
        p: the probability of compressing at all.
        per_sample: draw all three for each item of a batch, and not once for the call. The
            frames of a ``tv_tensors.Video`` share one draw.
        value_range: black and white in float pixels, as ``JPEG`` takes it.

    >>> mask = tv_tensors.Mask(torch.ones(16, 16, dtype=torch.uint8))
    >>> RandomJPEG((10, 50))(tv_tensors.Image(torch.rand(3, 16, 16)), mask)[1] is mask
    True
    """

    def __init__(
        self,
        quality: int | Sequence[int] = (10, 90),
        subsampling: str | Sequence[str] = "420",
        p: float = 1.0,
        *,
        per_sample: bool = False,
        value_range: RangeLike | None = None,
    ) -> None:
        super().__init__()
        self.quality = tuple(quality) if isinstance(quality, Sequence) else (quality, quality)
        self.subsampling = (subsampling,) if isinstance(subsampling, str) else tuple(subsampling)
        self.p, self.per_sample, self.value_range = p, per_sample, checked_range(value_range)
        self._notices = Notices()
        quality_tables(self.quality)
        if len(self.quality) != 2 or self.quality[0] > self.quality[1]:
            raise UsageError(f"quality must be a number or (lowest, highest), got {quality}")
        if not [chroma_ratio(layout) for layout in self.subsampling] or not 0 <= p <= 1:
            raise UsageError("give at least one subsampling, and p from 0 to 1")

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        count = max([1, *map(self._batch_size, flat_inputs)])
        lowest, highest = map(int, self.quality)
        qualities = torch.randint(lowest, highest + 1, (count,), device="cpu")
        layouts = torch.randint(len(self.subsampling), (count,), device="cpu")
        skipped = torch.rand(count, device="cpu") >= self.p
        return {"qualities": qualities, "layouts": layouts.masked_fill(skipped, _SKIPPED)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        count = self._batch_size(inpt)
        qualities, layouts = (params[key][: max(count, 1)] for key in ("qualities", "layouts"))
        if (layouts == _SKIPPED).all():
            return inpt
        qualities = qualities if count else qualities[0]
        return on_pixels(lambda pixels: self._compressed(pixels, qualities, layouts), inpt)

    def _batch_size(self, item: Any) -> int:
        """How many draws an input takes, or 0 if it takes one as a whole."""
        one = 4 if isinstance(item, tv_tensors.Video) else 3
        return len(item) if self.per_sample and isinstance(item, Tensor) and item.ndim > one else 0

    def _compressed(self, pixels: Tensor, qualities: Tensor, layouts: Tensor) -> Tensor:
        check_pixels(pixels)
        value_range = checked_range(self.value_range)
        self._notices.check_range(self, pixels, value_range)

        def round_trip(part: Tensor, quality: Tensor, layout: int) -> Tensor:
            tables = tables_for_call(quality, part.device, self._notices)
            ratio = chroma_ratio(self.subsampling[layout])
            return jpeg.round_trip(part, tables, ratio, value_range=value_range)

        drawn = set(layouts.tolist())
        if len(drawn) == 1:
            return round_trip(pixels, qualities, drawn.pop())
        for layout in drawn - {_SKIPPED}:
            chosen = (layouts == layout).nonzero()[:, 0]
            places = chosen.to(pixels.device, non_blocking=pixels.is_cuda)
            part = round_trip(pixels.index_select(0, places), qualities[chosen], layout)
            pixels = pixels.index_copy(0, places, part)
        return pixels


class Deblock(v2.Transform):
    """Run a filter with its parameters frozen. Without ``quality=`` it estimates the tables.

    Args:
        filter: a name for ``create``, or a filter, which is copied.
        preset: for ``create``.
        **options: for ``create``, such as ``quality`` and ``value_range``.
    """

    def __init__(
        self,
        filter: str | nn.Module = "learned",
        preset: str | os.PathLike[str] = "tuned",
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(filter, nn.Module) and (options or preset != "tuned"):
            raise UsageError("a filter that is passed in brings its own preset and options")
        model = (
            create(filter, preset, **options) if isinstance(filter, str) else copy.deepcopy(filter)
        )
        self.filter = model.requires_grad_(False)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return on_pixels(self.filter, inpt)
