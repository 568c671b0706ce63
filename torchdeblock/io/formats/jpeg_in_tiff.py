"""The coefficients of a TIFF whose strips or tiles are JPEG streams."""

from dataclasses import replace
from typing import Any

import torch

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import Colour
from torchdeblock.core.errors import InputError
from torchdeblock.io.content import Bytes
from torchdeblock.io.jpeg_reader import parse_jpeg

_JPEG = 7
# By photometric interpretation and samples a pixel. The streams themselves do not tell.
_COLOURS: dict[tuple[int, int], Colour] = {(1, 1): "gray", (2, 3): "rgb", (6, 3): "ycbcr"}


def read_coded(data: Bytes, page: Any) -> Coded | None:
    """A page of tifffile's as one picture, unless its pieces differ in their grids or tables."""
    colour = _COLOURS.get((page.photometric, page.samplesperpixel))
    if page.compression != _JPEG or not colour or page.planarconfig != 1:
        return None
    # The tables that all pieces share are a stream of their own, with a start and an end marker.
    head = page.jpegtables[:-2] if page.jpegtables else b"\xff\xd8"
    height, width = page.chunks[:2]
    down, across = -(-page.imagelength // height), -(-page.imagewidth // width)
    if len(page.dataoffsets) != down * across:
        return None
    places = zip(page.dataoffsets, page.databytecounts, strict=False)
    try:
        found = [parse_jpeg(head + data[at + 2 : at + n], height * width / 1e6) for at, n in places]
    except InputError:
        return None
    pieces = [jpeg.coded for jpeg in found if jpeg.coded]
    if len(pieces) != down * across or not _alike(pieces):
        return None
    first, rows = pieces[0], [pieces[n : n + across] for n in range(0, len(pieces), across)]
    off_grid = (len(rows) > 1 and height % first.unit[0]) or (across > 1 and width % first.unit[1])
    covered = sum(row[0].size[0] for row in rows) >= page.imagelength
    if off_grid or not covered or first.size[1] != width:
        return None
    indices = tuple(
        torch.cat([torch.cat([piece.indices[n] for piece in row], dim=1) for row in rows])
        for n in range(len(first.indices))
    )
    size = page.imagelength, page.imagewidth
    return replace(first, indices=indices, size=size, colour=colour).crop(0, 0, *size)


def _alike(pieces: list[Coded]) -> bool:
    """Only the last strip may be lower than the others."""
    first = pieces[0]
    return all(
        (piece.sampling, piece.size[1]) == (first.sampling, first.size[1])
        and (piece.size == first.size or piece is pieces[-1])
        and all(map(torch.equal, piece.tables, first.tables))
        for piece in pieces
    )
