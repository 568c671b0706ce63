"""Tensor conventions that every layer shares: pixel checks, dtypes, constants and padding."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike
from torch import Tensor

from torchdeblock.core.compat import processor_has, under_function_transform
from torchdeblock.core.errors import UsageError
from torchdeblock.core.gathering import take
from torchdeblock.core.hardware import processor
from torchdeblock.core.surrogates import clip
from torchdeblock.core.unfused import unfused
from torchdeblock.core.value_range import WHOLE_RANGES, ValueRange, ends, range_for

PEAK = 255.0


def check_pixels(pixels: object, *, any_channels: bool = False) -> None:
    """Raise unless ``pixels`` is a tensor ``(..., C, H, W)`` of floats, or of 8 or 16 bits.

    C must be 1 or 3. With ``any_channels`` it need not be, but H×W×C order is still refused.
    """
    if not isinstance(pixels, Tensor):
        raise TypeError(
            f"expected pixels as a tensor, got {type(pixels).__name__}; "
            "torchvision.transforms.v2.functional.to_image converts arrays and PIL images"
        )
    if not (pixels.is_floating_point() or pixels.dtype in WHOLE_RANGES):
        raise TypeError(
            f"expected float pixels in [0, 1] or uint8, uint16 or int16, got {pixels.dtype}"
        )
    shape = tuple(pixels.shape)
    if len(shape) < 3 or not _fits_channels(shape, any_channels):
        if len(shape) < 3:
            cure = "add a channel dimension with x[None]"
        elif shape[-1] in (1, 3, 4):
            cure = "for H×W×C order use x.movedim(-1, -3)"
        else:
            cure = "drop any alpha channel, or move other channels to the batch"
        raise UsageError(
            f"expected pixels of shape (..., C, H, W) with 1 or 3 channels, got {shape}; {cure}"
        )
    if 0 in shape[-2:]:
        raise ValueError(f"expected an image of at least 1×1 pixels, got shape {shape}")


def _fits_channels(shape: Sequence[int], any_channels: bool) -> bool:
    if shape[-3] in (1, 3):
        return True
    return any_channels and shape[-3] > 0 and not (shape[-1] in (3, 4) and shape[-1] < shape[-3])


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in: half precision cannot hold DCT coefficients."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def restore_dtype(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Computed values in an input's dtype, rounded and clipped if that holds whole numbers."""
    if dtype in WHOLE_RANGES:
        values = values.clamp(*WHOLE_RANGES[dtype])
    return (values if dtype.is_floating_point else values.round()).to(dtype)


def to_levels(pixels: Tensor, value_range: ValueRange | None = None) -> Tensor:
    """Pixels as floats in 8-bit gray levels. ``value_range`` does not apply to uint8."""
    values = pixels.to(working_dtype(pixels.dtype))
    if pixels.dtype == torch.uint8:
        return values
    if (value_range := range_for(pixels.dtype, value_range)) is None:
        return values * PEAK
    black, white = ends(value_range, values)
    return (values - black) / ((white - black) / PEAK)


def from_levels(
    levels: Tensor, dtype: torch.dtype, value_range: ValueRange | None = None
) -> Tensor:
    """Gray levels as pixels of ``dtype``, clipped to their range."""
    levels = clip(levels, PEAK)
    if dtype == torch.uint8:
        return levels.round().to(dtype)
    if (value_range := range_for(dtype, value_range)) is None:
        return (levels / PEAK).to(dtype)
    black, white = ends(value_range, levels)
    return restore_dtype(levels * (white - black) / PEAK + black, dtype)


def as_uint8(pixels: Tensor) -> Tensor:
    """Pixels rounded to 8 bits."""
    return pixels if pixels.dtype == torch.uint8 else from_levels(to_levels(pixels), torch.uint8)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A block in which autocast is off."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def fast_autocast(device: torch.device, wanted: bool) -> AbstractContextManager[Any]:
    """A block under bfloat16 autocast, if it is wanted and the device is faster with it."""
    if device.type == "cpu":
        # On Intel's processors, AVX-512 BF16 without AMX is slower than float32.
        on_amd = processor_has("avx512_bf16") and "AMD" in processor()
        native = on_amd or processor_has("amx_tile")
    else:
        native = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast(device.type, torch.bfloat16) if wanted and native else nullcontext()


def is_fixed(*lengths: int) -> bool:
    """False for sizes that a graph leaves open, on which Python must not branch."""
    if not torch.compiler.is_compiling():
        # The tracer gives sizes as tensors.
        return not any(isinstance(length, Tensor) for length in lengths)
    return all(map(torch.fx.experimental.symbolic_shapes.has_static_value, lengths))


def pad_edges(planes: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    """Repeat the edges of ``(..., H, W)``."""
    if is_fixed(left, right, top, bottom) and left == right == top == bottom == 0:
        return planes
    flat = planes.reshape(-1, 1, *planes.shape[-2:])
    padded = F.pad(flat, (left, right, top, bottom), mode="replicate")
    return padded.reshape(*planes.shape[:-2], *padded.shape[-2:])


def size_of(planes: Tensor) -> tuple[int, int]:
    """The height and width of ``(..., H, W)``."""
    return planes.shape[-2], planes.shape[-1]


def fit_to(planes: Tensor, size: tuple[int, int]) -> Tensor:
    """Crop ``(..., H, W)``, or repeat its last row and column, to ``size``."""
    if torch.compiler.is_compiling() and not is_fixed(*size, *planes.shape[-2:]):
        for dimension, length in zip((-2, -1), size, strict=True):
            if torch.fx.experimental.symbolic_shapes.statically_known_true(
                length == planes.shape[dimension]
            ):
                continue
            place = torch.arange(length, device=planes.device)
            planes = take(planes, dimension, place.clamp(max=planes.shape[dimension] - 1))
        return planes
    planes = planes[..., : size[0], : size[1]]
    return pad_edges(planes, 0, size[1] - planes.shape[-1], 0, size[0] - planes.shape[-2])


@unfused
def pad_mirrored(planes: Tensor, rows: int, columns: int) -> Tensor:
    """Mirror ``(N, 1, H, W)`` about its outermost pixels, as OpenCV does, however small it is."""
    height, width = planes.shape[-2:]
    if is_fixed(height, width) and rows < height and columns < width:
        return F.pad(planes, (columns, columns, rows, rows), mode="reflect")
    for dimension, margin, length in ((2, rows, height), (3, columns, width)):
        period = torch.full((), 2 * length - 2, dtype=torch.int64, device=planes.device).clamp(
            min=1
        )
        place = torch.arange(-margin, length + margin, device=planes.device) % period
        planes = take(planes, dimension, torch.minimum(place, period - place))
    return planes


def pad_to_multiple(planes: Tensor, rows: int, columns: int) -> Tensor:
    """Repeat the bottom and right edges until the size is a multiple of ``(rows, columns)``."""
    height, width = planes.shape[-2:]
    return fit_to(
        planes, ((height + rows - 1) // rows * rows, (width + columns - 1) // columns * columns)
    )


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """``torch.stack``, without a copy where there is one part."""
    return parts[0][None] if len(parts) == 1 else torch.stack(list(parts))


class Constant:
    """A fixed array that is made into a tensor once for each device and dtype."""

    def __init__(self, values: ArrayLike, dtype: type[np.floating] = np.float64) -> None:
        self.array = np.array(values, dtype=dtype)
        self._tensors: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """The values, with the device and dtype of ``other``."""
        # A tensor made while tracing belongs to the trace, and must not be kept.
        if torch.compiler.is_compiling() or type(other) is not Tensor or under_function_transform():
            return self._build(other)
        key = (other.device, other.dtype)
        if key not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[key] = self._build(other)
        return self._tensors[key]

    def __getstate__(self) -> dict[str, object]:
        """A copy holds no tensor, so it opens on a machine without the devices it has been on."""
        return {"array": self.array, "_tensors": {}}

    def _build(self, other: Tensor) -> Tensor:
        return torch.from_numpy(self.array).to(other.dtype).to(other.device)
