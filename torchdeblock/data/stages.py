"""What each stage of a damage does. The layer and the commands both run these.

Pixels are uint8, or floats with black at 0 and white at 1, and keep their dtype. A codec rounds
floats to 8 bits. The other stages neither round nor clip them, but see ``in_8_bits``.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torchdeblock.codec import Coded, quality_tables, scaled_tables, uniform_tables
from torchdeblock.codec.jpeg import round_trip
from torchdeblock.codec.sampling import Ratio
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.randomness import globally_seeded
from torchdeblock.core.tensors import PEAK, as_uint8, from_levels, size_of, stacked
from torchdeblock.io import round_trips
from torchdeblock.jobs.damage_steps import CODECS

Size = tuple[int, int]
Spoiler = Callable[[Tensor], Tensor | Coded]

#: The three ways to give JPEG its tables.
TABLES: dict[str, Callable[[float], Tensor]] = {
    "jpeg": quality_tables,
    "step": uniform_tables,
    "multiplier": scaled_tables,
}
# A Gaussian is cut off at this many σ, as in SciPy.
_BLUR_REACH = 4
# A function's result whose mean is this many times white is taken to be in gray levels.
_FAR_TOO_BRIGHT = 8


class Item(NamedTuple):
    """A picture or a clip ``(T, C, H, W)``, with the values that were drawn for its stage."""

    pixels: Tensor
    values: Sequence[float]
    rng: Generator


class Stage:
    """One kind of stage.

    Attributes:
        is_codec: it has no slope of its own, so the layer's ``gradient`` applies.
        resizes: it changes the size, and so applies to the reference too.
    """

    is_codec = False
    resizes = False

    def size(self, size: Size, values: Sequence[float]) -> Size:
        """The height and width that it makes of these."""
        return size

    def linear(self, pixels: Tensor, values: Sequence[float]) -> Tensor:
        """Its linear part, on floats ``(T, C, H, W)``."""
        return pixels

    def transposed(self, grad: Tensor, values: Sequence[float], size: Size) -> Tensor:
        """The transpose of :meth:`linear` for pixels of ``size``."""
        return grad

    def apply(self, item: Item) -> Tensor:
        if item.pixels.is_floating_point():
            return self.linear(item.pixels, item.values)
        return from_levels(self.linear(item.pixels.float(), item.values), torch.uint8)

    def on_host(self, dtype: torch.dtype) -> Callable[..., np.ndarray] | None:
        """The library that does it instead of :meth:`apply`, given 8-bit frames and the values."""
        return None

    def apply_all(self, items: Sequence[Item]) -> Sequence[Tensor]:
        return [self.apply(item) for item in items]


class Noise(Stage):
    """Gaussian noise of σ gray levels in each channel."""

    def apply(self, item: Item) -> Tensor:
        pixels, (sigma,), rng = item
        noise = torch.from_numpy(rng.standard_normal(pixels.shape, dtype=np.float32))
        noise = noise.to(pixels.device, non_blocking=pixels.is_cuda)
        if pixels.is_floating_point():
            return pixels + sigma / PEAK * noise.to(pixels.dtype)
        return from_levels(pixels + sigma * noise, torch.uint8)


class Blur(Stage):
    """A Gaussian of σ pixels. The picture is mirrored about its edges."""

    def linear(self, pixels: Tensor, values: Sequence[float]) -> Tensor:
        (sigma,) = values
        radius = int(_BLUR_REACH * sigma + 0.5)
        if not radius:
            return pixels
        taps = [math.exp(-0.5 * (offset / sigma) ** 2) for offset in range(-radius, radius + 1)]
        for dimension in (-2, -1):
            length = pixels.shape[dimension]
            places = torch.arange(-radius, length + radius, device=pixels.device) % (2 * length)
            padded = pixels.index_select(dimension, places.minimum(2 * length - 1 - places))
            pixels = torch.zeros_like(pixels)
            for start, tap in enumerate(taps):
                pixels.add_(padded.narrow(dimension, start, length), alpha=tap / sum(taps))
        return pixels

    def transposed(self, grad: Tensor, values: Sequence[float], size: Size) -> Tensor:
        return self.linear(grad, values)  # With such edges its matrix is symmetric.


class Crop(Stage):
    """Cuts columns off the left and rows off the top."""

    resizes = True

    def size(self, size: Size, values: Sequence[float]) -> Size:
        columns, rows = map(int, values)
        if rows >= size[0] or columns >= size[1]:
            raise InputError(
                f"nothing is left of {size[1]}×{size[0]} after 'crop:{columns},{rows}'; crop less"
            )
        return size[0] - rows, size[1] - columns

    def linear(self, pixels: Tensor, values: Sequence[float]) -> Tensor:
        height, width = self.size(size_of(pixels), values)
        return pixels[..., -height:, -width:]

    def transposed(self, grad: Tensor, values: Sequence[float], size: Size) -> Tensor:
        return F.pad(grad, (int(values[0]), 0, int(values[1]), 0))

    def apply(self, item: Item) -> Tensor:
        return self.linear(item.pixels, item.values)


@dataclass
class Resampling(Stage):
    """Bicubic scaling by a factor. One that keeps the size scales back afterwards.

    8-bit pixels go through Pillow. For floats torch has the same filter.
    """

    resizes: bool

    def size(self, size: Size, values: Sequence[float]) -> Size:
        return self._sizes(size, values)[-1]

    def linear(self, pixels: Tensor, values: Sequence[float]) -> Tensor:
        for size in self._sizes(size_of(pixels), values):
            pixels = F.interpolate(pixels, size, mode="bicubic", antialias=True)
        return pixels

    def transposed(self, grad: Tensor, values: Sequence[float], size: Size) -> Tensor:
        anywhere = grad.new_zeros(*grad.shape[:-2], *size)
        return torch.func.vjp(partial(self.linear, values=values), anywhere)[1](grad)[0]

    def on_host(self, dtype: torch.dtype) -> Callable[..., np.ndarray] | None:
        return self._with_pillow if dtype == torch.uint8 else None

    def _with_pillow(self, frames: np.ndarray, factor: float) -> np.ndarray:
        return round_trips.through_sizes(frames, *self._sizes(frames.shape[1:3], [factor]))

    def _sizes(self, size: Size, values: Sequence[float]) -> list[Size]:
        height, width = (max(1, round(side * values[0])) for side in size)
        return [(height, width)] if self.resizes else [(height, width), size]


@dataclass
class Encoder(Stage):
    """A real encoder and its decoder."""

    name: str
    round_trip: Callable[[np.ndarray, float], np.ndarray]
    is_codec = True

    def on_host(self, dtype: torch.dtype) -> Callable[..., np.ndarray]:
        return self._code

    def _code(self, frames: np.ndarray, value: float) -> np.ndarray:
        check_channels(self.name, frames.shape[-1])
        return self.round_trip(frames, value)


@dataclass
class OwnJPEG(Stage):
    """libjpeg's result, from the JPEG layer, which needs no trip to the host."""

    tables: Callable[[float], Tensor]
    ratio: Ratio
    is_codec = True

    def apply_all(self, items: Sequence[Item]) -> Sequence[Tensor]:
        pixels = stacked([item.pixels for item in items])
        check_channels("jpeg", pixels.shape[-3])
        tables = torch.stack([self.tables(*item.values) for item in items])
        tables = tables.to(pixels.device, non_blocking=pixels.is_cuda)
        return round_trip(pixels, tables, self.ratio).unbind()


@dataclass
class Function(Stage):
    """A user's function from floats ``(T, C, H, W)`` in [0, 1] to as many, or to a ``Coded``."""

    function: Spoiler
    is_codec = True

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__).strip("<>")

    @torch.no_grad()
    def call(self, pixels: Tensor, rng: Generator) -> Tensor | Coded:
        """Its result, checked. What it draws from the global generators follows ``rng``."""
        with globally_seeded(int(rng.integers(1 << 62))):
            result = self.function(pixels.clone() if pixels.is_floating_point() else pixels / PEAK)
        decoded = result.decode() if isinstance(result, Coded) else result
        shapes = pixels.shape, pixels.squeeze(0).shape
        if not isinstance(decoded, Tensor) or decoded.shape not in shapes:
            found = tuple(decoded.shape) if isinstance(decoded, Tensor) else type(decoded).__name__
            raise UsageError(
                f"the damage {self.name!r} turned pixels of shape {tuple(pixels.shape)} "
                f"into {found}; it must return a tensor of its input's shape, or a Coded"
            )
        if decoded.dtype != torch.uint8 and (mean := decoded.float().mean()) > _FAR_TOO_BRIGHT:
            white = max(1, pixels.max().item()) if pixels.is_floating_point() else 1
            if mean > _FAR_TOO_BRIGHT * white:
                raise UsageError(
                    f"the damage {self.name!r} returned a mean of {mean:.3g}, where white is 1; "
                    "divide its result by 255, or return uint8"
                )
        return result

    def apply(self, item: Item) -> Tensor:
        result = self.call(item.pixels, item.rng)
        decoded = result.decode() if isinstance(result, Coded) else result
        return like(decoded, item.pixels).reshape(item.pixels.shape)


_STAGES: dict[str, Stage] = {
    "noise": Noise(),
    "blur": Blur(),
    "crop": Crop(),
    "resize": Resampling(resizes=True),
    "shrink": Resampling(resizes=False),
    "webp": Encoder("webp", round_trips.through_webp),
    "avif": Encoder("avif", round_trips.through_avif),
    "jxl": Encoder("jxl", round_trips.through_jxl),
    **{name: Encoder(name, partial(round_trips.through_video, name)) for name in CODECS},
}


def stage_named(name: str, ratio: Ratio) -> Stage:
    """The stage of a description. ``ratio`` is the chroma layout of a JPEG."""
    return OwnJPEG(TABLES[name], ratio) if name in TABLES else _STAGES[name]


def in_8_bits(names: Iterable[str]) -> bool:
    """Whether a chain has an encoder. Then all its stages give 8 bits, as between programs."""
    return any(name in TABLES or isinstance(_STAGES.get(name), Encoder) for name in names)


def apply_stages(work: Sequence[tuple[Stage, Sequence[Item]]], threads: int = 1) -> list[Tensor]:
    """Each stage on its items, with the results in their order. Libraries run in threads."""
    results: list[Tensor] = []
    calls: dict[int, Callable[[], np.ndarray]] = {}
    for stage, items in work:
        if library := stage.on_host(items[0].pixels.dtype):
            for pixels, values, _ in items:
                frames = as_uint8(pixels).cpu().numpy()
                calls[len(results)] = partial(_on_planes, library, frames, values)
                results.append(pixels)
        else:
            results += stage.apply_all(items)
    for place, frames in zip(calls, _in_threads([*calls.values()], threads), strict=True):
        results[place] = like(torch.from_numpy(frames), results[place])
    return results


def like(pixels: Tensor, other: Tensor) -> Tensor:
    """Pixels with the device and dtype of ``other``."""
    pixels = pixels.to(other.device)
    if other.dtype == torch.uint8:
        return as_uint8(pixels)
    return pixels.to(other.dtype).div_(PEAK) if pixels.dtype == torch.uint8 else pixels.to(other)


def check_channels(codec: str, channels: int) -> None:
    if channels not in (1, 3):
        raise UsageError(
            f"{codec} takes 1 or 3 channels, got {channels}; "
            "noise, blur, shrink, resize and crop take any number"
        )


def _on_planes(
    library: Callable[..., np.ndarray], frames: np.ndarray, values: Sequence[float]
) -> np.ndarray:
    """Libraries interleave the channels. NumPy does that fastest one channel at a time."""
    result = library(np.stack([*frames.swapaxes(0, 1)], axis=-1), *values)
    return np.ascontiguousarray(np.moveaxis(result, -1, 1))


def _in_threads(calls: Sequence[Callable[[], np.ndarray]], threads: int) -> list[np.ndarray]:
    if min(threads, len(calls)) <= 1:
        return [call() for call in calls]
    # A pool that was kept would be dead in a forked process, and making one costs little.
    with ThreadPoolExecutor(min(threads, len(calls))) as pool:
        return list(pool.map(lambda call: call(), calls))
