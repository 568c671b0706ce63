"""Images split into validation and training, and random crops of the latter."""

import logging

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchdeblock.codec.colour import rgb_to_ycbcr
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK, from_levels
from torchdeblock.data.drawn import drawn_image, vivid_image
from torchdeblock.data.edits import Region, whole
from torchdeblock.data.originals import Images
from torchdeblock.tuning.config import TuneConfig

_DRAWN_IMAGES = 900
_VIVID = 0.6
_TRIES = 30
_FEW_IMAGES = 16

logger = logging.getLogger(__name__)


class Crops:
    """Each draw depends on the generator that it is given, and on nothing drawn before."""

    def __init__(self, images: Images, config: TuneConfig, *, strips: bool = False) -> None:
        """With ``strips``, a few images each give their right quarter to validation.

        One or two whole images would say little about the rest.
        """
        self.config, self.images = config, images
        self._strips = strips and len(images) < _FEW_IMAGES
        order = np.random.default_rng(config.seed).permutation(len(images)).tolist()
        wanted = min(config.validation_images, max(1, round(len(images) / 4)))
        #: Which part of which image.
        self.validation: list[tuple[int, Region]] = []
        while order and (self._strips or len(self.validation) < wanted):
            number, size = order.pop(), config.validation_size
            if (pixels := images.get(number)) is not None:
                part = (
                    _cut(pixels)[1].middle(2 * size) if self._strips else whole(pixels).middle(size)
                )
                self.validation.append((number, part))
        held_out = [number for number, _ in self.validation]
        if not held_out:
            raise UsageError("none of the images can be read; give PNG, TIFF or JPEG files")
        if not self._strips and all(self.images.get(number) is None for number in order):
            logger.warning("too few images to set any aside: validating on those being fitted")
            order = []
        self._training = order or held_out

    def generator(self, iteration: int) -> Generator:
        return np.random.default_rng([self.config.seed, iteration])

    def batch(self, rng: Generator) -> Tensor:
        """A batch ``(N, C, crop, crop)`` of uint8, all gray or all in colour."""
        config, colour = self.config, self.in_colour(rng)
        return torch.stack([self.square(config.crop, colour, rng) for _ in range(config.batch)])

    def in_colour(self, rng: Generator) -> bool:
        """Draw whether a batch is in colour."""
        if self.images.channels or self.config.colour is None:
            return len(self._draw(rng)[1]) == 3
        return rng.random() < self.config.colour

    def square(self, side: int, colour: bool, rng: Generator) -> Tensor:
        """One crop ``(C, side, side)`` of uint8."""
        drawn = rng.random() < self.config.drawn
        if drawn:
            paint = vivid_image if colour and rng.random() < _VIVID else drawn_image
            image = paint(int(rng.integers(_DRAWN_IMAGES)))
        else:
            image = self._one(rng, colour)
        crop = _random_crop(image, side, rng).float()
        if self.config.recolour and not drawn:
            crop = _recolour(crop, rng)
        if not colour and len(crop) == 3:
            crop = rgb_to_ycbcr(crop)[0][None]
        return from_levels(crop.expand(3 if colour else 1, -1, -1), torch.uint8)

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
        size = [min(self.config.crop, side) for side in pixels.shape[-2:]]
        corner = [
            int(rng.integers(a - b + 1)) for a, b in zip(pixels.shape[-2:], size, strict=True)
        ]
        return number, Region(*corner, *size)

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
            if (len(pixels) == 3) == colour or (not colour and self.config.colour is not None):
                break
        return pixels


def _cut(pixels: Tensor) -> tuple[Region, Region]:
    """An image's left three quarters, and the rest. One that is too narrow serves as both."""
    height, width = pixels.shape[-2:]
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
