"""What decides how a picture looks beside its pixels: EXIF, colour profile and resolution."""

import struct
import warnings
from dataclasses import dataclass, replace

from PIL import ExifTags, Image
from torch import Tensor

_TAG = ExifTags.Base
_DESCRIPTIVE_TAGS = (
    *(_TAG.Make, _TAG.Model, _TAG.DateTime, _TAG.Software),
    *(_TAG.Artist, _TAG.Copyright, _TAG.ImageDescription),
)
_PREFIX = b"Exif\0\0"


@dataclass(frozen=True)
class Metadata:
    """``png_colour`` holds a PNG's gamma and primaries, as (chunk type, data)."""

    exif: bytes | None = None
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1
    png_colour: tuple[tuple[bytes, bytes], ...] = ()

    def turned_upright(self) -> "Metadata":
        """The metadata for pixels that :func:`upright` has turned, which ask for no turn."""
        if self.orientation == 1:
            return self
        dpi = self.dpi[::-1] if self.dpi and self.orientation >= 5 else self.dpi
        try:
            tags = parse_exif(self.exif or b"")
            tags[_TAG.Orientation] = 1
            if self.orientation >= 5:
                _swap(tags, _TAG.XResolution, _TAG.YResolution)
                _swap(tags.get_ifd(ExifTags.IFD.Exif), _TAG.ExifImageWidth, _TAG.ExifImageHeight)
            exif = tags.tobytes()
        except Exception:  # As in exif_metadata.
            exif = None
        return replace(self, exif=exif, dpi=dpi, orientation=1)


def upright(planes: Tensor, orientation: int) -> Tensor:
    """Turn ``(..., H, W)`` as a viewer does for this EXIF orientation."""
    if orientation >= 5:
        planes = planes.mT
    flipped = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-1], 7: [-2, -1], 8: [-2]}.get(orientation)
    return planes.flip(flipped) if flipped else planes


def parse_exif(block: bytes) -> Image.Exif:
    tags = Image.Exif()
    with warnings.catch_warnings(action="ignore"):
        tags.load(block)
    return tags


def exif_metadata(block: bytes) -> Metadata:
    """An EXIF block, with the orientation and resolution that it states."""
    block = _PREFIX + block.removeprefix(_PREFIX)
    try:
        tags = parse_exif(block)
        orientation = tags.get(_TAG.Orientation, 1)
        per_inch = {2: 1.0, 3: 2.54}.get(tags.get(_TAG.ResolutionUnit, 2), 0.0)
        dpi = [float(tags.get(tag, 0)) * per_inch for tag in (_TAG.XResolution, _TAG.YResolution)]
    except Exception:  # Pillow raises many kinds on broken EXIF, which must not cost the picture.
        return Metadata()
    orientation = int(orientation) if orientation in range(1, 9) else 1
    return Metadata(exif=block, dpi=_plausible(dpi), orientation=orientation)


def with_resolution(block: bytes | None, dpi: tuple[float, float]) -> bytes:
    """An EXIF block that states ``dpi``, for formats that have no other place for it."""
    if block and exif_metadata(block).dpi == dpi:
        return block
    tags = parse_exif(block or b"")
    tags.update({_TAG.XResolution: dpi[0], _TAG.YResolution: dpi[1], _TAG.ResolutionUnit: 2})
    return tags.tobytes()


def image_metadata(image: Image.Image) -> Metadata:
    """The metadata of an image that Pillow has loaded."""
    info = image.info
    # Pillow turns a TIFF upright while it loads, so its orientation is rightly left out.
    exif = descriptive_tags(image.getexif()) if image.format == "TIFF" else info.get("exif")
    metadata = exif_metadata(exif) if exif else Metadata()
    chunks = [(b"sRGB", bytes([info["srgb"]]))] if "srgb" in info else []
    gamma = [info["gamma"]] if "gamma" in info else []
    for kind, values in ((b"gAMA", gamma), (b"cHRM", info.get("chromaticity", []))):
        if image.format == "PNG" and values:
            chunks.append((kind, b"".join(struct.pack(">I", round(v * 1e5)) for v in values)))
    dpi = _plausible([float(value) for value in info.get("dpi", ())]) or metadata.dpi
    return replace(metadata, icc=info.get("icc_profile") or None, dpi=dpi, png_colour=tuple(chunks))


def _plausible(dpi: list[float]) -> tuple[float, float] | None:
    return (dpi[0], dpi[1]) if len(dpi) == 2 and all(1 < value < 65536 for value in dpi) else None


def descriptive_tags(tags: Image.Exif) -> bytes | None:
    """An EXIF block without the tags about a file's layout, which in a TIFF share its directory."""
    kept = Image.Exif()
    kept.update({tag: tags[tag] for tag in _DESCRIPTIVE_TAGS if tag in tags})
    for group in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
        if tags.get_ifd(group):
            # The pointer to a further directory would lead nowhere in the new block.
            kept[group] = {
                k: v for k, v in tags.get_ifd(group).items() if k != ExifTags.IFD.Interop
            }
    return kept.tobytes() if kept else None


def _swap(tags: Image.Exif | dict[int, object], first: int, second: int) -> None:
    if first in tags and second in tags:
        tags[first], tags[second] = tags[second], tags[first]
