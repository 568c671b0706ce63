"""What autograd is recording, and how to make it keep less."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchdeblock.core.compat import is_fake, under_function_transform

Result = TypeVar("Result")

# A CPU is fastest within its cache, and a GPU with few launches.
_BYTES_ON_CPU, _BYTES_ELSEWHERE = 2**22, 2**25
# On a CPU, the work on so many bytes outweighs the cost of the call.
_WORTH_A_CALL = 2**17


def needs_gradient(*values: object) -> bool:
    """Whether autograd is recording any of ``values``."""
    recorded = any(isinstance(value, Tensor) and value.requires_grad for value in values)
    return (recorded and torch.is_grad_enabled()) or under_function_transform()


def is_traced() -> bool:
    """Whether the call is being recorded or transformed, so that only plain operations will do."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or under_function_transform()


def has_values(tensor: Tensor) -> bool:
    """Whether Python can read a tensor, if need be by waiting for its device."""
    if is_traced() or tensor.is_meta or is_fake(tensor):
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def readable(tensor: Tensor) -> bool:
    """Whether Python can read a tensor at no cost, and so may branch on it in every call."""
    return not is_traced() and type(tensor) is Tensor and tensor.is_cpu


def recomputed(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call ``function`` and keep only its arguments for the backward pass.

    A loop over filter taps that does this holds the temporaries of one tap at a time.
    """
    if (
        not needs_gradient(*arguments)
        or torch.compiler.is_exporting()
        or under_function_transform()
    ):
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def at_once(count: int, each: Tensor, traced: int = 1) -> int:
    """How many of ``count`` taps or grids a definition takes in one operation.

    As many as keep a temporary within a budget, if it holds a tensor like ``each`` for each. A
    graph takes ``traced``, so that it does not depend on the image's size.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return min(traced, count)
    size = max(each.numel() * each.element_size(), 1)
    if each.is_cpu and size > _WORTH_A_CALL:
        return 1
    return max(1, min(count, (_BYTES_ON_CPU if each.is_cpu else _BYTES_ELSEWHERE) // size))
