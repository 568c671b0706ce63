"""What torch's tracer needs to make an ONNX graph that serves every size.

The tracer runs the module once, with each size as a tensor. That is some ten times faster than
``torch.export``, which reasons about symbols, but it keeps only the branches that it took.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchdeblock.core.compat import quiet_onnx_exporter
from torchdeblock.core.notices import LIBRARIES

# OpenCV pads no more dimensions than this.
_MOST_PADDED = 5


class Traced(nn.Module):
    """A module, with the operations that the exporter lacks or gets wrong spelled as others.

    Attributes:
        readings: the lines of the user's code at which Python read a size or a value.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.readings: set[str] = set()

    def forward(self, *inputs: Tensor) -> Tensor:
        quiet_onnx_exporter()
        with _Respelling(self.readings):
            return self.module(*inputs)


class _Respelling(TorchFunctionMode):
    def __init__(self, readings: set[str]) -> None:
        super().__init__()
        self.readings = readings

    def __torch_function__(
        self, function: Any, types: Any, inputs: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        if function in _READINGS:
            self._note_caller()
        return _SPELLINGS.get(function, function)(*inputs, **(keywords or {}))

    def _note_caller(self) -> None:
        frame = inspect.currentframe()
        while frame and frame.f_code.co_filename in _DISPATCHERS:
            frame = frame.f_back
        if frame and not frame.f_code.co_filename.startswith(LIBRARIES):
            self.readings.add(f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}")


def _flatten(x: Tensor, start_dim: int = 0, end_dim: int = -1) -> Tensor:
    first, last = (dim % max(x.ndim, 1) for dim in (start_dim, end_dim))
    return x.reshape(*x.shape[:first], math.prod(x.shape[first : last + 1]), *x.shape[last + 1 :])


def _unflatten(x: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    dim %= x.ndim
    return x.reshape(*x.shape[:dim], *sizes, *x.shape[dim + 1 :])


def _movedim(x: Tensor, source: Any, destination: Any) -> Tensor:
    # Each dimension of the probe is as long as its own number.
    return x.permute(np.moveaxis(np.empty(range(x.ndim)), source, destination).shape)


def _diff(x: Tensor, n: int = 1, dim: int = -1) -> Tensor:
    for _ in range(n):
        length = x.shape[dim] - 1
        x = x.narrow(dim, 1, length) - x.narrow(dim, 0, length)
    return x


def _cumsum(x: Tensor, dim: int, **keywords: Any) -> Tensor:
    return (x.long() if x.dtype == torch.bool else x).cumsum(dim, **keywords)


def _exp2(x: Tensor) -> Tensor:
    return 2.0**x


def _threshold(x: Tensor, threshold: float, value: float, inplace: bool = False) -> Tensor:
    result = x.masked_fill(x <= threshold, value)
    return x.copy_(result) if inplace else result


def _floor_divide(x: Tensor, other: Tensor | float) -> Tensor:
    """The exporter's own rounds toward zero."""
    return torch.div(x, other, rounding_mode="floor")


def _add_(x: Tensor, other: Tensor | float, **keywords: Any) -> Tensor:
    """OpenCV merges a sum into the convolution before it, and then cannot broadcast."""
    if isinstance(other, Tensor) and other.ndim == x.ndim and other.shape != x.shape:
        other = other.expand_as(x)
    return x.add_(other, **keywords)


def _pad(x: Tensor, pad: Sequence[int], *others: Any, **keywords: Any) -> Tensor:
    kept = len(pad) // 2
    if x.ndim <= _MOST_PADDED or kept >= _MOST_PADDED:
        return F.pad(x, pad, *others, **keywords)
    padded = F.pad(_flatten(x, 0, -kept - 1), pad, *others, **keywords)
    return _unflatten(padded, 0, x.shape[:-kept])


_SPELLINGS: dict[Any, Callable[..., Tensor]] = {
    Tensor.mT.__get__: lambda x: x.transpose(-2, -1),  # type: ignore[attr-defined]
    Tensor.__floordiv__: _floor_divide,
    Tensor.add_: _add_,
    F.threshold: _threshold,
    F.pad: _pad,
    **{
        getattr(owner, spelling.__name__[1:]): spelling
        for spelling in (_flatten, _unflatten, _movedim, _diff, _cumsum, _exp2, _floor_divide)
        for owner in (torch, Tensor)
    },
}
_READINGS = {
    getattr(Tensor, name)
    for name in ("__bool__", "__int__", "__float__", "__len__", "item", "tolist", "numpy")
}
_DISPATCHERS = (__file__, inspect.getfile(Tensor.__len__), inspect.getfile(TorchFunctionMode))
