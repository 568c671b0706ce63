"""The op of the surviving gradient. Its backward pass is itself, with the matrices transposed."""

from typing import Any

import numpy as np
from torch import Tensor

from torchdeblock.kernels.jpeg_constants import TO_YCBCR
from torchdeblock.kernels.registration import cpu_op, save_inputs

#: The codec's own blocks are not known, so the slope is the mean over grids at these offsets.
SHIFTS = (0, 2, 4, 6)
#: Keeps 0/0 away where a lossless codec's output is flat.
TINY = 1e-20

_TO_PLANES, _TO_RGB = np.array(TO_YCBCR), np.linalg.inv(TO_YCBCR)
#: The colour matrices for the output, for the change and for the result; then for the transpose.
MIXES = np.array(
    [[_TO_PLANES, _TO_PLANES, _TO_RGB], [_TO_PLANES, _TO_RGB.T, _TO_PLANES.T]]
).tolist()


@cpu_op("surviving_slope")
def slope_op(
    change: Tensor, before: Tensor, after: Tensor, rounds: bool, transposed: bool
) -> Tensor:
    """For pixels ``(N, 1 or 3, H, W)``."""
    from torchdeblock.kernels.cpu import runtime, surviving

    count, channels, height, width = change.shape
    change, before, after = (pixels.contiguous() for pixels in (change, before, after))
    mixes = np.array(MIXES[transposed] if channels == 3 else np.ones((3, 1, 1)), np.float32)
    sums = change.new_zeros(count, runtime.band_count(height), channels, width)
    runtime.run(surviving.squared_errors, count, height, before, after, rounds, mixes[0], sums)
    errors, result = sums.sum((1, 3)) / (height * width), change.new_empty(change.shape)
    arguments = change, after, errors, TINY, np.array(SHIFTS), mixes, result
    runtime.run(surviving.slope, count, height, *arguments)
    return result


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    rounds, transposed = ctx.others
    return slope_op(grad, *ctx.saved_tensors, rounds, not transposed), *[None] * 4


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    save_inputs(ctx, inputs[1:], output)


slope_op.register_fake(lambda change, *_: change.new_empty(change.shape))
slope_op.register_autograd(_backward, setup_context=_keep)
