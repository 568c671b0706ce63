"""Stand-ins for the originals of JPEG pictures: the pictures at half their size.

Halving leaves little of the old artifacts. Coded again with the pictures' own tables, the copies
are damaged as the lost originals were.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchdeblock.codec import JPEG, quality_tables
from torchdeblock.codec.sampling import SUBSAMPLINGS, Ratio
from torchdeblock.codec.tables import mean_step
from torchdeblock.data.damage import Spoiled, Synthetic
from torchdeblock.data.edits import resized
from torchdeblock.data.form import is_plain
from torchdeblock.data.originals import Images
from torchdeblock.forensics.estimate import estimate_grid, nearest_quality
from torchdeblock.io.jpeg_reader import is_jpeg, read_jpeg_file

_MOST_CONDITIONS = 5


class Halved(Images):
    """Images at half their width and height."""

    def _take(self, number: int) -> Tensor:
        return resized(super()._take(number), 0.5, Image.Resampling.LANCZOS)


class Coding(NamedTuple):
    """How a picture was saved: its luma and chroma tables ``(2, 8, 8)``, and its chroma layout."""

    tables: Tensor
    subsampling: str


def coding_of(images: Images, number: int) -> Coding | None:
    """From a JPEG file itself, or else from the traces in the pixels. None if it was no JPEG."""
    path = images.paths[number] if images.paths else None
    if path and is_jpeg(path) and (coded := read_jpeg_file(path).coded):
        tables = torch.stack([coded.tables[0], coded.tables[-1]]).float()
        return Coding(tables, _layout(coded.ratios[-1]))
    pixels = images.read(number)
    if not is_plain(pixels):
        return None
    grid = estimate_grid(pixels)
    return None if grid is None or grid.tables is None else Coding(grid.tables, _layout(grid.ratio))


def _layout(ratio: Ratio) -> str:
    return next((name for name, known in SUBSAMPLINGS.items() if known == ratio), "420")


class OwnTables(Synthetic):
    """JPEG in one of several ways, drawn for each image. They are in order, coarsest first."""

    def __init__(self, codings: Sequence[Coding]) -> None:
        self.codings = codings
        self.tables = codings[len(codings) // 2].tables
        self.finest_step = min(coding.tables[0].mean().item() for coding in codings)
        qualities = [nearest_quality(coding.tables[0]) for coding in codings]
        self.axis, self.value = "quality", nearest_quality(self.tables[0])
        if min(qualities) < max(qualities):
            self.label = f"q{min(qualities)}-{max(qualities)}"
        else:
            exact = torch.equal(self.tables[0], quality_tables(self.value)[0])
            self.label = f"{'' if exact else 'about '}q{self.value}"

    def spoil(self, original: Tensor, rng: np.random.Generator) -> Spoiled:
        tables, subsampling = self.codings[int(rng.integers(len(self.codings)))]
        return Spoiled(original, JPEG(subsampling=subsampling, tables=tables).encode(original))


def by_coarseness(codings: Sequence[Coding]) -> list[OwnTables]:
    """One condition for each quality, or for each range of them if there are many."""
    ordered = sorted(codings, key=lambda coding: -mean_step(coding.tables[0]).item())
    qualities = np.array([nearest_quality(coding.tables[0]) for coding in ordered])
    distinct = np.unique(qualities)
    return [
        OwnTables([ordered[number] for number in np.flatnonzero(np.isin(qualities, group))])
        for group in np.array_split(distinct, min(len(distinct), _MOST_CONDITIONS))
    ]
