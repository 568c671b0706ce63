"""A JPEG file as pixels. Its coefficients are the business of ``jpeg_reader``."""

import io
from dataclasses import replace
from typing import BinaryIO

from torchdeblock.codec.colour import mix_planes
from torchdeblock.core.tensors import PEAK, from_levels, to_levels
from torchdeblock.io.content import Bytes, damaged
from torchdeblock.io.formats import pillow
from torchdeblock.io.jpeg_metadata import metadata_segments
from torchdeblock.io.jpeg_reader import parse_jpeg
from torchdeblock.io.markers import Structure, essentials
from torchdeblock.io.picture import Picture, from_samples, to_pillow


def read(data: Bytes, max_megapixels: float) -> Picture:
    jpeg = parse_jpeg(data, max_megapixels)
    structure, coded = jpeg.structure, jpeg.coded
    if coded is None:
        picture = _lossless(data, structure)
    elif coded.precision > 8:
        picture = Picture(from_levels(coded.channels(), coded.dtype))
    else:
        try:  # libjpeg needs less time and memory.
            with pillow.opened(essentials(data, structure), max_megapixels) as image:
                picture = pillow.pixels_of(image)
        except OSError:  # Pillow cannot decode a long arithmetic scan, for one.
            picture = Picture(coded.channels().clamp(0, 255).byte())
    return replace(picture, metadata=jpeg.metadata, format="jpeg", notes=jpeg.notes)


def write(picture: Picture, file: BinaryIO) -> None:
    """At quality 97 and 4:4:4, with metadata that went through ``for_jpeg``."""
    options = {"dpi": picture.metadata.dpi} if picture.metadata.dpi else {}
    to_pillow(picture).save(bare := io.BytesIO(), "JPEG", quality=97, subsampling=0, **options)
    data = bare.getbuffer()
    first_end = 4 + int.from_bytes(data[4:6])  # JFIF's segment has to come first.
    file.writelines([data[:first_end], *metadata_segments(picture.metadata), data[first_end:]])


def _lossless(data: Bytes, structure: Structure) -> Picture:
    import imagecodecs  # Pillow reads only those of 8 bits.

    if not structure.has_end:
        raise damaged("the file ends early")
    count = len(structure.components)
    # libjpeg converts no colours in this mode, so it is told that there is nothing to convert.
    space = {1: "GRAYSCALE", 3: "RGB", 4: "CMYK"}[count]
    samples = imagecodecs.jpeg8_decode(
        essentials(data, structure), colorspace=space, outcolorspace=space
    )
    picture = from_samples(samples, 2**structure.precision - 1, inks=count == 4)
    if structure.colour in ("gray", "rgb"):
        return picture
    middle = PEAK * 2 ** (structure.precision - 1) / (2**structure.precision - 1)
    mixed = mix_planes(list(to_levels(picture.channels)), structure.colour, middle)
    return Picture(from_levels(mixed, picture.channels.dtype))
