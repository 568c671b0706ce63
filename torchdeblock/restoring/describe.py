"""What ``info`` prints about a picture."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.codec.sampling import SUBSAMPLINGS, Ratio
from torchdeblock.codec.tables import quality_tables
from torchdeblock.core.tensors import PEAK
from torchdeblock.forensics.estimate import nearest_quality
from torchdeblock.forensics.history import History, histories_of_pixels, history_of_coded
from torchdeblock.forensics.regions import Box
from torchdeblock.io.images import read_picture
from torchdeblock.io.jpeg_reader import is_jpeg, read_jpeg_file
from torchdeblock.io.picture import Picture
from torchdeblock.layer.tiles import decode_in_tiles

# Blockiness is measured on this much of the middle of a large picture.
_MEASURED_SIDE = 2048


def describe(path: Path, max_megapixels: float) -> str:
    jpeg = read_jpeg_file(path, max_megapixels) if is_jpeg(path) else None
    facts: dict[str, str] = {}
    tables: Sequence[Tensor] = ()
    offset = (0, 0)
    if jpeg and jpeg.coded:
        pixels, coding = decode_in_tiles(jpeg.coded), f"{jpeg.structure.process} JPEG"
        picture = Picture(pixels, metadata=jpeg.metadata, notes=jpeg.notes, coded=jpeg.coded)
    else:
        picture = read_picture(path, max_megapixels)
        coding = f"JPEG in {picture.format.upper()}"
    pixels, metadata, notes = picture.pixels, picture.metadata, picture.notes
    if coded := picture.coded:
        facts["coding"] = f"{coding}, {coded.colour}, {coded.precision} bits"
        factors = ", ".join(f"{across}x{down}" for down, across in coded.sampling)
        facts["sampling"] = f"{_layout(coded.ratios)} (factors {factors})"
        facts["quality"] = _quality(coded.tables[0])
        histories: dict[Box | None, History] = {None: history_of_coded(coded)}
        tables = [table * (2**coded.precision - 1) / PEAK for table in coded.tables]
    else:
        histories = histories_of_pixels(pixels, picture.webp_quantizer)
        grid = histories.get(None, History()).last
        facts["coding"] = (
            f"lossless JPEG, {jpeg.structure.precision} bits" if jpeg else picture.format.upper()
        )
        if not histories:
            facts["quality"] = "no sign of JPEG compression"
        if grid and grid.tables is not None:
            offset, tables = grid.offset, list(grid.tables[: len(pixels)])
            facts["sampling"] = _layout([(1, 1), grid.ratio, grid.ratio][: len(pixels)])
            facts["quality"] = f"{_quality(tables[0])}, estimated from the pixels"
            facts["grid"] = f"cut by {offset[0]} rows and {offset[1]} columns"
    if told := [
        f"{box}: {h}" if box else str(h) for box, h in histories.items() if box or h.is_long
    ]:
        facts["history"] = f"\n{'':14}".join(told)
    height, width = pixels.shape[-2:]
    size = path.stat().st_size
    facts = {"size": f"{width}x{height}, orientation {metadata.orientation}", **facts}
    facts["rate"] = f"{size} bytes, {8 * size / (height * width):.3f} bits per pixel"
    facts["blockiness"] = _blockiness(pixels, offset)
    if notes:
        facts["note"] = "; ".join(notes)
    lines = [str(path), *(f"  {name + ':':<12}{fact}" for name, fact in facts.items())]
    return "\n".join([*lines, *_table_lines(tables)])


def _layout(ratios: Sequence[Ratio]) -> str:
    if len(ratios) == 1:
        return "gray"
    names = {ratio: name for name, ratio in SUBSAMPLINGS.items()} | {(2, 4): "410"}
    usual = ratios[0] == (1, 1) and ratios[1] == ratios[2] and ratios[1] in names
    return ":".join(names[ratios[1]]) if usual else "unusual"


def _quality(table: Tensor) -> str:
    quality = nearest_quality(table)
    exact = torch.equal(table, quality_tables(quality)[0])
    return str(quality) if exact else f"about {quality} (not libjpeg's table)"


def _blockiness(pixels: Tensor, offset: tuple[int, int]) -> str:
    top, left = (
        max(0, side - _MEASURED_SIDE) // 16 * 8 + (-cut % 8 if side > 8 else 0)
        for side, cut in zip(pixels.shape[-2:], offset, strict=True)
    )
    part = pixels[:, top : top + _MEASURED_SIDE, left : left + _MEASURED_SIDE]
    return f"GBIM {metrics.gbim(part):.2f} (1 is none), BEF {metrics.bef(part) * PEAK**2:.2f}"


def _table_lines(tables: Sequence[Tensor]) -> list[str]:
    planes: dict[tuple[int, ...], list[str]] = {}
    for number, table in enumerate(tables):
        planes.setdefault(tuple(table.round().int().flatten().tolist()), []).append(str(number))
    lines = []
    for steps, numbers in planes.items():
        lines.append(f"  table of plane {', '.join(numbers)}:")
        lines += [
            "  " + "".join(f"{s:>6}" for s in steps[row : row + 8]) for row in range(0, 64, 8)
        ]
    return lines
