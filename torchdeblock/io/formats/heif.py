"""HEIC and AVIF, which share a container."""

import io
import re
from dataclasses import replace

import numpy as np

from torchdeblock.core.errors import InputError
from torchdeblock.core.limits import check_size
from torchdeblock.io.content import Bytes
from torchdeblock.io.formats import pillow
from torchdeblock.io.metadata import gathered
from torchdeblock.io.picture import PEAK_16, SEVERAL_PICTURES, Picture, from_samples
from torchdeblock.io.profiles import SRGB_TRANSFERS

_AVIF_BRANDS = (b"avif", b"avis")
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_HEAD = 65536
_CODE_POINTS = re.compile(rb"colrnclx\0(.)\0(.)", re.DOTALL)
_AV1_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)


def is_heif(data: Bytes) -> bool:
    return data[4:8] == b"ftyp" and data[8:12] in _AVIF_BRANDS + _HEIC_BRANDS


def read(data: Bytes, max_megapixels: float) -> Picture:
    brands = data[8 : min(int.from_bytes(data[:4]), 256)]
    is_avif = any(brand in brands for brand in _AVIF_BRANDS)
    picture = (_read_avif if is_avif else _read_heic)(data, max_megapixels)
    metadata = picture.metadata
    if b"tmap" in brands:
        metadata = metadata.losing("its HDR gain map")
    if not metadata.icc and (found := _CODE_POINTS.search(data[:_HEAD])):
        primaries, transfer = found[1][0], found[2][0]
        if primaries > 2 or transfer not in SRGB_TRANSFERS:
            code_points = bytes([1 if primaries == 2 else primaries, transfer, 0, 1])
            metadata = replace(metadata, png_colour=((b"cICP", code_points),))
    return replace(picture, metadata=metadata)


def _read_avif(data: Bytes, max_megapixels: float) -> Picture:
    picture = pillow.read(data, max_megapixels)
    flags = found[1][0] if (found := _AV1_FLAGS.search(data[:_HEAD])) else 0
    if not flags & 0x40:
        return picture
    import imagecodecs  # Pillow has cut it to 8 bits.

    deep = from_samples(imagecodecs.avif_decode(bytes(data), 0), 4095 if flags & 0x20 else 1023)
    return replace(picture, channels=deep.channels, alpha=deep.alpha)


def _read_heic(data: Bytes, max_megapixels: float) -> Picture:
    try:
        import pillow_heif
    except ImportError:
        raise InputError("reading HEIC needs an extra package: pip install pillow-heif") from None
    file = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    check_size(file.size[1], file.size[0], max_megapixels)
    samples, info = np.array(file), file.info
    picture = from_samples(samples, 255 if samples.dtype == np.uint8 else PEAK_16)
    picture = picture.unpremultiplied() if file.premultiplied_alpha else picture
    # The decoder has turned the pixels, as the container tells it to.
    metadata = gathered(*map(info.get, ("exif", "xmp", "icc_profile"))).turned_upright()
    for kind in info.get("aux", ()):
        metadata = metadata.losing("its HDR gain map" if "gainmap" in kind else "its mattes")
    if info.get("depth_images"):
        metadata = metadata.losing("its depth map")
    picture = replace(picture, metadata=metadata, format="heic")
    return picture.noting(SEVERAL_PICTURES) if len(file) > 1 else picture
