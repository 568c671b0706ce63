"""The matrix products of a convolution, with all of their sums in registers.

They work in a flat *room* that stays in the cache. It holds a batch of tiles as
``(panels, positions, tiles, 16)``, where a panel is 16 channels. Its strides are constants.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchdeblock.kernels.constants import CHANNELS
from torchdeblock.kernels.cpu.compiling import has_avx512, inline
from torchdeblock.kernels.cpu.simd import element, variable

BATCH = 12
POSITION = BATCH * CHANNELS
#: A position's outputs replace the inputs of the one before, so there is one position more.
PANEL = 37 * POSITION
#: The panels start after a place for one tile's transform.
FIRST_PANEL = 36 * CHANNELS

# With AVX2 the sums of 6 tiles fill 12 of 16 registers. AVX-512 holds two panels of 12 tiles.
_TILES, _WIDEST = (12, 2) if has_avx512() else (6, 1)
_VECTOR = ir.VectorType(ir.FloatType(), CHANNELS)
_FIRST_LANE = ir.Constant(ir.VectorType(ir.IntType(32), CHANNELS), None)


def room_for(channels: int) -> int:
    return FIRST_PANEL + -(-channels // CHANNELS) * PANEL


def _product(panels: int) -> Any:
    @intrinsic
    def product(
        _: Any, room: Any, source: Any, target: Any, weights: Any, first: Any, depth: Any
    ) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            inputs, outputs = (element(context, builder, room, values[0], v) for v in values[1:3])
            factors = element(context, builder, weights, *values[3:5])
            factors = builder.bitcast(factors, _VECTOR.as_pointer())
            sums = [[_zeros(builder) for _ in range(_TILES)] for _ in range(panels)]
            with _counting(builder, values[5]) as channel:
                _add_channel(builder, channel, values[5], inputs, factors, sums)
            for panel, totals in enumerate(sums):
                for tile, total in enumerate(totals):
                    place = builder.gep(outputs, [values[5].type(panel * PANEL + tile * CHANNELS)])
                    place = builder.bitcast(place, _VECTOR.as_pointer())
                    builder.store(builder.load(total), place, align=4)

        return types.void(room, types.intp, types.intp, weights, types.intp, types.intp), generate

    return product


def _zeros(builder: Any) -> Any:
    total = variable(builder, _VECTOR)
    builder.store(_VECTOR(None), total)
    return total


@contextmanager
def _counting(builder: Any, count: Any) -> Iterator[Any]:
    """Make the code that the block emits a loop over ``range(count)``, and give its index."""
    before = builder.block
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(count.type)
    index.add_incoming(count.type(0), before)
    builder.cbranch(builder.icmp_signed("<", index, count), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, count.type(1), flags=["nsw"]), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


def _add_channel(
    builder: Any, channel: Any, depth: Any, inputs: Any, factors: Any, sums: list[list[Any]]
) -> None:
    index = channel.type
    panel = builder.mul(builder.udiv(channel, index(CHANNELS)), index(PANEL))
    inputs = builder.gep(inputs, [builder.add(panel, builder.urem(channel, index(CHANNELS)))])
    places = (builder.add(builder.mul(depth, index(n)), channel) for n in range(len(sums)))
    weights = [builder.load(builder.gep(factors, [place]), align=4) for place in places]
    for tile, totals in enumerate(zip(*sums, strict=True)):
        value = builder.load(builder.gep(inputs, [index(tile * CHANNELS)]))
        value = builder.insert_element(_VECTOR(None), value, index(0))
        value = builder.shuffle_vector(value, value, _FIRST_LANE)
        for weight, total in zip(weights, totals, strict=True):
            term = builder.fmul(value, weight, flags=("contract",))
            builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)


_narrow_product, _wide_product = _product(1), _product(_WIDEST)


@inline
def multiply(room: Any, weights: Any, position: int, depth: int, panels: int) -> None:
    """Multiply the ``depth`` channels at ``position`` + 1 into ``panels`` at ``position``.

    Weights are ``(positions, panels, depth, 16)``.
    """
    for panel in range(0, panels, _WIDEST):
        first = (position * panels + panel) * depth * CHANNELS
        for tile in range(0, BATCH, _TILES):
            start = FIRST_PANEL + position * POSITION + tile * CHANNELS
            if panel + _WIDEST <= panels:
                _wide_product(room, start + POSITION, start + panel * PANEL, weights, first, depth)
            else:
                _narrow_product(
                    room, start + POSITION, start + panel * PANEL, weights, first, depth
                )
