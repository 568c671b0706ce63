"""Finding image files, and reading them with their depth, alpha and metadata."""

import logging
import struct
import zlib
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.limits import DEFAULT_MAX_MEGAPIXELS
from torchdeblock.core.tensors import as_uint8
from torchdeblock.io import markers
from torchdeblock.io.content import Bytes, damaged, mapped
from torchdeblock.io.formats import heif, jpeg, pillow, png, pnm, tiff
from torchdeblock.io.picture import Picture
from torchdeblock.jobs.files import walk
from torchdeblock.jobs.formats import ARRAY_SUFFIXES

#: What the decoders raise on a damaged file.
FAULTS = (
    *(OSError, SyntaxError, ValueError, EOFError, RuntimeError, LookupError, TypeError),
    *(ArithmeticError, struct.error, zlib.error, Image.DecompressionBombError),
)

logger = logging.getLogger(__name__)


def find_images(paths: Sequence[Path], suffixes: Collection[str]) -> list[Path]:
    """The given files, and the images below the given folders."""
    found: list[Path] = []
    for path in paths:
        if not path.exists():
            raise UsageError(f"{path} does not exist; give an image file or a folder of images")
        images = _in_folder(path, suffixes) if path.is_dir() else [path]
        if not images:
            raise UsageError(f"{path} holds no images; give a folder of PNG, TIFF or JPEG files")
        found += images
    return list(dict.fromkeys(found))


def _in_folder(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Arrays count only where there are no pictures. Beside those, they are often labels."""
    files = walk(folder, suffixes)
    pictures = [path for path in files if not path.name.lower().endswith(tuple(ARRAY_SUFFIXES))]
    if 0 < len(pictures) < len(files):
        _log_once(folder, "the .npy and NIfTI files beside its pictures are skipped unless named")
    return pictures or files


def read_picture(path: Path, max_megapixels: float = DEFAULT_MAX_MEGAPIXELS) -> Picture:
    """Decode an image file of any mode and depth, by its content and not by its name."""
    with mapped(path) as data, np.errstate(all="ignore"):
        try:
            return _reader(data)(data, max_megapixels)
        except InputError:
            raise
        except UnidentifiedImageError:
            if _reader(data) is pillow.read:
                raise InputError(
                    "not an image that can be read; use JPEG, PNG, TIFF or WebP"
                ) from None
            raise InputError("damaged, or of a rare kind; save it again as PNG") from None
        except FAULTS as error:
            raise damaged(" ".join(str(error).split())) from None


def read_pixels(path: Path) -> Tensor:
    """An image's gray or RGB pixels as uint8, upright, without its alpha. Notes are logged."""
    picture = read_picture(path)
    if picture.notes:
        _log_once(path, "; ".join(picture.notes))
    return as_uint8(picture.turned_upright().pixels)


def _reader(data: Bytes) -> Callable[[Bytes, float], Picture]:
    start = data[:8]
    if start.startswith(markers.SIGNATURE):
        return jpeg.read
    if start == png.SIGNATURE:
        return png.read
    if start.startswith(tiff.SIGNATURES):
        return tiff.read
    if start.startswith(pnm.SIGNATURES) and (start[2:3].isspace() or start[2:3] == b"#"):
        return pnm.read
    return heif.read if heif.is_heif(data) else pillow.read


@lru_cache(maxsize=4096)
def _log_once(path: Path, note: str) -> None:
    logger.warning("%s: note: %s", path, note)
