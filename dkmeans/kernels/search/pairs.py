"""The definition of distance for a list of pairs of a row and a centre, with a pair in each lane."""

from typing import Any

from llvmlite import ir
from numba import types

from dkmeans.arrays import Array
from dkmeans.kernels.jit import inner
from dkmeans.kernels.simd import LANES, address, get, intrinsic, put, shuffle, splat

PAIRS = LANES // 2  # float64 values in one register


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the columns of a square matrix, by swapping the corners of ever larger blocks."""
    size, apart = len(rows), 1
    while apart < size:
        low = [at + (size - apart) * bool(at & apart) for at in range(size)]
        for at in (at for at in range(size) if not at & apart):
            a, b = rows[at], rows[at + apart]
            rows[at] = shuffle(builder, a, b, low)
            rows[at + apart] = shuffle(builder, a, b, [pick + apart for pick in low])
        apart *= 2
    return rows


@intrinsic
def _add_squares(
    _: Any, sums: Any, x: Any, centers: Any, starts: Any, at: Any, column: Any, n_skipped: Any
) -> Any:
    """Add, in order, the squared differences in the PAIRS columns from `column` on, but for the first few.

    The row of lane i begins at position `starts[2 * (at + i)]`, and its centre at the next of `starts`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, number = args[0], args[4].type

        def values(lane: int, side: int) -> Any:
            kind, array = signature.args[1 + side], args[1 + side]
            place = builder.add(builder.add(args[4], args[4]), number(2 * lane + side))
            start = builder.load(address(context, builder, starts, args[3], place))
            pointer = builder.gep(address(context, builder, kind, array, start), [args[5]])
            vector = ir.VectorType(context.get_value_type(kind.dtype), PAIRS)
            found = builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)
            return found if vector == total.type else builder.fpext(found, total.type)

        differences = [builder.fsub(values(lane, 0), values(lane, 1)) for lane in range(PAIRS)]
        for j, squares in enumerate(_transposed(builder, [builder.fmul(one, one) for one in differences])):
            is_skipped = builder.icmp_signed("<", number(j), args[6])
            total = builder.select(is_skipped, total, builder.fadd(total, squares))
        return total

    return sums(sums, x, centers, starts, types.intp, types.intp, types.intp), emit


@inner
def pair_distances(x: Array, centers: Array, starts: Array, n_pairs: int, out: Array) -> None:
    """Write the squared distances of some pairs, as `distances.squared_distance` gives them.

    `starts` is (pairs, 2): the positions at which the row and the centre begin. It and `out` need room for
    PAIRS more.
    """
    d = x.shape[1]
    if d < PAIRS:
        for at in range(n_pairs):
            distance = 0.0
            for j in range(d):
                difference = get(x, get(starts, 2 * at) + j) - get(centers, get(starts, 2 * at + 1) + j)
                distance += difference * difference
            put(out, at, distance)
        return
    for at in range(2 * n_pairs, 2 * (n_pairs + PAIRS)):  # copies of a pair fill the last vector
        put(starts, at, get(starts, at & 1))
    for at in range(0, n_pairs, PAIRS):
        sums = splat(0.0, PAIRS)
        for j in range(0, d - PAIRS + 1, PAIRS):
            sums = _add_squares(sums, x, centers, starts, at, j, 0)
        if d % PAIRS:
            sums = _add_squares(sums, x, centers, starts, at, d - PAIRS, PAIRS - d % PAIRS)
        put(out, at, sums)
