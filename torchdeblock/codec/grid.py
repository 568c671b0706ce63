"""The coding of an image that is known only by its pixels."""

from dataclasses import dataclass

from torch import Tensor

from torchdeblock.codec.sampling import FULL, Ratio


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the blocks lie, and what they were quantized with.

    Attributes:
        tables: ``(..., planes, 8, 8)``, or None for a filter that needs none.
        ratio: the chroma planes' subsampling.
        offset: how many rows and columns were cut from the top and left of the first blocks.
    """

    tables: Tensor | None = None
    ratio: Ratio = FULL
    offset: tuple[int, int] = (0, 0)
