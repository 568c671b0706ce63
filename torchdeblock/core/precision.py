"""Keeping TF32 and bfloat16 out of the products that must be exact."""

from typing import Literal

import torch
from torch import Tensor

from torchdeblock.core.compat import constant_result
from torchdeblock.core.tensors import full_precision

Operation = Literal["matmul", "conv"]


def exact_dtype(tensor: Tensor, operation: Operation) -> torch.dtype:
    """float64 where torch is set to shorten float32 for this operation, else the tensor's dtype.

    Turning the setting off instead would reach other threads, and miss the backward pass and
    compiled graphs. MPS has neither float64 nor such a setting.
    """
    return torch.float64 if _shortened(tensor.device.type, operation) else tensor.dtype


def exact_product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in at least their own precision, whatever autocast and TF32 are set to."""
    dtype = exact_dtype(a, "matmul")
    with full_precision(a.device):
        return (a.to(dtype) @ b.to(dtype)).to(a.dtype)


@constant_result
def _shortened(device: str, operation: Operation) -> bool:
    if device == "cpu":
        settings = getattr(torch.backends.mkldnn, operation)
    elif device == "cuda":
        backend = torch.backends.cuda if operation == "matmul" else torch.backends.cudnn
        settings = getattr(backend, operation)
    else:
        return False
    return settings.fp32_precision in ("tf32", "bf16")
