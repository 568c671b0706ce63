"""Writing pictures as PNG, TIFF, WebP or high-quality JPEG, with all the metadata that fit."""

from dataclasses import replace
from pathlib import Path

from torchdeblock.core.errors import InputError
from torchdeblock.io.formats import jpeg, png, tiff, webp
from torchdeblock.io.jpeg_metadata import for_jpeg
from torchdeblock.io.metadata import Metadata, with_texts_in_xmp
from torchdeblock.io.picture import Picture, in_srgb
from torchdeblock.io.profiles import with_fitting_profile, with_profile
from torchdeblock.jobs.files import atomic_path
from torchdeblock.jobs.formats import ImageFormat

_LONGEST_SIDE = {"webp": 16383, "jpeg": 65500}


def write_picture(
    picture: Picture, path: Path, kind: ImageFormat, *, deep: bool = False
) -> list[str]:
    """Write atomically, and return notes on what the file lacks.

    ``deep`` asks for 16 bits a sample, which ``png16`` always has, and WebP and JPEG never.
    """
    _check_fits(picture, kind)
    notes = []
    if deep and kind in ("webp", "jpeg"):
        notes.append(f"has more than the 8 bits that {kind} gets here; png and tiff keep them")
    if len(picture.channels) == 4 and kind not in ("tiff", "jpeg"):
        notes.append("is converted from CMYK to sRGB; tiff and jpeg keep the inks")
        picture = in_srgb(picture)
    elif len(picture.channels) == 1 and kind == "webp":
        picture = in_srgb(picture)
    picture = replace(picture, metadata=_fitted(picture, kind))
    with atomic_path(path) as partial, partial.open("w+b") as file:
        if kind == "jpeg":
            jpeg.write(replace(picture, alpha=None), file)
        elif kind == "webp":
            webp.write(picture, file)
        elif kind == "tiff":
            tiff.write(picture, file, deep=deep)
        else:
            png.write(picture, file, deep=deep or kind == "png16")
    return notes + picture.metadata.notes()


def _check_fits(picture: Picture, kind: ImageFormat) -> None:
    if max(picture.channels.shape[-2:]) > _LONGEST_SIDE.get(kind, 1 << 31):
        raise InputError(f"{kind} holds {_LONGEST_SIDE[kind]} pixels a side at most; write a PNG")
    if kind == "jpeg" and not picture.is_opaque:
        raise InputError("has transparency, which JPEG cannot hold; flatten it, or write a PNG")


def _fitted(picture: Picture, kind: ImageFormat) -> Metadata:
    metadata, channels = picture.metadata, len(picture.channels)
    if kind in ("png", "png16"):
        return with_fitting_profile(metadata, channels)
    if kind == "jpeg":
        return for_jpeg(metadata, channels)
    metadata = with_texts_in_xmp(with_profile(metadata, channels))
    if kind == "webp" and metadata.photoshop:
        return metadata.losing("its IPTC and Photoshop data (WebP has no place for them)")
    return metadata
