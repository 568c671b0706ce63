"""Measured data with its values as they are stored: pictures, ``.npy``, TIFF stacks and NIfTI."""

import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.io.content import Bytes, damaged, mapped
from torchdeblock.io.formats import tiff
from torchdeblock.io.images import FAULTS, read_picture
from torchdeblock.io.metadata import FLIPS, TRANSPOSED
from torchdeblock.io.picture import SEVERAL_PICTURES, likely_peak
from torchdeblock.jobs.formats import NIFTI_SUFFIXES

MOST_VALUES = 750_000_000
_MOST_LAST_CHANNELS = 16
_FIRST_PAGE = f"{SEVERAL_PICTURES}; give --volumes to take them as slices"


class Stored(NamedTuple):
    """Values in their own units.

    Attributes:
        values: a picture ``(C, H, W)``, or a volume with its slices first, ``(D, C, H, W)``.
        white: what the file takes for white, with 0 as black. None leaves it to the dtype.
        guessed: whether ``white`` is only a guess.
        notes: where the values are not all that the file holds.
    """

    values: np.ndarray
    white: float | None = None
    guessed: bool = False
    notes: tuple[str, ...] = ()


def read_stored(path: Path, volumes: bool = False) -> Stored:
    """Any data file. ``volumes`` tells how to take an array's axes and a TIFF's pages."""
    try:
        if path.name.lower().endswith(NIFTI_SUFFIXES):
            return Stored(_read_nifti(path))
        with mapped(path) as data:
            if data[:6] == np.lib.format.MAGIC_PREFIX:
                return Stored(arranged(_read_npy(path), volumes))
            stack = _read_tiff(data, volumes) if data[:4] in tiff.SIGNATURES else None
    except (InputError, UsageError):
        raise
    except FAULTS as error:
        raise damaged(" ".join(str(error).split())) from None
    return stack or _read_picture(path, volumes)


def arranged(array: np.ndarray, volumes: bool) -> np.ndarray:
    """An array whose axes have no names, as :class:`Stored` holds it.

    Three axes are ``(C, H, W)``, or with ``volumes`` ``(D, H, W)``. Four are ``(C, D, H, W)``.
    A last axis of 1 or 3, or a short one after longer ones, holds the channels.

    >>> [arranged(np.zeros(shape), False).shape for shape in [(40, 50), (5, 40, 50), (40, 50, 5)]]
    [(1, 40, 50), (5, 40, 50), (5, 40, 50)]
    >>> [arranged(np.zeros(shape), True).shape for shape in [(9, 40, 50), (2, 9, 40, 50)]]
    [(9, 1, 40, 50), (9, 2, 40, 50)]
    """
    if not 2 <= array.ndim <= 4 or not array.size:
        raise InputError(
            f"has the shape {array.shape}; give (H, W), (C, H, W), (D, H, W) or (C, D, H, W)"
        )
    if array.ndim == 2:
        return array[None]
    if array.ndim == 3 and volumes:
        return array[:, None]
    *others, last = array.shape
    if last in (1, 3) or (last <= _MOST_LAST_CHANNELS and last < min(others)):
        return np.moveaxis(array, -1, -3)
    return array if array.ndim == 3 else array.swapaxes(0, 1)


def _check_count(shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"holds {'×'.join(map(str, shape))} values, over the limit of {MOST_VALUES:,}; "
            "cut it into parts"
        )


def _read_picture(path: Path, volumes: bool) -> Stored:
    picture = read_picture(path).turned_upright()
    values, notes = picture.pixels.numpy(), picture.notes
    if picture.format == "tiff":
        notes = tuple(_FIRST_PAGE if n == SEVERAL_PICTURES and not volumes else n for n in notes)
        notes += ("its last band is marked as alpha, and left out",) * (not picture.is_opaque)
    if values.dtype == np.uint8 or picture.white is None:
        return Stored(values, notes=notes)
    return Stored(np.rint(values * picture.white).astype(np.uint16), picture.white, notes=notes)


def _read_npy(path: Path) -> np.ndarray:
    try:
        # A map checks the header against the file's size before any memory is taken.
        array = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
        raise InputError(
            "holds Python objects, which only pickle could read; save an array of numbers"
        ) from None
    _check_count(array.shape)
    return np.array(array)


def _read_nifti(path: Path) -> np.ndarray:
    """With the file's slope and intercept applied. Its axes are x, y, z, and then channels."""
    try:
        import nibabel
    except ImportError:
        raise UsageError(
            f"{path} needs nibabel to be read; pip install 'torchdeblock[nifti]'"
        ) from None
    try:
        image: Any = nibabel.load(path, mmap=False)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise damaged(str(error)) from None
    _check_count(image.shape)
    values = np.atleast_3d(np.asarray(image.dataobj))
    values = values.reshape(*values.shape[:3], -1).transpose(2, 3, 1, 0)
    return values[0] if len(values) == 1 else values


def _read_tiff(data: Bytes, volumes: bool) -> Stored | None:
    """A stack of pages, several bands, or signed, wide or float samples. None for a picture.

    Pages may as well be those of a document, so they are slices only with ``volumes``.
    """
    import tifffile  # Rarely needed.

    with tiff.quietly(), tifffile.TiffFile(io.BytesIO(data)) as file:
        page, first = file.pages.first, file.series[0]
        if page.photometric not in (tiff.GRAY, tiff.RGB) or page.bitspersample == 1:
            return None
        # A stack that was written page by page has a series for each.
        parts: list[Any] = [
            s for s in file.series if (s.shape, s.dtype) == (first.shape, first.dtype)
        ]
        left_out = len(file.series) - len(parts)
        notes = (f"has {left_out} more pictures of other sizes, left out",) * bool(left_out)
        if not volumes and _stacked(*_layout(parts)):
            parts, notes = [page], (_FIRST_PAGE,)
        axes, shape = _layout(parts)
        bands = _bands(page)
        has_pages = any(n > 1 and axis not in "YXS" for axis, n in zip(axes, shape, strict=True))
        is_wide = first.dtype.kind != "u" or first.dtype.itemsize > 2
        has_bands = page.photometric == tiff.GRAY and len(bands) > 1
        if not (has_pages or is_wide or has_bands):
            return None
        _check_count(shape)
        ends = (a + n for a, n in zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends) > len(data):
            raise EOFError("the file ends early")
        values = np.stack([part.asarray(maxworkers=1).reshape(shape[1:]) for part in parts])
        if len(bands) < page.samplesperpixel:
            values = values.take(bands, axes.index("S"))
            notes += ("its alpha, and any other band besides red, green and blue, is left out",)
        turn = page.tags.valueof("Orientation", 1)
    values = _by_named_axes(values, axes)
    values = values.swapaxes(-2, -1) if turn in TRANSPOSED else values
    values = np.ascontiguousarray(np.flip(values, tuple(FLIPS.get(turn, ()))))
    values = values if volumes or values.ndim == 3 else values[0]  # One page can have a depth.
    if values.dtype.itemsize > 2 or values.dtype.kind == "f":
        white = likely_peak(values) if values.dtype.kind != "c" and values.min() >= 0 else 1
        if white in (255, 65535):
            return Stored(values, white, guessed=True, notes=notes)
    return Stored(values, notes=notes)


def _layout(parts: Sequence[Any]) -> tuple[str, tuple[int, ...]]:
    """The axes and the shape of a TIFF's series or pages, once they are stacked."""
    return "I" + parts[0].axes, (len(parts), *parts[0].shape)


def _stacked(axes: str, shape: Sequence[int]) -> list[int]:
    """The axes that are neither a picture's nor a channel's."""
    return [n for n, axis in enumerate(axes) if axis not in "YXSC" and shape[n] > 1]


def _bands(page: Any) -> list[int]:
    """The samples that are data. In a colour picture, the others are an editor's masks."""
    if page.photometric == tiff.RGB:
        return [0, 1, 2]
    alphas = {1 + n for n, kind in enumerate(page.extrasamples) if kind in tiff.ALPHAS}
    return [band for band in range(page.samplesperpixel) if band not in alphas]


def _by_named_axes(values: np.ndarray, axes: str) -> np.ndarray:
    """The slices lie along Z, or the last axis that is no channel's. All others are channels."""
    depth = axes.index("Z") if "Z" in axes else max(_stacked(axes, values.shape), default=0)
    values = np.moveaxis(values, (depth, axes.index("Y"), axes.index("X")), (0, -2, -1))
    values = values.reshape(len(values), -1, *values.shape[-2:])
    return values[0] if len(values) == 1 else values
