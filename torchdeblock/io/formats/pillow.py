"""Reading with Pillow, which serves every format up to 8 bits a sample."""

import io
import re
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import Image, ImageCms, UnidentifiedImageError
from PIL.ImageFile import ImageFile

from torchdeblock.core.limits import check_size
from torchdeblock.io.content import Bytes
from torchdeblock.io.formats import webp
from torchdeblock.io.metadata import COMMENT, Metadata, gathered
from torchdeblock.io.picture import PEAK_16, SEVERAL_PICTURES, Picture, from_samples

# Pillow tries only these, whatever the file's name: its other readers can start programs.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "AVIF", "JPEG2000", "PPM")
_CODESTREAM = re.compile(rb"\xff\x4f\xff\x51.{38}(.)", re.DOTALL)
_LIMIT_LOCK = threading.Lock()


def opened(data: Bytes, max_megapixels: float) -> ImageFile:
    """An image whose size is checked from its header, against our limit and not Pillow's.

    ``Image.open`` would apply Pillow's, which is one setting for all threads.
    """
    Image.init()
    for reader, accepts in (Image.OPEN[name] for name in _FORMATS if name in Image.OPEN):
        # A text in place of True says that this build of Pillow lacks the codec.
        if accepts and (answer := accepts(data[:16])) and not isinstance(answer, str):
            with suppress(SyntaxError, IndexError, TypeError, struct.error):
                image = _header(reader, data)
                check_size(image.height, image.width, max_megapixels)
                return image
    raise UnidentifiedImageError


def read(data: Bytes, max_megapixels: float) -> Picture:
    with opened(data, max_megapixels) as image:
        several = getattr(image, "n_frames", 1) > 1
        picture = _deep_jpeg2000(data, image) or pixels_of(image)
        picture = replace(picture, metadata=metadata_of(image), format=str(image.format).lower())
    if picture.format == "webp":
        picture = replace(picture, webp_quantizer=webp.quantizer_of(data))
    return picture.noting(SEVERAL_PICTURES) if several else picture


def pixels_of(image: Image.Image) -> Picture:
    if image.mode == "F":
        return from_samples(np.array(image))
    if image.mode.startswith("I"):
        return from_samples(np.array(image), PEAK_16)
    if image.mode == "LAB":
        lab, srgb = ImageCms.createProfile("LAB"), ImageCms.createProfile("sRGB")
        rgb = ImageCms.profileToProfile(image, lab, srgb, outputMode="RGB")
        return from_samples(np.array(rgb), 255).noting("is converted from Lab to sRGB")
    if image.mode != "CMYK":
        colour = "L" if Image.getmodebase(image.mode) == "L" and image.mode[0] != "P" else "RGB"
        image = image.convert(colour + "A" * image.has_transparency_data)
    return from_samples(np.array(image), 255, inks=image.mode == "CMYK")


def metadata_of(image: Image.Image) -> Metadata:
    info = image.info
    found = gathered(
        info.get("exif"), info.get("xmp"), info.get("icc_profile"), dpi=info.get("dpi", ())
    )
    return replace(found, texts=((COMMENT, info["comment"]),) if info.get("comment") else ())


def _header(reader: Callable[..., ImageFile], data: Bytes) -> ImageFile:
    with suppress(Image.DecompressionBombError):
        return reader(io.BytesIO(data))
    # The readers of WebP and GIF apply Pillow's limit themselves, from 179 megapixels on.
    with _LIMIT_LOCK:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return reader(io.BytesIO(data))
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _deep_jpeg2000(data: Bytes, image: ImageFile) -> Picture | None:
    found = _CODESTREAM.search(data) if image.format == "JPEG2000" else None
    if found is None or not 8 <= found[1][0] < 16:  # The byte is the bits less one, if unsigned.
        return None
    import imagecodecs  # Rarely needed.

    samples = imagecodecs.jpeg2k_decode(bytes(data), planar=False)
    return from_samples(samples, 2 ** (found[1][0] + 1) - 1, inks=image.mode == "CMYK")
