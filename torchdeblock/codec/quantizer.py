"""Quantization of DCT coefficients, with a choice of gradient for its rounding."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.surviving import surviving_fraction
from torchdeblock.codec.tables import MAX_BASELINE_STEP, Tables, as_steps
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.lifetime import building_on_meta, with_values
from torchdeblock.core.recording import needs_gradient
from torchdeblock.core.surrogates import soft_staircase, with_gradient_of
from torchdeblock.core.tensors import working_dtype

Rounding = Literal["straight-through", "soft", "noise", "surviving"]


def nearest_index(scaled: Tensor, step: Tensor, rounding: Rounding) -> Tensor:
    """Round coefficients that are divided by their ``step`` already, with ties away from zero.

    ``rounding`` changes only the gradient; see :class:`Quantizer`.
    """
    exact = scaled.detach()
    indices = exact.abs().add_(0.5).floor_().mul_(exact.sign())
    if not needs_gradient(scaled):
        return indices
    if rounding == "soft":
        return with_gradient_of(indices, soft_staircase(scaled, indices))
    if rounding == "noise":
        error = indices - exact
        noise = error.sign() * torch.rand_like(error) / 2
        return with_gradient_of(indices, scaled + (noise - error) * step / step.detach())
    if rounding == "surviving":
        size = step.detach()
        plane = tuple(range(-min(scaled.ndim, 4), 0))
        error = ((indices - exact) * size).square().mean(plane, keepdim=True)
        lost = 1 - surviving_fraction(indices * size, error)
        return with_gradient_of(indices, scaled - lost * scaled * step / size)
    return with_gradient_of(indices, scaled)


class Quantizer(nn.Module):
    """Replace coefficients ``(..., 8, 8)`` by the nearest multiple of their step.

    Args:
        table: steps that broadcast against the coefficients, or one number.
        learnable: make the table a parameter. Its steps stay whole numbers from 1 to 255, so that
            a baseline JPEG file can hold them.
        rounding: the gradient of the rounding; the output is exact for all.
            ``"straight-through"`` has slope 1. ``"soft"`` has the slope of a cubic staircase,
            which is flat at an interval's centre. ``"noise"`` has the gradient of
            ``coefficient + step·u``, with ``|u|`` drawn uniformly from [0, ½].
            ``"surviving"`` has slope c²/(c² + e), where c is the quantized coefficient and e the
            mean squared error of its plane. For the table it is straight-through.

    >>> Quantizer(10)(torch.full((8, 8), -25.0))[0, 0]
    tensor(-30.)
    """

    steps: Tensor

    def __init__(
        self, table: Tables, *, learnable: bool = False, rounding: Rounding = "straight-through"
    ) -> None:
        super().__init__()
        if rounding not in get_args(Rounding):
            raise unknown("rounding", rounding, get_args(Rounding))
        with with_values():
            steps = as_steps(table)
        if learnable and not 1 <= steps.min() <= steps.max() <= MAX_BASELINE_STEP:
            raise UsageError(f"a learnable table must start from 1 to {MAX_BASELINE_STEP}")
        self.rounding = rounding
        steps = steps.to("meta") if building_on_meta() else steps
        self.register_buffer("steps", steps)
        self.log_factor = nn.Parameter(torch.zeros_like(steps)) if learnable else None

    @property
    def table(self) -> Tensor:
        """The steps in force, in gray levels."""
        return self.learned_from(self.steps)

    def learned_from(self, steps: Tensor) -> Tensor:
        """Other ``steps``, times whatever factors have been learned."""
        steps = steps.to(working_dtype(self.steps.dtype))
        if self.log_factor is None:
            return steps
        if steps.shape[-self.log_factor.ndim :] != self.log_factor.shape:
            raise UsageError(
                f"the learned factors have shape {tuple(self.log_factor.shape)}, which does not "
                f"fit tables of shape {tuple(steps.shape)}; make a new layer for those"
            )
        free = steps * self.log_factor.to(steps.dtype).clamp(-8, 8).exp()
        # The gradient passes the limits too, so that a step at one of them can come back.
        return with_gradient_of(free.detach().round().clamp(1, MAX_BASELINE_STEP), free)

    def forward(self, coefficients: Tensor) -> Tensor:
        if coefficients.shape[-2:] != (BLOCK, BLOCK):
            shape = tuple(coefficients.shape)
            raise ValueError(f"expected BlockDCT's coefficients (..., 8, 8), got shape {shape}")
        values = coefficients.to(working_dtype(coefficients.dtype))
        table = self.table.to(values)
        result = nearest_index(values / table, table, self.rounding) * table
        return result.to(coefficients.dtype) if coefficients.is_floating_point() else result

    def extra_repr(self) -> str:
        return f"learnable={self.log_factor is not None}, rounding={self.rounding!r}"
