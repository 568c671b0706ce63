"""How a run takes its data: which values are black and white, and whether arrays are volumes.

Inside a run, 8-bit data is uint8. All other data is float32 with black at 0 and white at 1, neither
clipped nor rounded. A volume has its slices first, ``(D, C, H, W)``, so that whatever takes
``(..., C, H, W)`` takes it slice by slice.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.core.tensors import PEAK
from torchdeblock.core.value_range import UNIT, ValueRange
from torchdeblock.io.arrays import Stored
from torchdeblock.jobs.run_options import DataFlags

Ends = tuple[float, float]

# As fractions of the range. Noise and resampling stay within these; another convention does not.
_FAR, _FAR_FRACTION, _VERY_FAR = 0.35, 0.01, 1.0
# Whole numbers that span less than this of their type's range probably have a range of their own.
_LITTLE = 1 / 8
# A phantom's few values can lie on 8-bit levels by chance. More than these do not.
_FEW_LEVELS = 16
_FLAG = "--value-range BLACK WHITE (value_range= in Python)"


class Taken(NamedTuple):
    """An image as a run holds it.

    Attributes:
        whole: if it was stored in whole numbers, those that its black and white were.
        note: what the user should know of its range, if anything.
    """

    pixels: Tensor
    whole: Ends | None = None
    note: str = ""


@dataclass(frozen=True)
class Form:
    """What a run knows of its data beforehand.

    Attributes:
        value_range: black and white in the data's units, if they are not those of its type.
        volumes: whether an array's axis before its rows holds slices.
        needs_volumes: whether a filter takes nothing else.
        eight_bits: round all to 8-bit gray or RGB pictures, which is what an encoder takes.
        expected: the value ranges that the filters bring with them.
    """

    value_range: Ends | None = None
    volumes: bool = False
    needs_volumes: bool = False
    eight_bits: bool = False
    expected: tuple[ValueRange, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, options: DataFlags, models: Collection[nn.Module] = ()) -> "Form":
        needs_volumes = any(dims_of(model) == 3 for model in models)
        volumes = options.volumes or needs_volumes
        own = (getattr(model, "value_range", None) for model in models)
        return cls(options.value_range, volumes, needs_volumes, expected=tuple(filter(None, own)))

    @property
    def level(self) -> float:
        """One gray level in the data's units."""
        return DataFlags(value_range=self.value_range).level

    def take(self, stored: Stored, name: str) -> Taken:
        """Raises ``InputError`` for values of no use, and ``UsageError`` for a missing flag."""
        values = stored.values
        if values.dtype.kind not in "buif":
            raise InputError(f"holds values of type {values.dtype}; give real numbers")
        if self.needs_volumes and values.ndim < 4:
            raise InputError("is a single picture, but the filter has dims=3; give volumes")
        if values.dtype == np.uint8:
            return Taken(torch.from_numpy(np.require(values, None, "W")), (0, PEAK), self._idle())
        if count := values.size - np.isfinite(values).sum():
            raise InputError(f"{count} of its values are NaN or infinite; fill them in first")

        ends = self.value_range or _ends_of(stored)
        # Far from 0, float32 would lose the differences between the values.
        unit = ((values.astype(np.float64) - ends[0]) / (ends[1] - ends[0])).astype(np.float32)
        note = self._check_range(stored, unit, ends, name)
        if values.dtype.kind != "f":
            return Taken(torch.from_numpy(unit), ends, note)
        levels = None if self.value_range else _as_eight_bits(unit)
        return Taken(torch.from_numpy(unit if levels is None else levels), None, note)

    def _idle(self) -> str:
        if self.value_range in (None, (0, PEAK)):
            return ""
        return "has 8 bits, so its 0 and 255 stand for the ends of --value-range"

    def _check_range(self, stored: Stored, unit: np.ndarray, ends: Ends, name: str) -> str:
        """A given range may be a window on purpose, so values outside it get only a note."""
        values, beyond = stored.values, np.abs(unit - 0.5) - 0.5
        found = f"has values from {values.min():.4g} to {values.max():.4g}"
        in_use = f"the range {ends[0]:g} to {ends[1]:g}"
        if np.mean(beyond > _FAR) > _FAR_FRACTION or beyond.max() > _VERY_FAR:
            if self.value_range:
                return f"{found}, far outside {in_use}; check --value-range"
            raise UsageError(
                f"{name} {found}, far outside {in_use}; give {_FLAG}, or the images before any "
                "normalization"
            )
        if ends != UNIT and (others := [own for own in self.expected if own != ends]):
            return (
                f"is taken in {in_use}, and rescaled for a filter whose range is {others[0]}; "
                "give that as --value-range if they are in the same units"
            )
        if self.value_range:
            return ""
        if stored.guessed:
            return f"does not say which value is white, so {ends[1]:g} is taken; or give {_FLAG}"
        if 0 < np.ptp(unit) < (_LITTLE**2 if values.dtype.kind == "f" else _LITTLE):
            return f"{found}, a small part of {in_use}, which σ and PSNR refer to; give {_FLAG}"
        return ""


EIGHT_BITS = Form(eight_bits=True)


def dims_of(model: nn.Module) -> int:
    """3 for a module that says so by its ``dims``, or is built of such modules or of ``Conv3d``."""
    stated = getattr(model, "dims", None)
    if isinstance(stated, int) and stated in (2, 3):
        return stated
    return 3 if isinstance(model, nn.Conv3d) else max(map(dims_of, model.children()), default=2)


def is_plain(image: Tensor) -> bool:
    """Whether it is a gray or RGB picture of 8 bits."""
    return image.dtype == torch.uint8 and image.shape[:-2] in ((1,), (3,))


def _ends_of(stored: Stored) -> Ends:
    """Those that the file states, those of a type of up to 16 bits, or else 0 and 1."""
    dtype = stored.values.dtype
    if stored.white:
        return 0, stored.white
    if dtype.kind in "ui" and dtype.itemsize <= 2:
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return 0, 1


def _as_eight_bits(unit: np.ndarray) -> np.ndarray | None:
    """The uint8 that floats were made of by a division, as a ``Dataset`` often does, if any."""
    scaled = unit * np.float32(PEAK)
    levels = np.rint(scaled).clip(0, PEAK).astype(np.uint8)
    if np.abs(scaled - levels).max() > 1e-4:
        return None
    return levels if np.count_nonzero(np.bincount(levels.ravel())) > _FEW_LEVELS else None
