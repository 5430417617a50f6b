"""Short vectors for Numba, which LLVM maps onto AVX-512, AVX2 or NEON, and a few bit operations.

A *lane* is one of a vector's values. Arithmetic works lane by lane, and an argument named `lanes` must be a
constant. Positions count elements from the start of a C-contiguous array of any shape, and are not checked.

An *intrinsic* is a function that writes LLVM instructions into the kernel that calls it. Callers leave out
its first parameter. It returns its signature and a function `emit`, which writes the instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_jitable, register_model

from dkmeans.kernels.jit import cpu_features, false_bit, get_or_insert_function, voidptr_t

intrinsic: Any = extending.intrinsic  # its annotations keep the first parameter, which no caller passes

FEATURES = cpu_features()
LANES = 16 if "+avx512f" in FEATURES else 8 if "+avx" in FEATURES else 4  # float32 values in one register
CAN_PERMUTE = "+avx2" in FEATURES
_I32 = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of `lanes` values of one dtype."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{dtype}x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The representation of a `Vector` in LLVM."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _like(value: Any, dtype: Any) -> Any:
    return Vector(dtype, value.lanes) if isinstance(value, Vector) else dtype


def address(context: Any, builder: Any, array_type: Any, array: Any, position: Any) -> Any:
    """Emit a pointer to the element at a position of an array."""
    if array_type.layout != "C":
        raise TypeError(f"a kernel was given an array that is not in C order: {array_type}")
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [position])


def shuffle(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    """Emit a vector of the lanes `picks`, where those of `b` are numbered after those of `a`."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(picks)), list(picks)))


def call(builder: Any, name: str, result: Any, args: Sequence[Any]) -> Any:
    """Emit a call of the LLVM function `name`, which returns the type `result`."""
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(get_or_insert_function(builder.module, signature, name), args)


def _call(builder: Any, name: str, args: Sequence[Any]) -> Any:
    """Emit a call of the form of an LLVM function that suits its arguments' type."""
    kind = args[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if hasattr(kind, "count") else kind.intrinsic_name
    return call(builder, f"{name}.{suffix}", kind, args)


@intrinsic
def get(_: Any, array: Any, position: Any) -> Any:
    """Return the element at a position."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, *args))

    return array.dtype(array, types.intp), emit


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Return the `lanes` elements from a position on, as a vector."""
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, *args[:2])
        return builder.load(builder.bitcast(pointer, context.get_value_type(vector).as_pointer()), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic
def gather(_: Any, array: Any, positions: Any, at: Any, offset: Any) -> Any:
    """Return the LANES values `array[positions[at + i] + offset]`, each by a plain load."""
    vector = Vector(array.dtype, LANES)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base = address(context, builder, array, args[0], args[3])
        first = address(context, builder, positions, args[1], args[2])
        values = ir.Constant(context.get_value_type(vector), None)
        for i in map(_I32, range(LANES)):
            value = builder.load(builder.gep(base, [builder.load(builder.gep(first, [i]))]))
            values = builder.insert_element(values, value, i)
        return values

    return vector(array, positions, types.intp, types.intp), emit


@intrinsic
def permute(_: Any, table: Any, picks: Any) -> Any:
    """Return the vector whose lane i is `table[picks[i] % lanes]`.

    It may be used only where CAN_PERMUTE.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "llvm.x86.avx512.permvar.sf.512" if LANES == 16 else "llvm.x86.avx2.permps"
        return call(builder, name, args[0].type, args)

    return table(table, picks), emit


@intrinsic
def put(_: Any, array: Any, position: Any, value: Any) -> Any:
    """Store a vector, or a scalar converted to the array's type, at a position."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(pointer, args[2].type.as_pointer()), align=1)

    return types.void(array, types.intp, _like(value, array.dtype)), emit


@intrinsic
def per_cache_line(_: Any, array: Any) -> Any:
    """Return how many of the array's elements fill a cache line, as a constant."""
    return types.intp(array), lambda c, b, s, args: c.get_constant(types.intp, 512 // array.dtype.bitwidth)


@register_jitable
def aligned(size: int) -> Any:
    """Return an empty float32 array that starts a cache line, so that no whole vector straddles two."""
    spare = np.empty(size + 16, np.float32)
    start = -np.int64(spare.ctypes.data) % 64 // 4
    return spare[start : start + size]


@intrinsic
def prefetch(_: Any, array: Any, position: Any) -> Any:
    """Ask the CPU to start loading a position, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, array, *args), voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.intp), emit


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Return a vector that has `value` in every lane."""
    vector = Vector(types.unliteral(value), lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = builder.insert_element(ir.Constant(context.get_value_type(vector), None), args[0], _I32(0))
        return shuffle(builder, one, one, [0] * vector.lanes)

    return vector(vector.dtype, lanes), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one lane of a vector."""
    return vector.dtype(vector, types.intp), lambda c, builder, s, args: builder.extract_element(*args)


def _conversion(dtype: Any, instruction: str) -> Any:
    """Make an intrinsic that converts a scalar or a vector to `dtype` by this LLVM instruction."""

    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        result = _like(value, dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if value == result:
                return args[0]
            return getattr(builder, instruction)(args[0], context.get_value_type(result))

        return result(value), emit

    return convert


widen = _conversion(types.float64, "fpext")  # float32 to float64
narrow = _conversion(types.float32, "fptrunc")  # float64 to float32, rounded
to_int64 = _conversion(types.int64, "sext")
to_bits = _conversion(types.int64, "bitcast")  # the bits of a float64
from_bits = _conversion(types.float64, "bitcast")
to_word = _conversion(types.int32, "bitcast")  # the bits of a float32
from_word = _conversion(types.float32, "bitcast")
low_half = _conversion(types.uint16, "trunc")  # the low 16 bits of an int32
from_half = _conversion(types.int32, "zext")


@intrinsic
def low_bytes(_: Any, words: Any) -> Any:
    """Return the lowest byte of each int32, packed four to an int32."""
    packed = Vector(types.int32, words.lanes // 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lowest = builder.trunc(args[0], ir.VectorType(ir.IntType(8), words.lanes))
        return builder.bitcast(lowest, context.get_value_type(packed))

    return packed(words), emit


def _elementwise(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def binary(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda c, builder, s, args: emit(builder, *args)

    return binary


def _below(builder: Any, a: Any, b: Any) -> Any:
    whole = isinstance(getattr(a.type, "element", a.type), ir.IntType)
    return builder.icmp_signed("<", a, b) if whole else builder.fcmp_ordered("<", a, b)


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(_below(builder, a, b), a, b)


lesser = _elementwise(_lesser)  # both give their second argument when either is NaN
greater = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define(symbol: Callable[..., Any], for_floats: str, for_integers: str) -> None:
    """Give vectors a Python operator, by the names of its LLVM instructions."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, for_integers if isinstance(a.type.element, ir.IntType) else for_floats)(a, b)

    operation = _elementwise(emit)

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants both signatures alike
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) and a == b else None


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "sdiv")
_define(operator.or_, "", "or_")
_define(operator.and_, "", "and_")
_define(operator.lshift, "", "shl")
_define(operator.rshift, "", "ashr")


def _ternary(name: str) -> Any:
    @intrinsic
    def ternary(_: Any, a: Any, b: Any, c: Any) -> Any:
        return a(a, a, a), lambda c, builder, s, args: _call(builder, name, args)

    return ternary


fma = _ternary("llvm.fma")  # a * b + c rounded once, on every CPU
muladd = _ternary("llvm.fmuladd")  # rounded once or twice, whichever is faster: for the filter only


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Return the square root of a scalar, or of each lane."""
    return value(value), lambda c, builder, s, args: _call(builder, "llvm.sqrt", args)


@intrinsic
def if_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes where a < b, and `no` in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_below(builder, *args[:2]), *args[2:])

    return yes(a, a, yes, yes), emit


@intrinsic
def not_above(_: Any, a: Any, b: Any) -> Any:
    """Return a mask with one bit for each lane in which `a > b` is false."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_unordered("<=", *args), ir.IntType(a.lanes))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(a, a), emit


@intrinsic
def differing(_: Any, a: Any, b: Any) -> Any:
    """Return a mask with one bit for each lane in which two integer vectors differ."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = builder.bitcast(builder.icmp_signed("!=", *args), ir.IntType(a.lanes))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(a, a), emit


def _reduction(combine: Callable[..., Any], lanes: int = 1) -> Any:
    """Make an intrinsic that combines a vector's halves, again and again, until `lanes` are left."""

    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, half = args[0], vector.lanes // 2
            while half >= lanes:
                low, high = (shuffle(builder, value, value, range(at, at + half)) for at in (0, half))
                value, half = combine(builder, low, high), half // 2
            return value if lanes > 1 else builder.extract_element(value, _I32(0))

        return (Vector(vector.dtype, lanes) if lanes > 1 else vector.dtype)(vector), emit

    return reduce


least = _reduction(_lesser)  # of a vector's lanes
total = _reduction(lambda builder, a, b: builder.fadd(a, b))  # of a vector's lanes, in a fixed order
four_totals = _reduction(lambda builder, a, b: builder.fadd(a, b), 4)  # of every fourth lane


@intrinsic(prefer_literal=True)
def leasts(_: Any, array: Any, n_rows: Any, width: Any) -> Any:
    """Return the least of each of an array's first rows, in eight lanes.

    `n_rows` and `width` are constants.
    """
    result, count, lanes = Vector(array.dtype, 8), n_rows.literal_value, width.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(a: Any, b: Any, picks: Sequence[int], apart: int) -> Any:
            others = [pick + apart for pick in picks]
            return _lesser(builder, shuffle(builder, a, b, picks), shuffle(builder, a, b, others))

        kind = context.get_value_type(Vector(array.dtype, lanes)).as_pointer()
        first = builder.bitcast(address(context, builder, array, args[0], _I32(0)), kind)
        rows = [builder.load(builder.gep(first, [_I32(min(r, count - 1))]), align=1) for r in range(8)]
        while (half := rows[0].type.count // 2) >= 8:
            rows = [fold(row, row, range(half), half) for row in rows]
        rows = [fold(a, b, [0, 1, 2, 3, 8, 9, 10, 11], 4) for a, b in zip(rows[:4], rows[4:], strict=True)]
        rows = [fold(a, b, [0, 1, 8, 9, 4, 5, 12, 13], 2) for a, b in (rows[:2], rows[2:])]
        return fold(rows[0], rows[1], [0, 2, 8, 10, 4, 6, 12, 14], 1)

    return result(array, n_rows, width), emit


@intrinsic
def trailing_zeros(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(args[0], false_bit)


@intrinsic
def count_ones(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda c, builder, s, args: builder.ctpop(args[0])


@intrinsic
def leading_zeros(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda c, builder, s, args: builder.ctlz(args[0], false_bit)


@intrinsic
def load_columns(_: Any, array: Any, starts: Any, at: Any, column: Any) -> Any:
    """Return four columns from `column` on, as four vectors of LANES rows.

    Row i begins at position `starts[at + i]`.
    """
    result = types.UniTuple(Vector(array.dtype, LANES), 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quad = context.get_value_type(Vector(array.dtype, 4)).as_pointer()

        def read(row: int) -> Any:
            start = address(context, builder, starts, args[1], builder.add(args[2], args[2].type(row)))
            pointer = address(context, builder, array, args[0], builder.add(builder.load(start), args[3]))
            return builder.load(builder.bitcast(pointer, quad), align=1)

        def join(pieces: list[Any]) -> Any:
            if len(pieces) == 1:
                return pieces[0]
            a, b = join(pieces[: len(pieces) // 2]), join(pieces[len(pieces) // 2 :])
            return shuffle(builder, a, b, range(2 * a.type.count))

        def mix(a: Any, b: Any, picks: Sequence[int]) -> Any:
            return shuffle(builder, a, b, [base + pick for base in range(0, LANES, 4) for pick in picks])

        # A 4 x 4 transpose within each run of four lanes, which is the cheap kind of shuffle.
        a, b, c, d = (join([read(row) for row in range(first, LANES, 4)]) for first in range(4))
        columns = []
        for j in (0, 2):
            ab, cd = (mix(p, q, [j, LANES + j, j + 1, LANES + j + 1]) for p, q in ((a, b), (c, d)))
            columns += [mix(ab, cd, [i, i + 1, LANES + i, LANES + i + 1]) for i in (0, 2)]
        return context.make_tuple(builder, result, columns)

    return result(array, starts, types.intp, types.intp), emit
