"""Hard decisions that are exact forward and have a smooth stand-in's gradient backward."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.core.recording import is_traced, needs_gradient

Map = Callable[[Tensor], Tensor]

# Keeps the gradient finite where a limit, and with it its width, is 0.
NARROWEST = 1e-3


class _Substitute(torch.autograd.Function):
    """A value with another tensor's gradient, or ``pull_back`` of it, and no pass over memory."""

    @staticmethod
    def forward(context: Any, exact: Tensor, source: Tensor, pull_back: Map) -> Tensor:
        context.pull_back = pull_back
        return exact.detach()

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> tuple[None, Tensor, None]:
        return None, context.pull_back(grads[0]), None


def with_gradient_of(exact: Tensor, surrogate: Tensor) -> Tensor:
    """The value of ``exact`` with the gradient of ``surrogate``."""
    if not needs_gradient(surrogate):
        return exact
    if is_traced() or (exact.shape, exact.dtype) != (surrogate.shape, surrogate.dtype):
        return exact.detach() + (surrogate - surrogate.detach())
    return _Substitute.apply(exact.detach(), surrogate, lambda grad: grad)


def with_linear_gradient(exact: Tensor, x: Tensor, linear: Map, transposed: Map) -> Tensor:
    """``with_gradient_of(exact, linear(x))``, without computing ``linear(x)``."""
    if not needs_gradient(x):
        return exact
    if is_traced():
        return with_gradient_of(exact, linear(x))
    return _Substitute.apply(exact.detach(), x, transposed)


def floor_through(x: Tensor) -> Tensor:
    """Round down, with a gradient of 1."""
    return with_gradient_of(x.detach().floor(), x)


def round_through(x: Tensor) -> Tensor:
    """Round halves up, as integer codecs do, with a gradient of 1."""
    return with_gradient_of((x.detach() + 0.5).floor_(), x)


def clip(x: Tensor, white: float) -> Tensor:
    """Clip to [0, ``white``]. Unlike with ``clamp``, pure black and white keep their gradient."""
    white = float(white)  # ONNX's exporter fails on an int bound beside a float one.
    if not needs_gradient(x):
        return x.clamp(0.0, white)
    margin = white * 1e-6
    return with_gradient_of(x.detach().clamp(0.0, white), F.hardtanh(x, -margin, white + margin))


def clip_between(x: Tensor, low: Tensor, high: Tensor, margin: Tensor) -> Tensor:
    """:func:`clip` to bounds that may be infinite. The gradient goes on ``margin`` past them."""
    exact = x.detach().maximum(low).minimum(high)
    if not needs_gradient(x):
        return exact
    inside = (x.detach() - exact).abs_() <= margin
    return with_linear_gradient(exact, x, lambda v: v * inside, lambda grad: grad * inside)


def soft_staircase(x: Tensor, nearest: Tensor) -> Tensor:
    """A continuous staircase whose slope is 0 on the integers, 3 between them and 1 on average."""
    return nearest + 4 * (x - nearest) ** 3


def larger(a: Tensor, b: Tensor) -> Tensor:
    """The larger of two, with a gradient for the smaller too."""
    weight = torch.sigmoid((a - b) * 4 / (a.abs() + b.abs() + NARROWEST)).detach()
    return with_gradient_of(a.maximum(b), b.lerp(a, weight))


def below(x: Tensor, limit: Tensor | float, width: Tensor | float, *, ties: bool = False) -> Tensor:
    """1 where ``x < limit`` (or ``<=`` with ``ties``), else 0.

    The gradient is that of ``sigmoid((limit - x) / width)``.

    >>> below(torch.tensor([1.0, 2.0, 3.0]), 2.0, width=1.0)
    tensor([1., 0., 0.])
    """
    exact = (x <= limit if ties else x < limit).to(x.dtype)
    if not needs_gradient(x, limit):
        return exact
    if isinstance(width, Tensor):
        return with_gradient_of(exact, torch.sigmoid((limit - x) / (width.detach() + NARROWEST)))
    return with_gradient_of(exact, torch.sigmoid((limit - x) * (1 / (width + NARROWEST))))
