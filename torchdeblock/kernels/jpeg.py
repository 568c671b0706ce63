"""The op of the JPEG round trip, whose definition is in ``codec.jpeg``."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdeblock.kernels import takes_triton
from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.jpeg_constants import BLOCK
from torchdeblock.kernels.registration import cpu_op, fake_like
from torchdeblock.kernels.second_order import keep_inputs

_RATIOS = ((1, 1), (1, 2), (2, 2), (2, 1), (1, 4))


def jpeg_round_trip(
    pixels: Tensor, tables: Tensor, white: float, down: int, across: int, soft: bool
) -> Tensor:
    """Pixels ``(N, C, H, W)`` from 0 to ``white``, coded with ``tables (N, C, 8, 8)`` and decoded.

    ``down`` rows and ``across`` columns share a chroma sample. ``soft`` gives quantization the
    gradient of the cubic staircase instead of 1.
    """
    return round_trip_op(pixels, tables, white, down, across, soft)[0]


@cpu_op("jpeg_round_trip")
def round_trip_op(
    pixels: Tensor, tables: Tensor, white: float, down: int, across: int, soft: bool
) -> tuple[Tensor, Tensor]:
    """The result, and the decoded planes before clipping, which spare the backward pass coding."""
    from torchdeblock.kernels.cpu import jpeg

    coding = _Coding(pixels, tables, white, down, across)
    decoded, result = pixels.new_zeros(coding.room), pixels.new_empty(pixels.shape)
    planes = coding.planes(decoded)
    coding.run(jpeg.code, coding.pixels, coding.tables, *planes, *planes)
    coding.run(jpeg.decode, *planes, result.flatten(0, 1))
    return result, decoded


@cpu_op("jpeg_round_trip_backward")
def _jpeg_round_trip_backward(
    grad: Tensor,
    pixels: Tensor,
    tables: Tensor,
    kept: Tensor,
    white: float,
    down: int,
    across: int,
    soft: bool,
    fixed: bool,
) -> tuple[Tensor, Tensor]:
    """The gradients of the pixels and the tables. The latter is void if they are ``fixed``."""
    from torchdeblock.kernels.cpu import jpeg, jpeg_backward, runtime

    coding = _Coding(pixels, tables, white, down, across)
    decoded, passes_through = coding.planes(kept), fixed and not soft
    # These hold the unrounded indices if they are needed, and then the gradient of the samples.
    samples = coding.planes(torch.empty_like(kept))
    if not passes_through:
        again = coding.planes(torch.empty_like(kept))
        coding.run(jpeg.code, coding.pixels, coding.tables, *samples, *again)
    # This holds the gradient of luma, Cb and Cr first, and in the end that of the pixels.
    grad_pixels = torch.empty_like(coding.pixels)
    coding.run(jpeg_backward.unmix, grad.flatten(0, 1).contiguous(), *decoded, grad_pixels)
    bands = runtime.band_count(pixels.shape[-2])
    grad_tables = tables.new_empty(len(coding.tables), bands * BLOCK, BLOCK)
    arrays = (grad_pixels, *samples, *decoded, grad_tables)
    coding.run(jpeg_backward.requantize, *arrays, soft, passes_through)
    coding.run(jpeg_backward.spread, coding.pixels, *samples, grad_pixels)
    grad_tables = grad_tables.unflatten(1, (bands, BLOCK)).sum(1) / coding.scale
    return grad_pixels.view(pixels.shape), grad_tables.view(tables.shape)


class _Coding:
    """A call's inputs, checked and laid out as the loops take them."""

    def __init__(
        self, pixels: Tensor, tables: Tensor, white: float, down: int, across: int
    ) -> None:
        self.images, self.channels, self.height, self.width = pixels.shape
        fits = self.channels in (1, 3) and tables.shape == (*pixels.shape[:2], BLOCK, BLOCK)
        if not fits or (down, across) not in _RATIOS:
            raise ValueError("expected 1 or 3 channels, a table for each, and a ratio of JPEG's")
        self.pixels, self.tables = (t.flatten(0, 1).contiguous() for t in (pixels, tables))
        self.scale, self.ratio = 255 / white, (down, across) if self.channels == 3 else (1, 1)
        self.shapes = _plane_shapes(pixels.shape, down, across)
        self.room = sum(map(math.prod, self.shapes))

    def planes(self, room: Tensor) -> tuple[Tensor, Tensor]:
        """Luma and chroma, as views of ``room``."""
        luma, chroma = room.split([*map(math.prod, self.shapes)])
        return luma.view(self.shapes[0]), chroma.view(self.shapes[1])

    def run(self, loop: Any, *arguments: Any) -> None:
        from torchdeblock.kernels.cpu import runtime

        shifts = (samples // 2 for samples in self.ratio)
        runtime.run(loop, self.images, self.height, self.scale, *shifts, *arguments)


def _plane_shapes(shape: Sequence[int], down: int, across: int) -> list[tuple[int, int, int]]:
    """Luma and chroma in whole blocks, with a vector to spare in each row."""
    images, channels, height, width = shape
    columns = (width + LANES - 1) // LANES * LANES
    return [
        (count, (height + rows * BLOCK - 1) // (rows * BLOCK) * BLOCK, columns // step + LANES)
        for count, rows, step in ((images, 1, 1), (images * (channels - 1), down, across))
    ]


@round_trip_op.register_fake
def _(pixels: Tensor, tables: Tensor, white: float, down: int, across: int, soft: bool) -> Any:
    room = sum(map(math.prod, _plane_shapes(pixels.shape, down, across)))
    kept = pixels.new_empty(pixels.shape if takes_triton(pixels.device) else (room,))
    return pixels.new_empty(pixels.shape), kept


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.mark_non_differentiable(output[1])
    keep_inputs(ctx, (*inputs, output[1]), output[0])


def _backward(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 6
    fixed = not ctx.needs_input_grad[1]
    return *_jpeg_round_trip_backward(grad, *ctx.saved_tensors, *ctx.others, fixed), *[None] * 4


_jpeg_round_trip_backward.register_fake(lambda grad, *inputs: fake_like(*inputs[:2]))
round_trip_op.register_autograd(_backward, setup_context=_keep)
