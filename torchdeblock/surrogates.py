"""Hard decisions that are exact forward and have a smooth stand-in's gradient backward."""

import torch
from torch import Tensor

from torchdeblock.tensors import needs_gradient, under_function_transform

# Keeps the gradient finite where a limit, and with it its width, is 0.
_NARROWEST = 1e-3


class _Substitute(torch.autograd.Function):
    """:func:`with_gradient_of` without its two passes over memory, which a compiler would fuse."""

    @staticmethod
    def forward(_: object, exact: Tensor, surrogate: Tensor) -> Tensor:
        return exact.detach()

    @staticmethod
    def backward(_: object, *grads: Tensor) -> tuple[None, Tensor]:
        return None, grads[0]


def with_gradient_of(exact: Tensor, surrogate: Tensor) -> Tensor:
    """The value of ``exact`` with the gradient of ``surrogate``."""
    if not needs_gradient(surrogate):
        return exact
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or under_function_transform()
    if traced or (exact.shape, exact.dtype) != (surrogate.shape, surrogate.dtype):
        return exact.detach() + (surrogate - surrogate.detach())
    return _Substitute.apply(exact.detach(), surrogate)


def floor_through(x: Tensor) -> Tensor:
    """Round down, with a gradient of 1."""
    return with_gradient_of(x.detach().floor(), x)


def round_through(x: Tensor) -> Tensor:
    """Round halves up, as integer codecs do, with a gradient of 1."""
    return with_gradient_of((x.detach() + 0.5).floor_(), x)


def soft_staircase(x: Tensor, nearest: Tensor) -> Tensor:
    """A continuous staircase whose slope is 0 on the integers, 3 between them and 1 on average."""
    return nearest + 4 * (x - nearest) ** 3


def larger(a: Tensor, b: Tensor) -> Tensor:
    """The larger of two, with a gradient for the smaller too."""
    share = torch.sigmoid((a - b) * 4 / (a.abs() + b.abs() + _NARROWEST)).detach()
    return with_gradient_of(a.maximum(b), b.lerp(a, share))


def below(x: Tensor, limit: Tensor | float, width: Tensor | float, *, ties: bool = False) -> Tensor:
    """1 where ``x < limit`` (or ``<=`` with ``ties``), else 0.

    The gradient is that of ``sigmoid((limit - x) / width)``.

    >>> below(torch.tensor([1.0, 2.0, 3.0]), 2.0, width=1.0)
    tensor([1., 0., 0.])
    """
    exact = (x <= limit if ties else x < limit).to(x.dtype)
    if not needs_gradient(x, limit):
        return exact
    width = width.detach() if isinstance(width, Tensor) else width
    return with_gradient_of(exact, torch.sigmoid((limit - x) * (1 / (width + _NARROWEST))))
