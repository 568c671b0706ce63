"""The op of SSIM and MS-SSIM, whose definition is in ``metrics.structural``."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdeblock.kernels.constants import SSIM_WINDOW
from torchdeblock.kernels.registration import cpu_op, fake_like
from torchdeblock.kernels.second_order import keep_inputs


@cpu_op("similarity")
def similarity(first: Tensor, second: Tensor, scales: int) -> Tensor:
    """For pairs of planes, the mean contrast term of each scale, and of the last one its SSIM.

    Each scale is half of the one before. The result is ``(scales, N)``.
    """
    from torchdeblock.kernels.cpu import runtime, similarity

    terms = []
    for scale, planes in enumerate(_pyramid(first, second, scales)):
        rows, columns = _windows(*planes)
        sums = first.new_empty(len(first), rows, dtype=torch.float64)
        runtime.run(similarity.forward, len(first), rows, *planes, scale == scales - 1, sums)
        terms.append(sums.sum(1) / (rows * columns))
    return torch.stack(terms).float()


@cpu_op("similarity_backward")
def _similarity_backward(grad: Tensor, first: Tensor, second: Tensor, scales: int) -> Tensor:
    """The gradient of the first planes. SSIM is symmetric, so this serves the second too."""
    from torchdeblock.kernels.cpu import runtime, similarity

    result = first.new_empty(0, 0, 0)
    for own, planes in reversed([*zip(grad, _pyramid(first, second, scales), strict=True)]):
        coarser, result = result, torch.empty_like(planes[0])
        of_windows = own / math.prod(_windows(*planes))
        runtime.run(similarity.backward, *result.shape[:2], of_windows, *planes, coarser, result)
    return result


def _pyramid(first: Tensor, second: Tensor, scales: int) -> list[list[Tensor]]:
    from torchdeblock.kernels.cpu import runtime, similarity

    pyramid = [[first.contiguous(), second.contiguous()]]
    for _ in range(scales - 1):
        pyramid.append([])
        for planes in pyramid[-2]:
            half = planes.new_empty(len(planes), *((side + 1) // 2 for side in planes.shape[1:]))
            runtime.run(similarity.halve, *half.shape[:2], planes, half)
            pyramid[-1].append(half)
    return pyramid


def _windows(first: Tensor, second: Tensor) -> tuple[int, int]:
    if first.shape != second.shape or min(first.shape[1:]) < SSIM_WINDOW:
        raise ValueError(f"expected planes of one size, with sides of {SSIM_WINDOW} or more")
    return first.shape[1] - SSIM_WINDOW + 1, first.shape[2] - SSIM_WINDOW + 1


def _backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
    first, second = ctx.saved_tensors
    pairs = zip(((first, second), (second, first)), ctx.needs_input_grad, strict=False)
    grads = (
        _similarity_backward(grad, *pair, *ctx.others) if wanted and grad is not None else None
        for pair, wanted in pairs
    )
    return *grads, None


similarity.register_fake(lambda first, _, scales: first.new_empty(scales, first.shape[0]))
_similarity_backward.register_fake(lambda grad, first, *_: fake_like(first)[0])
similarity.register_autograd(_backward, setup_context=keep_inputs)
