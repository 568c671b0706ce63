"""The projection into the quantization cells, which any filter can end with."""

import numpy as np
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK, block_dct, block_idct
from torchdeblock.filters.plane import Plane
from torchdeblock.filters.setting import Setting


def project(pixels: Tensor, centres: Tensor, half_width: Tensor) -> Tensor:
    """Clip each block DCT coefficient of ``pixels`` to ``centres ± half_width``."""
    return block_idct(centres + (block_dct(pixels) - centres).clamp(-half_width, half_width))


class CellProjection(nn.Module):
    """Move a plane to the nearest one that quantizes to the file's indices.

    ``width · shape`` is the cells' width in steps. At 1, the handcrafted value, they are the
    codec's own; narrower cells hold the result closer to the plain decoding.
    """

    def __init__(self) -> None:
        super().__init__()
        self.width = Setting(1.0)
        self.shape = Setting(np.ones((BLOCK, BLOCK)), by_table=False)

    def cells(self, plane: Plane) -> tuple[Tensor, Tensor]:
        """The cells' centres and half widths, for :func:`project` of level-shifted pixels."""
        width = self.width(plane)[..., None, None] * self.shape(plane)
        return plane.indices() * plane.steps, width * plane.steps / 2

    def forward(self, plane: Plane) -> Tensor:
        return project(plane.pixels - plane.middle, *self.cells(plane)) + plane.middle
