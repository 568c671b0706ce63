"""Reading a JPEG file's own coefficients and tables."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import torch

from torchdeblock.codec.coded import Coded
from torchdeblock.core.errors import InputError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS, check_size
from torchdeblock.core.tensors import PEAK
from torchdeblock.io import markers
from torchdeblock.io.content import Bytes, damaged, mapped
from torchdeblock.io.jpeg_metadata import has_gain_map, read_metadata
from torchdeblock.io.markers import Structure, read_structure
from torchdeblock.io.metadata import Metadata
from torchdeblock.io.picture import SEVERAL_PICTURES

# Arithmetic coding has no least size, but only a blank picture has more blocks for each byte. Up
# to this many it may be blank, which is 16 megapixels.
_ARITHMETIC_BLOCKS_PER_BYTE, _BLANK_BLOCKS = 64, 250_000


@dataclass(frozen=True)
class JpegFile:
    """A file's first picture. A lossless one has no ``coded``."""

    structure: Structure
    coded: Coded | None
    metadata: Metadata
    notes: tuple[str, ...] = ()


def read_jpeg(
    path: str | os.PathLike[str], *, max_megapixels: float = DEFAULT_MAX_MEGAPIXELS
) -> Coded:
    """The coefficients and tables of a JPEG file, as stored: EXIF orientation is not applied.

    A file that is truncated, lossless, over ``max_megapixels`` or not a JPEG raises ``ValueError``.
    """
    try:
        coded = read_jpeg_file(Path(path), max_megapixels).coded
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if coded is None:
        raise InputError(f"{path}: a lossless JPEG has no DCT coefficients; open it with Pillow")
    return coded


def is_jpeg(path: Path) -> bool:
    """Whether the content is a JPEG's, whatever the name says."""
    with mapped(path) as data:
        return data[:3] == markers.SIGNATURE


def read_jpeg_file(
    path: Path, max_megapixels: float = DEFAULT_MAX_MEGAPIXELS, *, salvage: bool = False
) -> JpegFile:
    with mapped(path) as data:
        return parse_jpeg(data, max_megapixels, salvage=salvage)


def parse_jpeg(
    data: Bytes, max_megapixels: float = DEFAULT_MAX_MEGAPIXELS, *, salvage: bool = False
) -> JpegFile:
    """With ``salvage``, damaged data are no error: what is missing is zero, and a note tells."""
    from torchdeblock.io.scans import Scans  # Numba is slow to import.

    structure = read_structure(data)
    check_size(structure.height, structure.width, max_megapixels)
    metadata = read_metadata(data, structure)
    if structure.process == "lossless":
        return JpegFile(structure, None, metadata)
    if not salvage and _claims_too_much(structure):
        raise damaged("too few data for the picture's size", salvageable=True)
    scans = Scans(data, structure)
    if not any(plane.present.any() for plane in scans.planes):
        raise damaged("none of the picture's data can be read")
    if not salvage and (fault := scans.fault):
        raise damaged(fault, salvageable=True)
    notes = scans.notes()
    if structure.application(markers.MPF, b"MPF\0") and not has_gain_map(data, structure):
        notes.append(SEVERAL_PICTURES)
    scale = PEAK / (2**structure.precision - 1)
    components = structure.components
    coded = Coded(
        indices=tuple(torch.from_numpy(plane.indices).contiguous() for plane in scans.planes),
        # Some encoders write a step of 0 for a frequency that they never use.
        tables=tuple(torch.tensor(c.table).clamp(min=1) * scale for c in components),
        sampling=tuple(c.sampling for c in components) if len(components) > 1 else ((1, 1),),
        size=(structure.height, structure.width),
        colour=structure.colour,
        precision=structure.precision,
    )
    return JpegFile(structure, coded, metadata, tuple(notes))


def _claims_too_much(structure: Structure) -> bool:
    """Whether the data cannot fill the stated size. Huffman coding needs a bit a block."""
    blocks = math.ceil(structure.height / 8) * math.ceil(structure.width / 8)
    if "arithmetic" in structure.process:
        return blocks > _BLANK_BLOCKS + _ARITHMETIC_BLOCKS_PER_BYTE * structure.scan_bytes
    return blocks > 8 * structure.scan_bytes
