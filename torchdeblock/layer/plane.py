"""One plane of an image, as a filter sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchdeblock.codec.recovery import recover_indices
from torchdeblock.codec.sampling import FULL, Ratio, repeat_up
from torchdeblock.codec.tables import mean_step
from torchdeblock.core.tensors import fit_to

_STRIP_PIXELS = 1_100_000

Statistics = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Plane:
    """A batch of one plane, in gray levels, in whole blocks that start at its corner.

    Attributes:
        pixels: ``(N, 1, H, W)``, as the filters so far have left it.
        decoded: the same before any filter.
        table: the steps ``(N, 1, 8, 8)``, or None for a filter that was given explicit values.
        chroma: whether it holds a colour difference.
        ratio: how many rows and columns of the image share one sample.
        middle: the codec's level shift.
        stored_indices: the codec's own indices, where they are known.
        detail: what a filter adds at full resolution, after ``pixels`` is upsampled.
        qp: a video's quantizer parameter for each block, ``(N, 1, H/8, W/8)``.
        statistics: what :meth:`Filter.survey` found in the whole plane.
        share: the blend weight that ``fade`` gave the filter's change, ``(N, 1, 1, 1)``. None is 1.
        known: the values of settings that were evaluated ahead, by :meth:`key`.
        depth: how many images in a row are the slices of one volume.
    """

    pixels: Tensor
    decoded: Tensor
    table: Tensor | None
    chroma: bool = False
    ratio: Ratio = FULL
    middle: float = 128.0
    stored_indices: Tensor | None = None
    detail: Tensor | None = None
    qp: Tensor | None = None
    statistics: dict[str, Tensor] = field(default_factory=dict)
    share: Tensor | None = None
    known: dict[tuple[int, int, bool], Tensor] = field(default_factory=dict, repr=False)
    depth: int = 1

    def key(self, setting: object) -> tuple[int, int, bool]:
        """What a setting's value depends on."""
        return id(setting), id(self.table), self.chroma

    @property
    def steps(self) -> Tensor:
        """The table as ``(N, 1, 1, 1, 8, 8)``, to broadcast against block coefficients."""
        assert self.table is not None, "a filter that reads the table must set reads_table"
        return self.table[:, :, None, None]

    @property
    def mean_step(self) -> Tensor:
        """Q_av as ``(N, 1, 1, 1)``."""
        return mean_step(self.steps)

    def as_volumes(self, values: Tensor) -> Tensor:
        """Values for each image, ``(N, 1, H, W)``, as ``(N / depth, 1, depth, H, W)``."""
        return values.reshape(values.shape[0] // self.depth, 1, self.depth, *values.shape[-2:])

    def strips(self, margin: int) -> Iterator[tuple[Tensor, slice]]:
        """The decoded plane in strips that stay in the cache, each with a margin of rows.

        The slice picks a strip's own rows.
        """
        height, width = self.decoded.shape[-2:]
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            yield self.decoded, slice(None)
            return
        rows = max(_STRIP_PIXELS // width, 64)
        for top in range(0, height, rows):
            start = max(top - margin, 0)
            yield (
                self.decoded[..., start : top + rows + margin, :],
                slice(top - start, top - start + rows),
            )

    def indices(self) -> Tensor:
        """The centres of the quantization intervals, ``(N, 1, rows, columns, 8, 8)``, in steps."""
        if self.stored_indices is not None:
            return self.stored_indices.to(self.pixels.dtype)
        return recover_indices(self.decoded, self.steps[:, :, 0, 0])


def resample_map(values: Tensor, area: Ratio, new_area: Ratio, shape: tuple[int, int]) -> Tensor:
    """A map with one value for each ``area`` of pixels, as ``shape`` areas of another size."""
    for dimension, old, new, count in zip((-2, -1), area, new_area, shape, strict=True):
        if old % new:
            places = torch.arange(count, device=values.device) * new // old
            values = values.index_select(dimension, places.clamp(max=values.shape[dimension] - 1))
        else:
            values = repeat_up(values, (old // new, 1) if dimension == -2 else (1, old // new))
    return fit_to(values, shape)
