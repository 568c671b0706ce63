"""Keeping TF32 and bfloat16 out of the products that must be exact."""

from collections.abc import Sequence
from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.core.compat import constant_result
from torchdeblock.core.surrogates import with_linear_gradient
from torchdeblock.core.tensors import Constant, full_precision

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


def exact_blur(planes: Tensor, taps: Constant, zeros: int = 0) -> Tensor:
    """``(..., H, W)`` under symmetric ``taps`` along both axes, wherever all of them fit.

    So many columns of ``zeros`` lie left and right. Where a convolution would be shortened, shifted
    copies are added up instead. That is exact without float64, which most GPUs are very slow at.
    """
    if not _shortened(planes.device.type, "conv"):
        flat = planes.reshape(1, -1, *planes.shape[-2:])
        # On a CPU, channels that are last in memory take a much faster convolution.
        flat, count = flat.contiguous(memory_format=torch.channels_last), flat.shape[1]
        across = taps.like(planes).expand(count, 1, 1, -1)
        with full_precision(planes.device):
            flat = F.conv2d(flat, across.mT, groups=count)
            flat = F.conv2d(flat, across, padding=(0, zeros), groups=count)
        return flat.contiguous().reshape(*planes.shape[:-2], *flat.shape[-2:])

    planes, weights = F.pad(planes, (zeros, zeros)), taps.array.tolist()
    return with_linear_gradient(
        _shifted_sums(planes.detach(), weights),
        planes,
        lambda values: _shifted_sums(values, weights),
        lambda grad: _shifted_sums(F.pad(grad, [len(weights) - 1] * 4), weights),
    )


def _shifted_sums(planes: Tensor, weights: Sequence[float]) -> Tensor:
    for axis in (-2, -1):
        length = planes.shape[axis] - len(weights) + 1
        total = planes.narrow(axis, 0, length) * weights[0]
        for offset, weight in enumerate(weights[1:], 1):
            total = total.add(planes.narrow(axis, offset, length), alpha=weight)
        planes = total
    return planes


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
