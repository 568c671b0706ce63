"""Vectors of float32 for Numba, so that a kernel reads as scalar mathematics and runs as SIMD.

A *row* is 32 neighbouring pixels, a *block* is 8×8, and *channels* are 16 of one pixel. LLVM maps
each onto the registers that the CPU has. Arithmetic mixes freely with numbers. Loads and stores
check no bounds, but for those that are given a width.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchdeblock.kernels.constants import CHANNELS, LANES

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_MASK, _USUAL_ROUNDING = ir.IntType(16), _INT(4)
_FUSED = ("contract", "nsz")


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


_ROW, _BLOCK, _CHANNELS = Vector(LANES), Vector(64), Vector(CHANNELS)


def _shuffle(builder: Any, first: Any, order: Sequence[int], second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(order)), list(order))
    return builder.shuffle_vector(first, first if second is None else second, mask)


def _widen(context: Any, builder: Any, value: Any, kind: Any, lanes: int) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(ir.VectorType(_FLOAT, 1), None)
    number = context.cast(builder, value, kind, types.float32)
    return _shuffle(builder, builder.insert_element(empty, number, _INT(0)), [0] * lanes)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation on vectors and numbers."""
    result = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, kinds, strict=True)
        return emit(builder, *(_widen(context, builder, *pair, result.lanes) for pair in pairs))

    return result(*kinds), generate


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}", fnty=signature), values)


def _lanewise_call(name: str, *kinds: Any) -> Any:
    def emit(builder: Any, x: Any, *others: Any) -> Any:
        return _call(builder, f"{name}.v{x.type.count}f32", x.type, x, *others)

    return _lanewise(emit, *kinds)


def variable(builder: Any, kind: Any) -> Any:
    """Room for a value. LLVM keeps it in registers only if it is made at the function's start."""
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    """Lowered directly: an ``overload`` would compile a function for each pair of types."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=_FUSED)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, values)

    def result_type(a: Any, b: Any) -> Vector | None:
        return next((kind for kind in (a, b) if isinstance(kind, Vector)), None)

    for function in operators:
        type_callable(function)(lambda _: result_type)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _lanewise_call("fabs", a)


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return _lanewise_call("floor", a)


@intrinsic
def copysign(_: Any, a: Any, sign: Any) -> Any:
    return _lanewise_call("copysign", a, sign)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, x: Any, y: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), first, second)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def add_to_exponent(_: Any, a: Any, low_bits: Any) -> Any:
    """``a`` times 2 to the power of the whole number in the lowest bits of ``low_bits``."""

    def emit(builder: Any, x: Any, power: Any) -> Any:
        integers = ir.VectorType(_INT, x.type.count)
        shifted = builder.shl(builder.bitcast(power, integers), integers([23] * x.type.count))
        return builder.bitcast(builder.add(builder.bitcast(x, integers), shifted), x.type)

    return _lanewise(emit, a, low_bits)


def _by_register(builder: Any, emit: Callable[..., Any], *rows: Any) -> Any:
    """An operation of AVX-512, on each half of some rows."""
    halves = [range(start, start + LANES // 2) for start in (0, LANES // 2)]
    low, high = (emit(*(_shuffle(builder, row, half) for row in rows)) for half in halves)
    return _shuffle(builder, low, range(LANES), high)


@intrinsic
def avx512_fraction(_: Any, a: Any) -> Any:
    """``a − floor(a)`` of a row, in one instruction."""

    def emit(builder: Any, row: Any) -> Any:
        def reduced(x: Any) -> Any:
            name, downward = "x86.avx512.mask.reduce.ps.512", _INT(9)
            return _call(builder, name, x.type, x, downward, x, _MASK(-1), _USUAL_ROUNDING)

        return _by_register(builder, reduced, row)

    return _lanewise(emit, a)


@intrinsic
def avx512_scaled(_: Any, a: Any, power: Any, lowest: Any) -> Any:
    """A row times 2 to the power of ``floor(power)``, or 0 where that is below ``lowest``."""

    def emit(builder: Any, *rows: Any) -> Any:
        def scaled(x: Any, exponent: Any, bound: Any) -> Any:
            wanted = builder.bitcast(builder.fcmp_unordered(">=", exponent, bound), _MASK)
            name, zeros = "x86.avx512.mask.scalef.ps.512", x.type(None)
            return _call(builder, name, x.type, x, exponent, zeros, wanted, _USUAL_ROUNDING)

        return _by_register(builder, scaled, *rows)

    return _lanewise(emit, a, power, lowest)


def _filled(kind: Vector) -> Any:
    @intrinsic
    def fill(_: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _widen(context, builder, values[0], number, kind.lanes)

        return kind(number), generate

    return fill


row_of, block_of, channels_of = _filled(_ROW), _filled(_BLOCK), _filled(_CHANNELS)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        value, half = values[0], a.lanes // 2
        while half:
            parts = (_shuffle(builder, value, range(start, start + half)) for start in (0, half))
            value, half = builder.fadd(*parts), half // 2
        return builder.extract_element(value, _INT(0))

    return types.float32(a), generate


@intrinsic
def matmul(_: Any, a: Any, b: Any) -> Any:
    """The product of two blocks as matrices."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        result = None
        for k in range(8):
            column = _shuffle(builder, left, [lane // 8 * 8 + k for lane in range(64)])
            row = _shuffle(builder, right, [8 * k + lane % 8 for lane in range(64)])
            term = builder.fmul(column, row, flags=_FUSED)
            result = term if result is None else builder.fadd(result, term, flags=_FUSED)
        return result

    return _lanewise(emit, a, b)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Sequence[Any]) -> Any:
    """The pointer to ``array[n, y, x]``."""
    array, index = context.make_array(kind)(context, builder, array), place[0].type
    if kind.layout == "C":  # LLVM then knows that a row's elements are neighbours.
        height, width = (builder.extract_value(array.shape, axis) for axis in (1, 2))
        strides = [builder.mul(height, width), width, index(1)]
    else:
        in_bytes = (builder.extract_value(array.strides, axis) for axis in range(3))
        strides = [builder.sdiv(stride, array.itemsize) for stride in in_bytes]
    return builder.gep(array.data, [reduce(builder.add, map(builder.mul, place, strides))])


def _accessors(kind: Vector, height: int) -> tuple[Any, Any]:
    """Functions that load and store ``height`` rows at ``array[n, y, x]``."""
    width = kind.lanes // height
    place = (types.intp,) * 3

    def pointers(context: Any, builder: Any, array_type: Any, values: Any) -> list[Any]:
        array, n, y, x = values[:4]
        places = ((n, builder.add(y, y.type(row)), x) for row in range(height))
        starts = (_pointer(context, builder, array_type, array, place) for place in places)
        return [builder.bitcast(p, ir.VectorType(_FLOAT, width).as_pointer()) for p in starts]

    @intrinsic
    def load(_: Any, array: Any, n: Any, y: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            parts = [builder.load(p, align=4) for p in pointers(context, builder, array, values)]
            while len(parts) > 1:
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [_shuffle(builder, a, range(2 * a.type.count), b) for a, b in pairs]
            return parts[0]

        return kind(array, *place), generate

    @intrinsic
    def store(_: Any, array: Any, n: Any, y: Any, x: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            for row, pointer in enumerate(pointers(context, builder, array, values)):
                part = _shuffle(builder, values[4], range(row * width, (row + 1) * width))
                builder.store(part, pointer, align=4)

        return types.void(array, *place, kind), generate

    return load, store


load_row, store_row = _accessors(_ROW, height=1)
load_block, store_block = _accessors(_BLOCK, height=8)


def element(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """The pointer to an element of a contiguous array, counted from its first."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _flat_accessors(kind: Vector) -> tuple[Any, Any]:
    """Functions that load and store at a flat offset, whose constant part costs no instruction."""
    pointer_type = ir.VectorType(_FLOAT, kind.lanes).as_pointer()

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pointer = element(context, builder, array, *values)
            return builder.load(builder.bitcast(pointer, pointer_type), align=4)

        return kind(array, types.intp), generate

    @intrinsic
    def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            pointer = element(context, builder, array, *values[:2])
            builder.store(values[2], builder.bitcast(pointer, pointer_type), align=4)

        return types.void(array, types.intp, kind), generate

    return load, store


load_channels, store_channels = _flat_accessors(_CHANNELS)
load_four, store_four = _flat_accessors(Vector(4))


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start fetching a contiguous array's element into the second-level cache. It may not exist."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        pointer = element(context, builder, array, *values)
        _call(builder, "prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.intp), generate


def permutation(source: Callable[[int], int]) -> Any:
    """A function that fills each lane of a row from the lane ``source(lane)``."""
    order = [source(lane) % LANES for lane in range(LANES)]

    @intrinsic
    def permute(_: Any, a: Any) -> Any:
        return _lanewise(lambda builder, x: _shuffle(builder, x, order), a)

    return permute


def constant_row(value: Callable[[int], float]) -> Any:
    """A function that gives the row with ``value(lane)`` in each lane."""
    row = ir.Constant(ir.VectorType(_FLOAT, LANES), [float(value(lane)) for lane in range(LANES)])

    @intrinsic
    def give(_: Any) -> Any:
        return _ROW(), lambda *_: row

    return give


lane_numbers = constant_row(lambda lane: lane)


class _AtEdge:
    """The vector at ``array[n, y, x]``, of which only the columns from 0 to ``width`` exist."""

    def __init__(self, context: Any, builder: Any, kind: Any, values: Any, lanes: int) -> None:
        self.context, self.builder, self.lanes = context, builder, lanes
        array, n, y, self.x, self.width = values[:5]
        self.start = _pointer(context, builder, kind, array, (n, y, n.type(0)))
        vector = ir.VectorType(_FLOAT, lanes).as_pointer()
        self.pointer = builder.bitcast(builder.gep(self.start, [self.x]), vector)
        end = builder.add(self.x, n.type(lanes))
        self.is_whole = builder.and_(
            builder.icmp_signed(">=", self.x, n.type(0)), builder.icmp_signed("<=", end, self.width)
        )

    def lanes_left_of(self, column: Any) -> Any:
        builder, integers = self.builder, ir.VectorType(_INT, self.lanes)
        lane = builder.trunc(builder.sub(column, self.x), _INT)
        first = builder.insert_element(integers(None), lane, _INT(0))
        numbers = integers(list(range(self.lanes)))
        return builder.icmp_signed("<", numbers, _shuffle(builder, first, [0] * self.lanes))

    def repeated(self, column: Any) -> Any:
        value = self.builder.load(self.builder.gep(self.start, [column]))
        return _widen(self.context, self.builder, value, types.float32, self.lanes)

    def masked(self, name: str, result: Any, *arguments: Any) -> Any:
        return _call(self.builder, f"masked.{name}.v{self.lanes}f32.p0", result, *arguments)


def _bounded_accessors(kind: Vector) -> tuple[Any, Any]:
    """Functions that load and store at ``array[n, y, x]``, within its first ``width`` columns.

    A load repeats the ends of those columns. A store needs ``x`` ≥ 0.
    """
    place = (types.intp,) * 4

    @intrinsic
    def load(_: Any, array: Any, n: Any, y: Any, x: Any, width: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            at, index = _AtEdge(context, builder, array, values, kind.lanes), values[1].type
            result = variable(builder, ir.VectorType(_FLOAT, kind.lanes))
            with builder.if_else(at.is_whole, likely=True) as (whole, partial):
                with whole:
                    builder.store(builder.load(at.pointer, align=4), result)
                with partial:
                    before = at.lanes_left_of(index(0))
                    inside = builder.xor(before, at.lanes_left_of(at.width))
                    last = at.repeated(builder.sub(at.width, index(1)))
                    ends = builder.select(before, at.repeated(index(0)), last)
                    value = at.masked("load", ends.type, at.pointer, _INT(4), inside, ends)
                    builder.store(value, result)
            return builder.load(result)

        return kind(array, *place), generate

    @intrinsic
    def store(_: Any, array: Any, n: Any, y: Any, x: Any, width: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            at = _AtEdge(context, builder, array, values, kind.lanes)
            with builder.if_else(at.is_whole, likely=True) as (whole, partial):
                with whole:
                    builder.store(values[5], at.pointer, align=4)
                with partial:
                    inside = at.lanes_left_of(at.width)
                    at.masked("store", ir.VoidType(), values[5], at.pointer, _INT(4), inside)

        return types.void(array, *place, kind), generate

    return load, store


load_within, store_within = _bounded_accessors(_ROW)
load_channels_within, store_channels_within = _bounded_accessors(_CHANNELS)
