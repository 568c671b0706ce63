"""The two ops of ``Damage``: one stage of every image in a batch, and that stage's slope.

Pixels are clips ``(N, T, C, H, W)``, as uint8 or in [0, 1]. A picture is a clip of one frame. All
that is random follows from ``seed``, a number on the CPU, so a graph needs to know none of it.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.library import custom_op

from torchdeblock.codec.surviving import surviving_slope
from torchdeblock.core.compat import under_function_transform
from torchdeblock.core.recording import has_values
from torchdeblock.core.surrogates import with_gradient_of
from torchdeblock.core.tensors import as_uint8, full_precision, size_of, stacked
from torchdeblock.data.recipe import Recipe, recipe_of
from torchdeblock.data.stages import Item, OwnJPEG, Stage, apply_stages, like

# Black and white keep their gradient, though float error may put them this far outside.
_MARGIN = 1e-6


def damaged(clips: Tensor, seed: Tensor, recipe: str, place: int, surviving: bool) -> Tensor:
    """Each clip after the stage at ``place`` in the chain that it drew, with a gradient."""
    if not under_function_transform() or not clips.is_floating_point():
        return _stage(clips, seed, recipe, place, surviving)
    before = clips.detach()
    after = _stage(before, seed, recipe, place, surviving)
    slope = _Slope.apply(clips, before, after, seed, recipe, place, surviving, False)
    return with_gradient_of(after, slope)


class _Group(NamedTuple):
    """The clips of a batch that drew one chain, and their values for one of its stages."""

    stage: Stage
    in_8_bits: bool
    values: dict[int, tuple[float, ...]]


def _groups(recipe: Recipe, seed: int, count: int, place: int) -> Iterator[_Group]:
    draws = [recipe.draw(seed, number) for number in range(count)]
    for choice, chain in enumerate(recipe.chains):
        own = {n: draw.stages for n, draw in enumerate(draws) if draw.choice == choice}
        if own and place < len(chain):
            values = {number: stages[place][1] for number, stages in own.items()}
            yield _Group(recipe.stage(choice, place), recipe.in_8_bits(choice), values)


@custom_op("torchdeblock::damage_stage", mutates_args=())
def _stage(clips: Tensor, seed: Tensor, recipe: str, place: int, surviving: bool) -> Tensor:
    if not clips.numel():
        return _shaped(clips, seed, recipe, place, surviving)
    parsed, key, results = recipe_of(recipe), int(seed), list(clips.unbind())
    groups = list(_groups(parsed, key, len(clips), place))
    work = [
        (
            group.stage,
            [
                Item(_given(clips[number], group), values, parsed.noise(key, number, place))
                for number, values in group.values.items()
            ],
        )
        for group in groups
    ]
    with full_precision(clips.device):
        done = iter(apply_stages(work, torch.get_num_threads()))
    for group in groups:
        for number in group.values:
            results[number] = _taken(next(done), clips[number])
    return torch.stack(results)


def _given(clip: Tensor, group: _Group) -> Tensor:
    if clip.dtype == torch.uint8 or isinstance(group.stage, OwnJPEG):
        return clip
    return as_uint8(clip) if group.in_8_bits else clip.clamp(0, 1)


def _taken(result: Tensor, clip: Tensor) -> Tensor:
    if result.is_floating_point():
        return result.clamp(0, 1)
    if clip.dtype == torch.uint8:
        return result
    # 8 bits cannot hold a NaN, so one in the input is handed on to the whole result.
    return like(result, clip).add_(clip.amax().clamp(0, 0))


@_stage.register_fake
def _shaped(clips: Tensor, seed: Tensor, recipe: str, place: int, surviving: bool) -> Tensor:
    parsed, size = recipe_of(recipe), size_of(clips)
    if parsed.draws_size and not has_values(seed):
        context = torch.library.get_ctx()
        return clips.new_empty(*clips.shape[:-2], *(context.new_dynamic_size(min=1) for _ in size))
    if parsed.resizes:
        size = parsed.size(int(seed) if parsed.draws_size else 0, place, size)
    return clips.new_empty(*clips.shape[:-2], *size)


@custom_op("torchdeblock::damage_slope", mutates_args=())
def _slope(
    change: Tensor,
    before: Tensor,
    after: Tensor,
    seed: Tensor,
    recipe: str,
    place: int,
    surviving: bool,
    transposed: bool,
) -> Tensor:
    """What the stage makes of a small change to ``before``; or, transposed, of a gradient."""
    if not change.numel():
        return torch.zeros_like(before if transposed else after)
    change = change if transposed else _unless_clipped(change, before)
    results = list(change.unbind())
    for stage, in_8_bits, values in _groups(recipe_of(recipe), int(seed), len(change), place):
        if not stage.is_codec:
            for number, own in values.items():
                results[number] = (
                    stage.transposed(results[number], own, size_of(before))
                    if transposed
                    else stage.linear(results[number], own)
                )
        elif surviving:
            parts = _rows(change, values), _rows(before, values), _rows(after, values)
            arrived = surviving_slope(*parts, in_8_bits, transposed)
            for number, result in zip(values, arrived, strict=True):
                results[number] = result
    return _unless_clipped(torch.stack(results), before) if transposed else torch.stack(results)


def _rows(clips: Tensor, numbers: Collection[int]) -> Tensor:
    return clips if len(numbers) == len(clips) else stacked([clips[n] for n in numbers])


def _unless_clipped(change: Tensor, pixels: Tensor) -> Tensor:
    """0 where the pixels lie outside [0, 1]. This op does it in one pass."""
    return torch.ops.aten.hardtanh_backward(change, pixels, -_MARGIN, 1 + _MARGIN)


@_slope.register_fake
def _(change: Tensor, before: Tensor, after: Tensor, *others: Any) -> Tensor:
    return change.new_empty((before if others[-1] else after).shape)


def _keep_stage(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    # Copies, since the caller may change both in place.
    ctx.save_for_backward(inputs[0].detach().clone(), output.detach().clone(), inputs[1])
    ctx.others = inputs[2:]


def _stage_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _slope(grad, *ctx.saved_tensors, *ctx.others, True), *[None] * 4


def _keep_slope(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:4])
    *ctx.others, ctx.transposed = inputs[4:]


def _slope_backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _slope(grad, *ctx.saved_tensors, *ctx.others, not ctx.transposed), *[None] * 7


_stage.register_autograd(_stage_backward, setup_context=_keep_stage)
_slope.register_autograd(_slope_backward, setup_context=_keep_slope)


class _Slope(torch.autograd.Function):
    """The slope's op for ``torch.func``, which cannot use the gradient that an op declares."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return _slope(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _keep_slope(ctx, inputs, output)
        ctx.save_for_forward(*inputs[1:4])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        back = _Slope.apply(grads[0], *ctx.saved_tensors, *ctx.others, not ctx.transposed)
        return back, *[None] * 7

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Tensor:
        return _Slope.apply(changes[0], *ctx.saved_tensors, *ctx.others, ctx.transposed)


def _one_by_one(op: Callable[..., Tensor]) -> Callable[..., tuple[Tensor, int]]:
    def mapped(info: Any, dimensions: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        pairs = list(zip(inputs, dimensions, strict=True))
        results = [
            op(*(value if d is None else value.select(d, number) for value, d in pairs))
            for number in range(info.batch_size)
        ]
        return torch.stack(results), 0

    return mapped


_stage.register_vmap(_one_by_one(_stage))
_slope.register_vmap(_one_by_one(_slope))
