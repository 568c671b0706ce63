"""Collections of original images, from files or from memory, read as they are needed."""

import contextlib
import itertools
import logging
import math
import os
from collections import OrderedDict
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.tensors import as_uint8, check_pixels, working_dtype
from torchdeblock.data.edits import middle, resized, with_channels
from torchdeblock.data.form import EIGHT_BITS, Ends, Form, Taken, is_plain
from torchdeblock.data.repeatable import Repeatable
from torchdeblock.forensics.estimate import estimate_grid, nearest_quality
from torchdeblock.io.arrays import Stored, arranged, read_stored
from torchdeblock.io.images import find_images, read_pixels
from torchdeblock.jobs.formats import DATA_SUFFIXES, IMAGE_SUFFIXES

PathLike = str | os.PathLike[str]
#: Files or folders, pixels ``(..., C, H, W)``, a list of either, or a dataset of images.
Data = PathLike | Tensor | Sequence[PathLike] | Sequence[Tensor] | Dataset[Any]
Jpegs = Literal["ignore", "note", "break"]
#: What was found in reading: the images that failed, and the JPEG quality that others once had.
News = tuple[set[int], dict[int, int | None]]

# The photographs that scikit-image installs in a lossless format.
SAMPLE_PHOTOS = (
    *("astronaut", "brick", "camera", "chelsea", "coffee", "coins"),
    *("grass", "gravel", "ihc", "motorcycle_left"),
)
CACHE_BYTES = 512 << 20
_MOST_STREAMED = 1000
_NAMED, _PEEKED = 4, 16
_EXAMINED_SIDE = 512
# From each quality up, the scale that hides its artifacts at the least loss of pixels.
_SCALES = ((90, 0.9), (60, 0.75), (1, 0.5))

logger = logging.getLogger(__name__)


def sample_photo(name: str) -> Path:
    """The path of one of :data:`SAMPLE_PHOTOS`."""
    spec = find_spec("_skimage2") or find_spec("skimage")  # Release 0.27 moved its files.
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "data" / f"{name}.png"


def image_paths(data: Sequence[Path], suffixes: Collection[str] = DATA_SUFFIXES) -> list[Path]:
    """The images that ``--data`` stands for: the sample photos if it is empty."""
    return find_images(data, suffixes) if data else [sample_photo(name) for name in SAMPLE_PHOTOS]


def paths_in(data: Data | None) -> list[Path] | None:
    """The files and folders that ``data`` names, or None if it holds images in memory."""
    items = [] if data is None else data if isinstance(data, list | tuple) else [data]
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else None


class Images:
    """Images or volumes by number. Only the latest :data:`CACHE_BYTES` of them stay in memory.

    A file that cannot be read is reported once and gives None.

    Args:
        jpegs: what to do about an image that was a JPEG once, and so would score far too well:
            ``"note"`` it for :meth:`report`, also ``"break"`` its lattice, or ``"ignore"`` it.
        channels: 1 or 3, to give all gray and RGB images that many.
        form: how the values and axes are taken.
    """

    def __init__(
        self,
        data: Data | None,
        jpegs: Jpegs = "ignore",
        channels: int | None = None,
        form: Form = EIGHT_BITS,
    ) -> None:
        given = paths_in(data)
        suffixes = IMAGE_SUFFIXES if form.eight_bits else DATA_SUFFIXES
        #: The files, or none for images in memory.
        self.paths = [] if given is None else image_paths(given, suffixes)
        self.jpegs, self.channels, self.form = jpegs, channels, form
        self.failed: set[int] = set()
        #: For the images read so far, the JPEG quality that each once had, if any.
        self.earlier: dict[int, int | None] = {}
        #: For those too, ``Taken.whole``.
        self.whole: dict[int, Ends | None] = {}
        self._items = self.paths or _as_sequence(data, form.volumes)
        self._noted = False
        self._cache: OrderedDict[int, Tensor] = OrderedDict()
        self._cached_bytes = self._told = 0

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[tuple[int, Tensor]]:
        for number in range(len(self)):
            if (pixels := self.get(number)) is not None:
                yield number, pixels

    @property
    def failures(self) -> int:
        return len(self.failed)

    def name(self, number: int) -> str:
        return str(self.paths[number]) if self.paths else f"image {number}"

    def get(self, number: int) -> Tensor | None:
        if number in self.failed:
            return None
        try:
            return self.read(number)
        except InputError as error:
            self.skip(number, error)
            return None

    def skip(self, number: int, error: InputError) -> None:
        """Report an image that cannot be used, and leave it out from now on."""
        logger.warning("skipping %s: %s", self.name(number), error)
        self.failed.add(number)

    def read(self, number: int) -> Tensor:
        """:meth:`get`, but raising ``InputError``."""
        if number in self._cache:
            self._cache.move_to_end(number)
            return self._cache[number]
        pixels = self._take(number)
        if self.jpegs != "ignore" and number not in self.earlier:
            self.earlier[number] = _earlier_quality(pixels)
        if self.jpegs == "break" and (quality := self.earlier[number]):
            pixels = _without_lattice(pixels, quality)
        if self.channels and pixels.shape[-3] in (1, 3):
            pixels = with_channels(pixels, self.channels)
        self._cache[number] = pixels
        self._cached_bytes += pixels.nbytes
        while self._cached_bytes > CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return pixels

    def a_few(self) -> Iterator[Tensor]:
        """Some images from all over the collection, as they are before any change of channels."""
        for number in range(0, len(self), math.ceil(len(self) / _PEEKED)):
            with contextlib.suppress(InputError):  # Reading it for its use will tell.
                yield self._take(number)

    def _take(self, number: int) -> Tensor:
        """A note on the range is given for the first image that needs it; the rest are alike."""
        item, name = _image_in(self._items[number]), self.name(number)
        if not isinstance(item, Path):
            try:
                taken = self.form.take(_from_memory(item, self.form.volumes), name)
            except InputError as error:
                raise UsageError(f"{name} {error}") from None
        elif self.form.eight_bits:
            taken = Taken(read_pixels(item))
        else:
            stored = read_stored(item, self.form.volumes)
            if stored.notes and number not in self.whole:
                logger.warning("%s: note: %s", name, "; ".join(stored.notes))
            taken = self.form.take(stored, name)
        pixels, self.whole[number], note = taken
        if self.form.eight_bits and pixels.is_floating_point():
            _check(pixels, name)
            pixels, note = as_uint8(pixels), "is rounded to 8 bits, which is what the encoder takes"
        if note and not self._noted:
            self._noted = True
            logger.warning("note: %s %s", name, note)
        return pixels

    def news(self) -> News:
        """The failures, and the earlier qualities that were found since the last call."""
        found = dict(
            itertools.islice(reversed(self.earlier.items()), len(self.earlier) - self._told)
        )
        self._told = len(self.earlier)
        return set(self.failed), found

    def learn(self, news: News) -> None:
        """Take in the :meth:`news` of a copy in another process."""
        self.failed |= news[0]
        self.earlier |= news[1]

    def report(self) -> None:
        """Say in one line which of the images read so far were JPEGs once."""
        found = [
            f"{Path(self.name(number)).name} (quality {quality})"
            for number, quality in sorted(self.earlier.items())
            if quality
        ]
        if not found:
            return
        listed = ", ".join(found[:_NAMED]) + (", …" if len(found) > _NAMED else "")
        effect = (
            "scaled down to break the old block grid"
            if self.jpegs == "break"
            else "their old artifacts count as truth, which skews the scores"
        )
        logger.warning(
            "note: %d of %d originals had been saved as JPEG: %s; %s",
            *(len(found), len(self.earlier), listed, effect),
        )


def _earlier_quality(pixels: Tensor) -> int | None:
    """The libjpeg quality that the image shows traces of. Only 8-bit pictures can."""
    if not is_plain(pixels):
        return None
    grid = estimate_grid(with_channels(middle(pixels, _EXAMINED_SIDE), 1))
    return None if grid is None or grid.tables is None else nearest_quality(grid.tables[0])


def _without_lattice(pixels: Tensor, quality: int) -> Tensor:
    """The image scaled down, so that no 8×8 grid meets its old blocks."""
    scale = next(scale for lowest, scale in _SCALES if quality >= lowest)
    return resized(pixels, scale, Image.Resampling.LANCZOS)


def _as_sequence(data: Any, volumes: bool) -> Sequence[Any]:
    axes = 4 if volumes else 3
    if isinstance(data, Tensor | np.ndarray):
        data = data.reshape(-1, *data.shape[-axes:]) if data.ndim > axes else [data]
    elif isinstance(data, Image.Image):
        data = [data]
    elif isinstance(data, IterableDataset | Iterator):
        data = list(itertools.islice(data, _MOST_STREAMED + 1))
        if len(data) > _MOST_STREAMED:
            logger.warning("note: only the stream's first %d images are used", _MOST_STREAMED)
        data = data[:_MOST_STREAMED]
    if not (hasattr(data, "__len__") and hasattr(data, "__getitem__") and len(data)):
        raise UsageError(
            f"data of type {type(data).__name__} holds no images that can be numbered; give "
            "paths, a tensor, a list of tensors or a Dataset"
        )
    is_fixed = isinstance(data, list | tuple | Tensor | np.ndarray)
    return data if is_fixed else Repeatable(data)


def _image_in(item: Any) -> Any:
    """One item of a collection. A dataset's label is passed over."""
    if isinstance(item, Mapping):
        item = item.get("image", next(iter(item.values()), None))
    elif isinstance(item, list | tuple) and item:
        item = item[0]
    return Path(item) if isinstance(item, str | os.PathLike) else item


def _from_memory(item: Any, volumes: bool) -> Stored:
    """A tensor has its channels first. An array may have them last."""
    if isinstance(item, Image.Image):
        deep = item.mode.startswith(("I", "F"))
        gray = item.mode in ("1", "L", "LA")
        item = np.array(item if deep else item.convert("L" if gray else "RGB"))
    if not isinstance(item, Tensor | np.ndarray):
        raise InputError(f"is a {type(item).__name__}; give a tensor, an array or a PIL image")
    axes = 4 if volumes else 3
    if math.prod(item.shape[:-axes]) != 1:
        raise InputError(
            f"is a batch of shape {tuple(item.shape)}; give single images, or volumes=True"
        )
    item = item.reshape(item.shape[-axes:])
    if isinstance(item, np.ndarray):
        return Stored(arranged(item.copy(), volumes))
    item = item.detach().as_subclass(Tensor).cpu()
    values = (item.to(working_dtype(item.dtype)) if item.is_floating_point() else item).numpy()
    if values.ndim < axes or not values.size:
        return Stored(arranged(values, volumes))
    if not volumes and values.shape[-1] in (3, 4) and len(values) > values.shape[-1]:
        raise InputError(f"has the shape {values.shape}; for H×W×C order use x.movedim(-1, -3)")
    return Stored(values.swapaxes(0, 1) if volumes else values)


def _check(pixels: object, name: str) -> None:
    try:
        check_pixels(pixels)
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name}: {error}") from None
