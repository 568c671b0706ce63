"""Volumes ``(..., C, D, H, W)``, which go through a filter as a batch of their slices."""

from dataclasses import replace

from torch import Tensor

from torchdeblock.core.errors import UsageError
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.sources import PixelSource


class VolumeSource(PixelSource):
    """Slices ``(..., D, C, H, W)``, whose planes say how many of them make one volume."""

    def split(self) -> list[Plane]:
        return [replace(plane, depth=self.shape[-4]) for plane in super().split()]


def as_slices(volumes: Tensor) -> Tensor:
    """``(..., C, D, H, W)`` as ``(..., D, C, H, W)``, and back."""
    if isinstance(volumes, Tensor) and (volumes.ndim < 4 or volumes.shape[-3] == 0):
        raise ValueError(
            f"with dims=3, expected volumes of shape (..., C, D, H, W), got "
            f"{tuple(volumes.shape)}; add a channel dimension with x[None], or use dims=2"
        )
    return volumes.transpose(-4, -3) if isinstance(volumes, Tensor) else volumes


def widest_of_slices(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Each volume's clipping bounds, from those of its slices."""
    if low.ndim < 4:
        return low, high
    return low.amin(-4, keepdim=True), high.amax(-4, keepdim=True)


def no_table_error() -> UsageError:
    """For a filter of volumes that is given a JPEG, or would have to look for one."""
    return UsageError(
        "a volume has no JPEG table, so with dims=3 a filter takes no Coded, quality, tables or "
        "project, and each filter in its chain needs explicit values; for pictures use dims=2"
    )
