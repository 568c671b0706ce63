"""The ops of the networks' convolutions. Of these, only :func:`convolve` has a backward pass."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from torchdeblock import kernels
from torchdeblock.core.precision import exact_product
from torchdeblock.core.recording import needs_gradient
from torchdeblock.core.tensors import Constant
from torchdeblock.kernels.constants import CHANNELS
from torchdeblock.kernels.registration import cpu_op

# Winograd's transform of three taps, for the points 0, ±1, ±2 and ∞.
_TAPS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_TAPS_2D, _ONE_TAP = Constant(np.kron(_TAPS, _TAPS)), Constant([[1]])
# Under this many pixels, laying out the weights takes longer than torch's whole convolution.
_FEWEST_PIXELS = 256


def can_convolve(maps: Tensor, size: int, *others: Tensor | None) -> bool:
    """Whether :func:`convolve` should take these maps, with a kernel of this size."""
    tensors = [maps, *(tensor for tensor in others if tensor is not None)]
    return (
        not torch.compiler.is_compiling()  # A compiler fuses convolutions with their neighbours.
        and maps.is_cpu
        and kernels.usable(*tensors)
        and not torch.is_autocast_enabled("cpu")
        and size in (1, 3)
        and maps.shape[:-1].numel() >= _FEWEST_PIXELS
    )


def can_change_level(finer: Tensor, maps: Tensor, *others: Tensor) -> bool:
    """Whether :func:`convolve_down` or :func:`convolve_up` should take these maps."""
    usable = can_convolve(maps, 1, *others) and not needs_gradient(maps, *others)
    return usable and _fills_vectors(finer)


@cpu_op("convolve")
def convolve(maps: Tensor, weight: Tensor, bias: Tensor, plus: Tensor | None, relu: bool) -> Tensor:
    """Convolve ``maps (N, H, W, C)``, padded with zeros; add ``bias`` and ``plus``; then ReLU.

    ``weight`` is ``(outputs, size·size·C)`` with the channels last, for a size of 1 or 3.
    """
    images, height, width, depth = maps.shape
    result = maps.new_empty(images, height, width, len(bias))
    bias, plus = _addends(bias, plus, result)
    if weight.shape[1] == depth:
        lines = [tensor.flatten(1, 2) for tensor in (maps, plus, result)]
        _run("pointwise", images * height * width, weight, bias, relu, *lines)
    else:
        rows = [tensor.flatten(0, 1) for tensor in (maps, plus, result)]
        _run("winograd", _tiles(maps), weight, bias, relu, *rows)
    return result


@cpu_op("convolve_weight_gradient")
def _weight_gradient(maps: Tensor, grad: Tensor) -> Tensor:
    """Of a 3×3 :func:`convolve`, from the gradient of its result."""
    from torchdeblock.kernels.cpu import convolution_backward, panels, threads

    depth, outputs = maps.shape[-1], grad.shape[-1]
    wide, spans = -(-outputs // CHANNELS), _spans(_tiles(maps), panels.BATCH)
    sums = maps.new_zeros(len(spans), 36, wide, depth + -depth % 4, CHANNELS)
    rooms = maps.new_zeros(len(spans), panels.room_for(depth + wide * CHANNELS)).numpy()
    arrays = [tensor.detach().contiguous().flatten(0, 1).numpy() for tensor in (maps, grad)]
    threads.in_parallel(
        [
            partial(convolution_backward.weight_gradient, *span, room, *arrays, maps.shape[1], own)
            for span, room, own in zip(spans, rooms, sums.numpy(), strict=True)
        ]
    )
    taps = exact_product(_TAPS_2D.like(sums).T, sums.sum(0).flatten(1)).view(9, *sums.shape[2:])
    return taps[:, :, :depth].permute(1, 3, 0, 2).reshape(-1, 9 * depth)[:outputs]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    maps, weight, _, plus, relu = inputs
    ctx.save_for_backward(maps, weight, output if relu else None)
    ctx.plus_shape = None if plus is None else plus.shape


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """Under ``create_graph=True``, all of this has a gradient too."""
    maps, weight, result = ctx.saved_tensors
    if result is not None:
        grad = torch.ops.aten.threshold_backward(grad, result, 0)
    grad, depth, grads = grad.contiguous(), maps.shape[-1], list[Tensor | None]([None] * 5)
    if ctx.needs_input_grad[0]:
        turned = weight.unflatten(1, (-1, depth)).flip(1).permute(2, 1, 0).flatten(1)
        grads[0] = convolve(grad, turned, weight.new_zeros(depth), None, False)
    if ctx.needs_input_grad[1]:
        grads[1] = _by_weight(maps, weight, grad)
    if ctx.needs_input_grad[2]:
        grads[2] = grad.sum((0, 1, 2))
    if ctx.needs_input_grad[3]:
        grads[3] = grad.sum_to_size(ctx.plus_shape)
    return tuple(grads)


def _by_weight(maps: Tensor, weight: Tensor, grad: Tensor) -> Tensor:
    if weight.shape[1] == maps.shape[-1]:
        return exact_product(grad.flatten(0, 2).T, maps.flatten(0, 2))
    if not needs_gradient(maps, grad):
        return _weight_gradient(maps, grad)
    shape = len(weight), maps.shape[-1], 3, 3
    kernel = conv2d_weight(maps.movedim(-1, 1), shape, grad.movedim(-1, 1), padding=1)
    return kernel.movedim(1, -1).flatten(1)


convolve.register_autograd(_backward, setup_context=_keep)


@cpu_op("convolve_down")
def convolve_down(maps: Tensor, weight: Tensor, bias: Tensor, plus: Tensor) -> Tensor:
    """A 1×1 convolution of each 2×2 pixels' channels, without copying those together first."""
    images, height, width, _ = maps.shape
    result = maps.new_empty(images, height // 2, width // 2, len(bias))
    bias, plus = _addends(bias, plus, result)
    lines = _row_pairs(maps), plus.flatten(0, 1), result.flatten(0, 1)
    bias = bias.repeat_interleave(height // 2, dim=0)
    _run("pointwise", result.shape[:-1].numel(), weight, bias, False, *lines)
    return result


@cpu_op("convolve_up")
def convolve_up(maps: Tensor, weight: Tensor, bias: Tensor, plus: Tensor) -> Tensor:
    """A 1×1 convolution whose results are 2×2 pixels each, added to ``plus``."""
    images, height, width, _ = maps.shape
    result = maps.new_empty(images, 2 * height, 2 * width, len(bias) // 4)
    lines = maps.flatten(0, 1), _row_pairs(plus.expand_as(result)), _row_pairs(result)
    bias = bias.expand(images * height, -1)
    _run("pointwise", maps.shape[:-1].numel(), weight, bias, False, *lines)
    return result


@convolve.register_fake
def _(maps: Tensor, weight: Tensor, *_: object) -> Tensor:
    return maps.new_empty(*maps.shape[:-1], weight.shape[0])


@_weight_gradient.register_fake
def _(maps: Tensor, grad: Tensor) -> Tensor:
    return maps.new_empty(grad.shape[-1], 9 * maps.shape[-1])


@convolve_down.register_fake
def _(maps: Tensor, weight: Tensor, *_: object) -> Tensor:
    return maps.new_empty(maps.shape[0], maps.shape[1] // 2, maps.shape[2] // 2, weight.shape[0])


@convolve_up.register_fake
def _(maps: Tensor, weight: Tensor, *_: object) -> Tensor:
    return maps.new_empty(maps.shape[0], maps.shape[1] * 2, maps.shape[2] * 2, weight.shape[0] // 4)


def _tiles(maps: Tensor) -> int:
    images, height, width, _ = maps.shape
    return images * -(-height // 4) * -(-width // 4)


def _fills_vectors(maps: Tensor) -> bool:
    return 2 * maps.shape[-1] % CHANNELS == 0


def _addends(bias: Tensor, plus: Tensor | None, result: Tensor) -> tuple[Tensor, Tensor]:
    """A bias for each image, and maps to add, which are empty if the bias holds them."""
    bias = bias.expand(len(result), 1, 1, -1)
    if plus is not None and plus.shape[-3:-1] == (1, 1):
        bias, plus = bias + plus, None
    return bias.flatten(1), result[:0] if plus is None else plus.expand_as(result)


def _row_pairs(maps: Tensor) -> Tensor:
    """Each two rows as one line, of pairs of pixels."""
    images, height, width, depth = maps.shape
    if height % 2 or width % 2 or not _fills_vectors(maps):
        raise ValueError(f"expected even sides and channels that fill vectors, got {maps.shape}")
    return maps.reshape(images * height // 2, width, 2 * depth)


def _run(
    name: str,
    tiles: int,
    weight: Tensor,
    bias: Tensor,
    relu: bool,
    maps: Tensor,
    plus: Tensor,
    result: Tensor,
) -> None:
    from torchdeblock.kernels.cpu import convolution, panels, threads

    depth = maps.shape[2] * max(1, maps.shape[1] // result.shape[1])
    if weight.shape != (bias.shape[1], depth * (9 if name == "winograd" else 1)):
        raise ValueError(f"a weight of {tuple(weight.shape)} does not fit {depth} channels")
    if len(weight) % CHANNELS:
        bias = F.pad(bias, (0, -len(weight) % CHANNELS))
    inputs = maps, _laid_out(weight.detach(), depth), bias, plus
    arrays = [tensor.detach().contiguous().numpy() for tensor in inputs]
    arguments = *arrays, 0.0 if relu else -np.inf, result.numpy()
    loop, spans = getattr(convolution, name), _spans(tiles, panels.BATCH)
    rooms = maps.new_zeros(len(spans), panels.room_for(max(depth, len(weight)))).numpy()
    threads.in_parallel(
        [partial(loop, *span, room, *arguments) for span, room in zip(spans, rooms, strict=True)]
    )


def _laid_out(weight: Tensor, depth: int) -> Tensor:
    """For each position and each 16 outputs, the weights of one input after another."""
    from torchdeblock.kernels.cpu.convolution import lay_out

    transform = (_ONE_TAP if weight.shape[1] == depth else _TAPS_2D).like(weight)
    (positions, taps), panels = transform.shape, -(-len(weight) // CHANNELS)
    column = weight.new_empty(taps, CHANNELS)
    result = weight.new_empty(positions, panels, depth, CHANNELS)
    lay_out(*(x.numpy() for x in (weight.contiguous(), transform, column, result)))
    return result


def _spans(tiles: int, batch: int) -> list[tuple[int, int]]:
    """The tiles for each thread, in whole batches."""
    batches = -(-tiles // batch)
    parts = max(1, min(torch.get_num_threads(), batches))
    return list(pairwise(min(tiles, batches * n // parts * batch) for n in range(parts + 1)))
