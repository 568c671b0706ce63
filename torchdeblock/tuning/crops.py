"""Images split into validation and training, and random crops of the latter."""

import logging

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK, from_levels
from torchdeblock.data.drawn import drawn_image, vivid_image
from torchdeblock.data.edits import Region, whole, with_channels
from torchdeblock.data.originals import Images
from torchdeblock.tuning.config import TuneConfig

_DRAWN_IMAGES = 900
_VIVID = 0.6
_TRIES = 30
_FEW_IMAGES = 16
# A volume with this many slices is split between them, and not between its columns.
_MANY_SLICES = 16

logger = logging.getLogger(__name__)


class Crops:
    """Each draw depends on the generator that it is given, and on nothing drawn before."""

    def __init__(self, images: Images, config: TuneConfig, *, strips: bool = False) -> None:
        """With ``strips``, a few images each give their right quarter to validation.

        One or two whole images would say little about the rest.
        """
        self.config, self.images = config, images
        self._cubes = images.form.needs_volumes
        if self._cubes and (config.drawn or config.recolour or config.patch):
            raise UsageError(
                "--drawn, --recolour and --patch need a filter for pictures; drop them"
            )
        self._strips = strips and len(images) < _FEW_IMAGES
        order = np.random.default_rng(config.seed).permutation(len(images)).tolist()
        wanted = min(config.validation_images, max(1, round(len(images) / 4)))
        #: Which part of which image.
        self.validation: list[tuple[int, Region]] = []
        while order and (self._strips or len(self.validation) < wanted):
            if (pixels := images.get(number := order.pop())) is not None:
                self.validation.append((number, self._validated_part(pixels)))
        held_out = [number for number, _ in self.validation]
        if not held_out:
            raise UsageError("none of the images can be read; give PNG, TIFF or JPEG files")
        if not self._strips and all(self.images.get(number) is None for number in order):
            logger.warning("too few images to set any aside: validating on those being fitted")
            order = []
        self._training = order or held_out

    def validation_names(self) -> list[str]:
        return [self.images.name(number) for number, _ in self.validation]

    def generator(self, iteration: int) -> Generator:
        return np.random.default_rng([self.config.seed, iteration])

    def batch(self, rng: Generator) -> Tensor:
        """A batch ``(N, C, crop, crop)``, of images that are all of one kind."""
        return torch.stack(self.squares(rng))

    def squares(self, rng: Generator) -> list[Tensor]:
        """A batch's crops. Those of gray and RGB images are all gray or all in colour."""
        config, colour = self.config, self.in_colour(rng)
        return [self.square(config.crop, colour, rng) for _ in range(config.batch)]

    def in_colour(self, rng: Generator) -> bool:
        """Draw whether a batch is in colour."""
        if self.images.channels or self.config.colour is None:
            return self._draw(rng)[1].shape[-3] == 3
        return rng.random() < self.config.colour

    def square(self, side: int, colour: bool, rng: Generator) -> Tensor:
        """One crop ``(C, side, side)``, or for a filter of volumes a cube ``(D, C, H, W)``."""
        drawn = rng.random() < self.config.drawn
        if drawn:
            paint = vivid_image if colour and rng.random() < _VIVID else drawn_image
            image = paint(int(rng.integers(_DRAWN_IMAGES)))
        else:
            image = self._one(rng, colour)
        if self._cubes:
            crop = _flipped(self._somewhere(image, rng).of(image), rng)
        else:
            crop = _random_crop(
                image[rng.integers(len(image))] if image.ndim == 4 else image, side, rng
            )
        if crop.shape[-3] not in (1, 3):
            return crop
        as_bytes, crop = crop.dtype == torch.uint8, crop.float()
        if self.config.recolour and not drawn:
            crop = _recolour(crop, rng) if as_bytes else _recolour(crop * PEAK, rng) / PEAK
        crop = with_channels(crop, 3 if colour else 1)
        return from_levels(crop, torch.uint8) if as_bytes else crop

    def drawings(self) -> Images | None:
        """Drawings that are never trained on, in the fraction of validation that they train."""
        seeds = range(
            _DRAWN_IMAGES, _DRAWN_IMAGES + round(self.config.drawn * len(self.validation))
        )
        pages = [(drawn_image if seed % 2 else vivid_image)(seed) for seed in seeds]
        return Images(pages, channels=self.images.channels) if pages else None

    def place(self, rng: Generator) -> tuple[int, Region]:
        """An image's number, and a crop's place in the part of it that is trained on."""
        number, pixels = self._draw(rng)
        return number, self._somewhere(pixels, rng)

    def _somewhere(self, pixels: Tensor, rng: Generator) -> Region:
        """A crop's place, cut down to fit. In a volume, a filter for pictures gets one slice."""
        side = min(self.config.crop, self.config.cube) if self._cubes else self.config.crop

        def span(length: int, wanted: int) -> range:
            start = int(rng.integers(max(length - wanted, 0) + 1))
            return range(start, min(start + wanted, length))

        rows, columns = (span(length, side) for length in pixels.shape[-2:])
        slices = span(len(pixels), side if self._cubes else 1) if pixels.ndim == 4 else None
        return Region(rows.start, columns.start, len(rows), len(columns), slices)

    def _validated_part(self, pixels: Tensor) -> Region:
        """Of a volume, a slab of half the side, since it has many slices to score."""
        size, part = self.config.validation_size, _cut(pixels)[1] if self._strips else whole(pixels)
        if pixels.ndim == 3:
            return part.middle(2 * size if self._strips else size)
        # A scan's outermost slices are often empty, so the slab starts as far in as it can.
        slices = part.slices or range(max(len(pixels) - self.config.cube, 0) // 2, len(pixels))
        return part.middle(size // 2)._replace(slices=slices[: self.config.cube])

    def _draw(self, rng: Generator) -> tuple[int, Tensor]:
        while True:
            number = self._training[rng.integers(len(self._training))]
            if (pixels := self.images.get(number)) is not None:
                return number, _cut(pixels)[0].of(pixels) if self._strips else pixels
            if self.images.failed.issuperset(self._training):
                raise UsageError("the training images can no longer be read; were they moved?")

    def _one(self, rng: Generator, colour: bool) -> Tensor:
        """An image for a batch of this kind. With --colour, gray batches take any image's luma."""
        for _ in range(_TRIES):
            pixels = self._draw(rng)[1]
            if (pixels.shape[-3] == 3) == colour or (not colour and self.config.colour is not None):
                break
        return pixels


def _cut(pixels: Tensor) -> tuple[Region, Region]:
    """An image's left three quarters, and the rest. One that is too narrow serves as both.

    A deep volume gives the first three quarters of its slices, and the rest.
    """
    height, width = pixels.shape[-2:]
    if pixels.ndim == 4 and (depth := len(pixels)) >= _MANY_SLICES:
        first, rest = range(depth * 3 // 4), range(depth * 3 // 4, depth)
        return Region(0, 0, height, width, first), Region(0, 0, height, width, rest)
    column = width * 3 // 4 // 16 * 16
    return Region(0, 0, height, column or width), Region(0, column, height, width - column)


def _random_crop(image: Tensor, size: int, rng: Generator) -> Tensor:
    """A square, flipped and turned at random. A smaller image is mirrored to fill it."""
    top, left = (rng.integers(max(side - size, 0) + 1) for side in image.shape[-2:])
    crop = image.numpy()[:, top : top + size, left : left + size]
    if crop.shape[1:] != (size, size):
        missing = [(0, 0), *((0, size - side) for side in crop.shape[1:])]
        crop = np.pad(crop, missing, mode="symmetric")
    turned = np.rot90(crop, int(rng.integers(4)), axes=(1, 2))
    return torch.from_numpy((turned[..., ::-1] if rng.random() < 0.5 else turned).copy())


def _flipped(cube: Tensor, rng: Generator) -> Tensor:
    """At random along each axis. It is never turned, since a scan's axes differ in spacing."""
    return cube.flip([axis for axis in (0, 2, 3) if rng.random() < 0.5])


def _recolour(crop: Tensor, rng: Generator) -> Tensor:
    if rng.random() < 0.15:
        crop = crop[rng.permutation(len(crop)).tolist()]
    if len(crop) == 3 and rng.random() < 0.1:
        # From a saturated colour in the shadows to white, as dyed cloth or a lit sign.
        gray, dye = crop.mean(0), torch.from_numpy(rng.permutation([0.0, rng.random(), 1.0]))
        crop = PEAK * (gray / PEAK).clamp(min=1e-3) ** (3 - 2.6 * dye.float())[:, None, None]
    if rng.random() < 0.5:
        crop = (crop - PEAK / 2) * rng.uniform(0.8, 1.2) + PEAK / 2 + rng.uniform(-12, 12)
        # Without it, stretched levels would leave gaps that no photo has.
        crop = crop + torch.from_numpy(rng.random(crop.shape[1:], dtype=np.float32)) - 0.5
    return crop
