"""What the ops share. Their planes are float32 ``(N, H, W)``.

A backward op has no gradient of its own, so a second derivative through a kernel raises.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch import Tensor
from torch.library import CustomOpDef, custom_op

from torchdeblock.core.compat import call_without_compiler
from torchdeblock.kernels import gpu, takes_triton


def cpu_op(name: str) -> Callable[[Callable[..., Any]], CustomOpDef]:
    """Declare the op ``torchdeblock::name``, with a function as its kernel for the CPU.

    If ``gpu`` has a kernel of that name, it serves CUDA.
    """

    def declare(on_cpu: Callable[..., Any]) -> CustomOpDef:
        @wraps(on_cpu)
        def on_either(first: Tensor, *rest: Any) -> Any:
            return (gpu.kernel_of(name) if takes_triton(first.device) else on_cpu)(first, *rest)

        kernel, devices = (on_either, ["cpu", "cuda"]) if gpu.serves(name) else (on_cpu, ["cpu"])
        op = custom_op(f"torchdeblock::{name}", kernel, mutates_args=(), device_types=devices)
        call_without_compiler(op, kernel)
        return op

    return declare


def register_backward(op: CustomOpDef, backward: CustomOpDef, results: int = 1) -> None:
    """Give ``op`` its gradient, and both ops the shapes of their results.

    ``op`` takes tensors before its other inputs, and its ``results`` are shaped like the first.
    ``backward`` takes the gradients of the results and then the inputs, and returns a gradient
    for each tensor among those.
    """

    @op.register_fake
    def _(first: Tensor, *_: Any) -> Any:
        return first.new_empty(first.shape) if results == 1 else fake_like(*[first] * results)

    @backward.register_fake
    def _(*inputs: Any) -> Any:
        return fake_like(*(value for value in inputs[results:] if isinstance(value, Tensor)))

    def gradients(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return *backward(*grads, *ctx.saved_tensors, *ctx.others), *[None] * len(ctx.others)

    op.register_autograd(gradients, setup_context=save_inputs)


def save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*(value for value in inputs if isinstance(value, Tensor)))
    ctx.others = [value for value in inputs if not isinstance(value, Tensor)]


def fake_like(*tensors: Tensor) -> Any:
    return tuple(tensor.new_empty(tensor.shape) for tensor in tensors)
