"""The values that stand for black and white in pixels of more than 8 bits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdeblock.core.errors import UsageError

End = float | tuple[float, ...]
#: Black and white, each a number or one for each channel.
ValueRange = tuple[End, End]
RangeLike = Sequence[float | Sequence[float] | np.ndarray | Tensor]

UNIT: ValueRange = (0, 1)
#: The types of whole numbers that pixels may have, and all that each can hold.
WHOLE_RANGES = {torch.uint8: (0, 255), torch.uint16: (0, 65535), torch.int16: (-32768, 32767)}


def checked_range(given: RangeLike | None) -> ValueRange | None:
    """A user's range in plain numbers."""
    if given is None:
        return None
    try:
        low, high = (np.ravel(e.tolist() if isinstance(e, Tensor) else e) * 1 for e in given)
        fine = {low.size, high.size} <= {1, 3} and np.all(np.isfinite(high - low) & (low < high))
    except (TypeError, ValueError):
        fine = False
    if not fine:
        raise UsageError(
            "value_range must be (black, white), each a number or one for each of 3 channels, "
            f"with black below white; got {given!r}"
        )
    return _plain(low), _plain(high)


def range_for(dtype: torch.dtype, value_range: ValueRange | None) -> ValueRange | None:
    """The range of pixels of this type: for 16 bits the type's own, unless one is given."""
    return None if dtype == torch.uint8 else value_range or WHOLE_RANGES.get(dtype)


def ends(value_range: ValueRange | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """Black and white as tensors that broadcast against ``like``, made on its device."""
    low, high = value_range or UNIT
    return _filled(low, like), _filled(high, like)


def to_unit(pixels: Tensor, value_range: ValueRange | None) -> Tensor:
    """Pixels moved from their range to [0, 1], unclipped. uint8 stays as it is."""
    if (value_range := range_for(pixels.dtype, value_range)) is None:
        return pixels
    values = pixels if pixels.dtype == torch.float64 else pixels.float()
    black, white = ends(value_range, values)
    return (values - black) / (white - black)


def from_unit(pixels: Tensor, value_range: ValueRange | None) -> Tensor:
    """The inverse of :func:`to_unit`, for floats."""
    if value_range is None or not pixels.is_floating_point():
        return pixels
    black, white = ends(value_range, pixels)
    return black.lerp(white, pixels)


def _plain(end: np.ndarray) -> End:
    return end.item() if end.size == 1 else tuple(end.tolist())


def _filled(end: End, like: Tensor) -> Tensor:
    if not isinstance(end, tuple):
        return like.new_full((1, 1, 1), end)
    if like.shape[-3] != len(end):
        raise ValueError(
            f"value_range has ends for {len(end)} channels but the pixels have {like.shape[-3]}; "
            "give one number for each end"
        )
    return torch.stack([like.new_full((1, 1), value) for value in end])
