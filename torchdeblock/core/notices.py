"""What a layer says once about its input, without reading values at every step."""

import inspect
import warnings
from pathlib import Path

import torch
from torch import Tensor

from torchdeblock.core.recording import has_values
from torchdeblock.core.tensors import PEAK, to_levels
from torchdeblock.core.value_range import UNIT, ValueRange

#: Reading a value makes the host wait for a GPU, so only a layer's first calls do.
CHECKED_CALLS = 3
# Noise and a network's overshoot stay within these; a wrong convention does not.
_FAR, _FAR_FRACTION, _VERY_FAR = 0.25, 0.01, 1.0
_MOST_VALUES = 4_000_000
LIBRARIES = tuple(
    str(folder) for folder in (Path(__file__).parents[1], Path(torch.__file__).parent)
)


class Notices:
    """One layer's record of what it has checked and said."""

    def __init__(self) -> None:
        self.calls: dict[str, int] = {}
        self.said: set[str] = set()

    def checks(self, topic: str, tensor: Tensor) -> bool:
        """Whether this call is one of the first, which may read ``tensor``."""
        if not has_values(tensor) or self.calls.get(topic, 0) >= CHECKED_CALLS:
            return False
        self.calls[topic] = self.calls.get(topic, 0) + 1
        return True

    def warn(self, topic: str, message: str) -> None:
        if not torch.compiler.is_compiling() and topic not in self.said:
            self.said.add(topic)
            warnings.warn(message, stacklevel=_callers_level())

    def check_range(self, layer: object, pixels: Tensor, value_range: ValueRange | None) -> None:
        """Warn if float pixels lie far outside their range, where the layer clips them."""
        if torch.compiler.is_compiling() or not pixels.is_floating_point() or not pixels.numel():
            return
        topic = f"range {value_range}"
        if not self.checks(topic, pixels):
            return
        stride = 1 + int((pixels.numel() / _MOST_VALUES) ** 0.5)
        sample = pixels.detach()[..., ::stride, ::stride]
        beyond = (to_levels(sample, value_range) / PEAK - 0.5).abs() - 0.5
        if (beyond > _FAR).float().mean() > _FAR_FRACTION or beyond.max() > _VERY_FAR:
            self.warn(
                topic,
                f"{type(layer).__name__} got values from {sample.min():.3g} to {sample.max():.3g} "
                f"and clips them to {value_range or UNIT}; pass value_range=(black, white), such "
                "as (0, 255) or (-1, 1)",
            )


def _callers_level() -> int:
    """The ``stacklevel`` of the first frame outside this package and torch."""
    frames = enumerate(inspect.stack(0))
    return next((n for n, frame in frames if not frame.filename.startswith(LIBRARIES)), 1)
