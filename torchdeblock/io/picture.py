"""A decoded picture with its alpha and metadata, and making one of a decoder's samples."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import ink_to_rgb
from torchdeblock.core.tensors import PEAK, as_uint8, from_levels, to_levels
from torchdeblock.io.metadata import Metadata, upright
from torchdeblock.io.profiles import as_srgb, with_profile

PEAK_16 = 65535
SEVERAL_PICTURES = "holds several pictures, and this is the first"
_MODES = {1: "L", 3: "RGB", 4: "CMYK"}


@dataclass(frozen=True, eq=False)
class Picture:
    """An image as its file stores it, not yet turned by its orientation.

    Attributes:
        channels: gray, RGB or CMYK ``(C, H, W)``: uint8, or floats in [0, 1] for deeper files.
        alpha: opacity ``(1, H, W)``, likewise.
        format: the file's, as Pillow names it, in lower case.
        notes: where the pixels are not all that the file holds.
        webp_quantizer: a lossy WebP's, from 0 to 127.
        white: the whole number that a deeper file stores for 1, such as 4095 or 65535.
        coded: the channels' coefficients, if the file holds them as JPEG inside another format.
    """

    channels: Tensor
    alpha: Tensor | None = None
    metadata: Metadata = field(default_factory=Metadata)
    format: str = ""
    notes: tuple[str, ...] = ()
    webp_quantizer: float | None = None
    white: float | None = None
    coded: Coded | None = None

    @property
    def pixels(self) -> Tensor:
        """Gray or RGB pixels."""
        if self.channels.shape[-3] != 4:
            return self.channels
        return from_levels(ink_to_rgb(to_levels(self.channels)), self.channels.dtype)

    @property
    def is_opaque(self) -> bool:
        return self.alpha is None or bool(as_uint8(self.alpha).min() == 255)

    def noting(self, *notes: str) -> "Picture":
        return replace(self, notes=(*self.notes, *notes))

    def unpremultiplied(self) -> "Picture":
        """The true colours of a file that stores them multiplied by their alpha."""
        if self.alpha is None:
            return self
        straight = (self.channels / self.alpha.float().clamp(min=1e-9)).clamp(max=1)
        return replace(self, channels=from_levels(PEAK * straight, self.channels.dtype))

    def turned_upright(self) -> "Picture":
        """The picture as a viewer shows it, with metadata that ask for no further turn."""
        turn = self.metadata.orientation
        alpha = None if self.alpha is None else upright(self.alpha, turn)
        metadata = self.metadata.turned_upright()
        channels = upright(self.channels, turn)
        return replace(self, channels=channels, alpha=alpha, metadata=metadata, coded=None)


def from_samples(samples: np.ndarray, peak: float | None = None, *, inks: bool = False) -> Picture:
    """A picture of ``(H, W)`` or ``(H, W, C)``, whose last channel may be alpha.

    ``peak`` is the value of white. Without it, one is guessed and values past it are clipped.
    """
    notes, white = [], peak if samples.dtype.kind == "u" and samples.itemsize <= 2 else None
    if peak is None:
        samples = np.nan_to_num(samples, posinf=samples[np.isfinite(samples)].max(initial=1))
        if (peak := likely_peak(samples)) != 1:
            notes.append(f"does not say which value is white, so {peak:g} is taken for it")
        if fraction := np.mean((samples < 0) | (samples > peak)):
            extremes = f"runs from {samples.min():.4g} to {samples.max():.4g}"
            notes.append(f"{extremes}, so {100 * fraction:.2g}% of its samples are clipped")
    if samples.dtype.kind == "f" or peak > 255:
        samples = (samples.astype(np.float32) / np.float32(peak)).clip(0, 1)
    elif peak < 255 or samples.dtype != np.uint8:
        samples = np.rint(samples * np.float32(255 / peak)).clip(0, 255).astype(np.uint8)
    planes = torch.from_numpy(np.require(np.atleast_3d(samples), requirements="W"))
    planes = planes.permute(2, 0, 1).contiguous()
    if len(planes) in ((5,) if inks else (2, 4)):
        return Picture(planes[:-1], planes[-1:], notes=tuple(notes), white=white)
    return Picture(planes, notes=tuple(notes), white=white)


def likely_peak(samples: np.ndarray) -> float:
    """1 for floats, unless the bulk of them, and not just some highlights, lie far above it."""
    top = float(samples.max())
    if samples.dtype.kind == "f" and (top <= 4 or samples[samples > 0].mean() <= 1):
        return 1
    slack = 1.25 if samples.dtype.kind == "f" else 1
    whole_range = top if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    return next((peak for peak in (255, PEAK_16) if top <= slack * peak), whole_range)


def to_pillow(picture: Picture) -> Image.Image:
    bands = [Image.fromarray(as_uint8(plane).contiguous().numpy()) for plane in picture.channels]
    image = Image.merge(_MODES[len(bands)], bands)
    if picture.alpha is not None:
        image.putalpha(Image.fromarray(as_uint8(picture.alpha[0]).contiguous().numpy()))
    return image


def in_srgb(picture: Picture) -> Picture:
    """The picture as RGB that looks the same, through its profile or gamma if it has one."""
    channels = picture.pixels.expand(3, -1, -1)
    metadata = with_profile(picture.metadata, len(picture.channels))
    if metadata.icc:
        deep = picture.channels.is_floating_point()
        rgb = as_srgb(to_samples(Picture(picture.channels), deep=deep), metadata.icc)
        channels = channels if rgb is None else from_samples(rgb, PEAK_16 if deep else 255).channels
    return replace(picture, channels=channels, metadata=replace(metadata, icc=None))


def to_samples(picture: Picture, *, deep: bool) -> np.ndarray:
    """``(H, W, C)`` with alpha last, in 16 bits or in 8."""
    planes = [*picture.channels, *([] if picture.alpha is None else picture.alpha)]
    samples = np.empty((*planes[0].shape, len(planes)), np.uint16 if deep else np.uint8)
    for number, plane in enumerate(planes):
        scale = PEAK_16 / 255 if plane.dtype == torch.uint8 else PEAK_16
        samples[..., number] = (
            (plane.float() * scale).round_() if deep else as_uint8(plane)
        ).numpy()
    return samples
