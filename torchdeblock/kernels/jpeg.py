"""The op of the JPEG round trip, whose definition is in ``codec.jpeg``."""

from typing import Any

import torch
from torch import Tensor

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.jpeg_constants import BLOCK
from torchdeblock.kernels.registration import cpu_op, fake_like
from torchdeblock.kernels.second_order import keep_inputs

_RATIOS = ((1, 1), (1, 2), (2, 2), (2, 1), (1, 4))


@cpu_op("jpeg_round_trip")
def jpeg_round_trip(
    pixels: Tensor, tables: Tensor, white: float, down: int, across: int, soft: bool
) -> Tensor:
    """Pixels ``(N, C, H, W)`` from 0 to ``white``, coded with ``tables (N, C, 8, 8)`` and decoded.

    ``down`` rows and ``across`` columns share a chroma sample. ``soft`` gives quantization the
    gradient of the cubic staircase instead of 1.
    """
    from torchdeblock.kernels.cpu import jpeg

    coding = _Coding(pixels, tables, white, down, across)
    planes, result = coding.planes(), pixels.new_empty(pixels.shape)
    coding.run(jpeg.code, coding.pixels, coding.tables, *planes, *planes)
    coding.run(jpeg.decode, *planes, result.flatten(0, 1))
    return result


@cpu_op("jpeg_round_trip_backward")
def _jpeg_round_trip_backward(
    grad: Tensor,
    pixels: Tensor,
    tables: Tensor,
    white: float,
    down: int,
    across: int,
    soft: bool,
    fixed: bool,
) -> tuple[Tensor, Tensor]:
    """The gradients of the pixels and the tables. The latter is void if they are ``fixed``."""
    from torchdeblock.kernels.cpu import jpeg, jpeg_backward, runtime

    coding = _Coding(pixels, tables, white, down, across)
    decoded, passes_through = coding.planes(), fixed and not soft
    unrounded = decoded if passes_through else coding.planes()
    coding.run(jpeg.code, coding.pixels, coding.tables, *unrounded, *decoded)
    # This holds the gradient of luma, Cb and Cr first, and in the end that of the pixels.
    grad_pixels = torch.empty_like(coding.pixels)
    coding.run(jpeg_backward.unmix, grad.flatten(0, 1).contiguous(), *decoded, grad_pixels)
    bands = runtime.band_count(pixels.shape[-2])
    grad_tables = tables.new_empty(len(coding.tables), bands * BLOCK, BLOCK)
    arrays = (grad_pixels, *unrounded, *decoded, grad_tables)
    coding.run(jpeg_backward.requantize, *arrays, soft, passes_through)
    coding.run(jpeg_backward.spread, coding.pixels, *decoded, grad_pixels)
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

    def planes(self) -> tuple[Tensor, Tensor]:
        """Room for luma and for chroma in whole blocks, with a vector to spare in each row."""
        return self._room(1, 1, 1), self._room(self.channels - 1, *self.ratio)

    def run(self, loop: Any, *arguments: Any) -> None:
        from torchdeblock.kernels.cpu import runtime

        shifts = (samples // 2 for samples in self.ratio)
        runtime.run(loop, self.images, self.height, self.scale, *shifts, *arguments)

    def _room(self, count: int, down: int, across: int) -> Tensor:
        rows = -(-self.height // (down * BLOCK)) * BLOCK
        columns = -(-self.width // LANES) * LANES // across + LANES
        return self.pixels.new_empty(self.images * count, rows, columns)


def _backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 6
    fixed = not ctx.needs_input_grad[1]
    return *_jpeg_round_trip_backward(grad, *ctx.saved_tensors, *ctx.others, fixed), *[None] * 4


jpeg_round_trip.register_fake(lambda pixels, *_: fake_like(pixels)[0])
_jpeg_round_trip_backward.register_fake(lambda grad, *inputs: fake_like(*inputs[:2]))
jpeg_round_trip.register_autograd(_backward, setup_context=keep_inputs)
