"""Linear maps that ``torch.compile`` leaves as they are on a CPU.

Inductor's C++ for padding and resampling, with their backward passes, runs to thousands of lines.
It takes longer to compile than all the rest of a layer, and is no faster than torch's own ops.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import torch
from torch import Tensor
from torch.library import custom_op

from torchdeblock.core.compat import under_function_transform

LinearMap = Callable[[Tensor, int, int], Tensor]

_MAPS: dict[str, LinearMap] = {}


def unfused(function: LinearMap) -> LinearMap:
    """For a linear function of a tensor, with a number for its rows and one for its columns."""
    name = f"{function.__module__}.{function.__name__}"
    _MAPS[name] = function

    @wraps(function)
    def call(values: Tensor, rows: int, columns: int) -> Tensor:
        compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
        if compiling and values.is_cpu and not under_function_transform():
            return _apply(values, name, rows, columns)
        return function(values, rows, columns)

    return call


def _mapped(values: Tensor, name: str, rows: int, columns: int) -> Tensor:
    return _MAPS[name](values, rows, columns).clone(memory_format=torch.contiguous_format)


_apply = custom_op("torchdeblock::linear_map", _mapped, mutates_args=())


@custom_op("torchdeblock::linear_map_backward", mutates_args=())
def _transposed(grad: Tensor, shape: list[int], name: str, rows: int, columns: int) -> Tensor:
    backward = torch.func.vjp(lambda x: _MAPS[name](x, rows, columns), grad.new_zeros(shape))[1]
    return backward(grad)[0].clone(memory_format=torch.contiguous_format)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.others = list(inputs[0].shape), *inputs[1:]


_apply.register_fake(_mapped)
_transposed.register_fake(lambda grad, shape, *_: grad.new_empty(shape))
_apply.register_autograd(
    lambda ctx, grad: (_transposed(grad, *ctx.others), None, None, None), setup_context=_keep
)
