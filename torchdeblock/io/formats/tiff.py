"""TIFF, of any depth, layout and compression."""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from torchdeblock.core.errors import InputError
from torchdeblock.core.limits import check_size
from torchdeblock.io import exif, iptc
from torchdeblock.io.content import Bytes
from torchdeblock.io.directories import BYTE, EMPTY, LONG, SHORT, UNDEFINED, Entry, Tiff, only
from torchdeblock.io.formats import jpeg_in_tiff, pillow
from torchdeblock.io.metadata import Metadata, gathered
from torchdeblock.io.picture import PEAK_16, SEVERAL_PICTURES, Picture, from_samples, to_samples

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, GRAY, RGB, _PALETTE, _INKS = 0, 1, 2, 3, 5
_COLOURS = {_WHITE_IS_ZERO: 1, GRAY: 1, RGB: 3, _PALETTE: 1, _INKS: 4}
ALPHAS = _PREMULTIPLIED, _ALPHA = 1, 2
_JPEG_COMPRESSIONS = (6, 7)
_XMP, _IPTC, _PHOTOSHOP, _ICC = 700, 33723, 34377, 34675
_NAMES = {34735: "its GeoTIFF coordinates", 37724: "its Photoshop layers"}
_MOST_SAMPLES = 16
_STRIP_BYTES = 1 << 20


def read(data: Bytes, max_megapixels: float) -> Picture:
    import tifffile  # Rarely needed.

    metadata = _metadata(Tiff(data))
    with quietly(), tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        check_size(page.imagelength, page.imagewidth, max_megapixels)
        if page.samplesperpixel * page.imagedepth > _MOST_SAMPLES:
            raise InputError(f"has over {_MOST_SAMPLES} samples a pixel; save it as gray or RGB")
        if any(a + n > len(data) for a, n in zip(page.dataoffsets, page.databytecounts)):  # noqa: B905
            raise EOFError("the file ends early")
        others = (other.keyframe for other in file.pages[1:3])
        several = page.imagedepth > 1 or any(not other.is_reduced for other in others if other)
        known = page.photometric in _COLOURS and page.compression in tifffile.TIFF.DECOMPRESSORS
        # libtiff knows the variants of fax and JPEG coding, and YCbCr and Lab.
        special = page.bitspersample == 1 or (
            page.compression in _JPEG_COMPRESSIONS and page.bitspersample == 8
        )
        picture = _pixels(page) if known and not special else None
        coded = jpeg_in_tiff.read_coded(data, page) if special else None
    if picture is None:
        with pillow.opened(data, max_megapixels) as image:
            # Pillow applies its own limit on the size, unless it is given the memory.
            tags = image.getexif()
            image.im = Image.new(image.mode, (tags[Base.ImageWidth], tags[Base.ImageLength])).im
            picture = pillow.pixels_of(image)
            if image.mode == "LAB":  # Such a profile does not describe Pillow's RGB.
                metadata = replace(metadata, icc=None)
        # Pillow has turned it upright, and the coefficients lie as they are stored.
        back = Metadata(orientation={6: 8, 8: 6}.get(metadata.orientation, metadata.orientation))
        picture = replace(replace(picture, metadata=back).turned_upright(), coded=coded)
    picture = replace(picture, metadata=metadata, format="tiff")
    return picture.noting(SEVERAL_PICTURES) if several else picture


def write(picture: Picture, file: BinaryIO, *, deep: bool) -> None:
    """The file starts with the EXIF block as it is, so that a maker's note keeps its offsets."""
    metadata, samples = picture.metadata, to_samples(picture, deep=deep)
    block = metadata.exif or EMPTY
    # exiftool leaves this mark in a gap of the block, and takes a file with it for no picture.
    tiff = Tiff(block[:8] + block[8:16].replace(b"ExifMeta", bytes(8)) + block[16:])
    height, width, count = samples.shape
    row = samples[0].nbytes
    rows = max(1, _STRIP_BYTES // row)
    sizes = [min(rows, height - top) * row for top in range(0, height, rows)]
    numbers = {
        Base.BitsPerSample: [8 * samples.itemsize] * count,
        Base.Compression: [1],
        Base.PhotometricInterpretation: [{1: GRAY, 3: RGB, 4: _INKS}[len(picture.channels)]],
        Base.SamplesPerPixel: [count],
        Base.PlanarConfiguration: [1],
        Base.ExtraSamples: [] if picture.alpha is None else [_ALPHA],
    }
    records, resources = iptc.split(metadata.photoshop or b"")
    entries: dict[int, Entry] = {
        **only(tiff.first, exif.DESCRIPTIVE),
        Base.ImageWidth: tiff.entry(LONG, width),
        Base.ImageLength: tiff.entry(LONG, height),
        Base.RowsPerStrip: tiff.entry(LONG, rows),
        Base.StripByteCounts: tiff.entry(LONG, *sizes),
        **{tag: tiff.entry(SHORT, *values) for tag, values in numbers.items()},
        **(tiff.resolution(metadata.dpi) if metadata.dpi else {}),
        _XMP: Entry(BYTE, metadata.xmp or b""),
        _IPTC: Entry(LONG, records + bytes(-len(records) % 4)),
        _PHOTOSHOP: Entry(BYTE, resources),
        _ICC: Entry(UNDEFINED, metadata.icc or b""),
    }

    def head(start: int) -> bytes:
        offsets = tiff.entry(LONG, *range(start, start + samples.nbytes, rows * row))
        present = {tag: entry for tag, entry in entries.items() if entry.value}
        return tiff.with_first(present | {Base.StripOffsets: offsets})

    if samples.nbytes >= 1 << 32 or (start := len(head(0))) + samples.nbytes >= 1 << 32:
        raise InputError("TIFF holds 4 GB at most; write a PNG")
    file.write(head(start))
    file.write(samples.astype(samples.dtype.newbyteorder(tiff.order), copy=False).data)  # type: ignore[arg-type]


@contextmanager
def quietly() -> Iterator[None]:
    """Drop tifffile's remarks on odd tags, in this thread alone."""
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def is_another_thread(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    logger.addFilter(is_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_another_thread)


def _pixels(page: Any) -> Picture:
    # The axes are separate planes, depth, height, width and interleaved samples.
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = np.moveaxis(stored, 0, -1).reshape(*stored.shape[1:3], -1)
    if samples.dtype.kind not in "uif" or samples.shape[-1] < _COLOURS[page.photometric]:
        raise InputError("its samples are not those of a picture; save it as gray, RGB or CMYK")
    colours, extras = _COLOURS[page.photometric], list(page.extrasamples)
    if not extras and samples.shape[-1] == colours + 1:
        extras = [_ALPHA]  # Some writers leave the tag out.
    alphas = [colours + n for n, kind in enumerate(extras) if kind in ALPHAS][:1]
    unused = samples.shape[-1] - colours - len(alphas)
    if unused:
        samples = samples[..., [*range(colours), *alphas]]
    peak = _peak(page, samples)
    if samples.dtype.kind == "i" and peak and samples.min() < 0:
        samples, peak = samples.astype(np.int32) + peak + 1, 2 * peak + 1
    if page.photometric == _PALETTE:
        samples, peak = _looked_up(samples, page.colormap, peak or 1)
    picture = from_samples(samples, peak, inks=page.photometric == _INKS)
    channels = (picture.unpremultiplied() if _PREMULTIPLIED in extras else picture).channels
    if page.photometric == _WHITE_IS_ZERO:
        channels = (1 if channels.is_floating_point() else 255) - channels
    note = f"has {unused} extra channel{'s' * (unused > 1)} besides colour and alpha, left out here"
    return replace(picture, channels=channels).noting(*[note] * bool(unused))


def _peak(page: Any, samples: np.ndarray) -> int | None:
    """White, unless the samples are floats or so wide that programs use only a part of them."""
    if isinstance(page.bitspersample, tuple):  # As in RGB565, which comes scaled.
        return int(np.iinfo(samples.dtype).max)
    if samples.dtype.kind == "f" or page.bitspersample >= 32:
        return None
    return 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1


def _looked_up(samples: np.ndarray, palette: np.ndarray, peak: int) -> tuple[np.ndarray, int]:
    # Colours of 8 bits are stored as they are, or times 256 or 257.
    high, low = np.divmod(palette, 256)
    deep = high.any() and low.any() and not np.array_equal(high, low)
    table, white = (palette, PEAK_16) if deep else (high if high.any() else low, 255)
    alpha = (samples[..., 1:] * (white / peak)).round().astype(table.dtype)
    return np.concatenate([table.T[samples[..., 0]], alpha], axis=-1), white


def _metadata(tiff: Tiff) -> Metadata:
    packet, records, resources, icc = (
        tiff.first[tag].value if tag in tiff.first else b""
        for tag in (_XMP, _IPTC, _PHOTOSHOP, _ICC)
    )
    if records:
        resources = iptc.as_resource(records) + iptc.split(resources)[1]
    block, lacks_note = exif.extracted(tiff)
    lost = [name for tag, name in _NAMES.items() if tag in tiff.first]
    metadata = replace(gathered(block, packet or None, icc), photoshop=resources or None)
    return metadata.losing(*lost, *["its EXIF maker's note"] * lacks_note)
