"""Dot products of a few rows with a panel of centres, on one-byte codes or on float32.

Rows and panels are arrays of 32-bit *words*: four codes, or one float. A panel holds the first word of each
of its centres, then the second, and so on. A *span* is the words whose products are summed before the sums
must be widened. CPUs differ only in the line of `PATHS` that they use.

A function that takes a `builder` emits LLVM instructions, as `simd` describes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import types

from dkmeans.kernels.jit import alloca_once_value, for_range, for_range_slice, unpack_tuple
from dkmeans.kernels.simd import FEATURES, address, call, intrinsic, shuffle

_I8, _I16, _I32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)


def _as(builder: Any, words: Any, element: Any) -> Any:
    """Emit the same bits as a vector of smaller integers."""
    return builder.bitcast(words, ir.VectorType(element, words.type.count * 32 // element.width))


def _vnni(builder: Any, sums: Any, row: Any, centers: Any) -> Any:
    if binding.llvm_version_info[0] >= 22:
        row, centers = _as(builder, row, _I8), _as(builder, centers, _I8)
    return call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * sums.type.count}", sums.type, [sums, row, centers])


def _maddubs(builder: Any, sums: Any, row: Any, centers: Any) -> Any:
    codes = [_as(builder, row, _I8), _as(builder, centers, _I8)]
    return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.ub.sw", sums.type, codes))


def _sdot(builder: Any, sums: Any, row: Any, centers: Any) -> Any:
    codes = [_as(builder, row, _I8), _as(builder, centers, _I8)]
    return call(builder, "llvm.aarch64.neon.sdot.v4i32.v16i8", sums.type, [sums, *codes])


def _add_halves(builder: Any, halves: Any) -> Any:
    """Emit the 32-bit sum of each word's two 16-bit numbers."""
    count = halves.type.count
    wide = builder.sext(halves, ir.VectorType(_I32, count))
    return builder.add(*(shuffle(builder, wide, wide, range(first, count, 2)) for first in (0, 1)))


def _portable(builder: Any, sums: Any, row: Any, centers: Any) -> Any:
    """Emit what `_vnni` does, for any CPU. An unsigned byte times a signed one fits 16 bits."""
    row, centers = _as(builder, row, _I16), _as(builder, centers, _I16)
    byte = ir.Constant(row.type, [8] * row.type.count)
    for a, b in (row, centers), (builder.shl(row, byte), builder.shl(centers, byte)):
        sums = builder.add(
            sums, _add_halves(builder, builder.mul(builder.lshr(a, byte), builder.ashr(b, byte)))
        )
    return sums


class Path(NamedTuple):
    """How one kind of CPU multiplies codes, and the size of tile that suits it."""

    feature: str  # that the CPU must have
    multiply_add: Callable[..., Any]  # adds the products of a row's word and of `lanes` centres' words
    lanes: int
    rows: int  # a tile of so many rows...
    panel: int  # ...and so many centres stays in registers
    largest: int = 127  # of a code's magnitude
    unsigned: bool = True  # the instruction wants `largest` added to a row's codes
    short: bool = False  # sums are kept in a word's two halves, and widened after each span


PATHS = (
    Path("+avx512vnni", _vnni, 16, 8, 32),
    Path("+avxvnni", _vnni, 8, 6, 16),
    Path("+avx2", _maddubs, 8, 6, 16, largest=90, short=True),  # 2 x 180 x 90 < 2^15, so it never saturates
    Path("+dotprod", _sdot, 4, 6, 16, unsigned=False),
    Path("", _portable, 4, 8, 32),  # the first one's layout, which can so be tested on any CPU
)
PATH = next(path for path in PATHS if not path.feature or path.feature in FEATURES.split(","))
ROWS, PANEL, LARGEST_CODE, SHORT_SUMS = PATH.rows, PATH.panel, PATH.largest, PATH.short
ROW_OFFSET = LARGEST_CODE * PATH.unsigned
SPAN = 16 if SHORT_SUMS else 1 << 20  # words that are summed without widening
MOST_CODED_COLUMNS = 2**17  # 127^2 times as many fit 32 bits

_WORDS = ir.VectorType(_I32, PATH.lanes)
_SUMS = ir.VectorType(_I16, 2 * PATH.lanes) if SHORT_SUMS else _WORDS
_FLOATS = ir.VectorType(ir.FloatType(), PATH.lanes)
_PIECES = range(0, PANEL, PATH.lanes)


def _vector_at(builder: Any, pointer: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_I32(offset)]), kind.as_pointer())


def _sum_products(
    builder: Any,
    add: Callable[..., Any],
    rows: list[Any],
    panel: Any,
    first: Any,
    stop: Any,
    initial: list[Any],
) -> list[Any]:
    """Emit the loop over words `first` to `stop`, and return the sums, row by row and piece by piece."""
    sums = [[alloca_once_value(builder, piece) for piece in initial] for _ in rows]
    with for_range(builder, stop, start=first) as loop:
        line = builder.gep(panel, [builder.mul(loop.index, first.type(PANEL))])
        centers = [builder.load(_vector_at(builder, line, at, _WORDS), align=4) for at in _PIECES]
        for row, row_sums in zip(rows, sums, strict=True):
            word = builder.insert_element(_WORDS(None), builder.load(builder.gep(row, [loop.index])), _I32(0))
            word = shuffle(builder, word, word, [0] * PATH.lanes)
            for piece, words in zip(row_sums, centers, strict=True):
                builder.store(add(builder, builder.load(piece), word, words), piece)
    return [builder.load(piece) for row_sums in sums for piece in row_sums]


def _float_multiply_add(builder: Any, sums: Any, row: Any, centers: Any) -> Any:
    floats = [builder.bitcast(row, _FLOATS), builder.bitcast(centers, _FLOATS), sums]
    return call(builder, f"llvm.fmuladd.v{PATH.lanes}f32", _FLOATS, floats)


def _float_products(builder: Any, rows: list[Any], panel: Any, length: Any) -> list[Any]:
    zeros = [_FLOATS(None) for _ in _PIECES]
    return _sum_products(builder, _float_multiply_add, rows, panel, length.type(0), length, zeros)


def _code_products(builder: Any, rows: list[Any], panel: Any, length: Any) -> list[Any]:
    """Emit a tile's products of codes, as floats.

    A span's sums start from a word that takes ROW_OFFSET out again. Those words end the panel.
    """
    number = length.type

    def span_sums(span: Any, first: Any, stop: Any) -> list[Any]:
        line = builder.gep(panel, [builder.mul(builder.add(length, span), number(PANEL))])
        initial = [builder.load(_vector_at(builder, line, at, _SUMS), align=4) for at in _PIECES]
        return _sum_products(builder, PATH.multiply_add, rows, panel, first, stop, initial)

    if not SHORT_SUMS:
        return [builder.sitofp(sums, _FLOATS) for sums in span_sums(number(0), number(0), length)]
    totals = [alloca_once_value(builder, _WORDS(None)) for _ in range(ROWS * len(_PIECES))]
    with for_range_slice(builder, number(0), length, number(SPAN)) as (first, span):
        stop = builder.add(first, number(SPAN))
        stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
        for total, sums in zip(totals, span_sums(span, first, stop), strict=True):
            wide = call(builder, "llvm.x86.avx2.pmadd.wd", _WORDS, [sums, _SUMS([1] * _SUMS.count)])
            builder.store(builder.add(builder.load(total), wide), total)
    return [builder.sitofp(builder.load(total), _FLOATS) for total in totals]


def _tile(products: Callable[..., list[Any]]) -> Any:
    """Make the intrinsic that multiplies a tile, from a function that emits its products."""

    @intrinsic
    def tile(_: Any, words: Any, members: Any, at: Any, panels: Any, p: Any, length: Any, out: Any) -> Any:
        """Write the products of the ROWS rows `words[members[at:]]` with `panels[p]`, row by row."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def item(argument: int, index: Any) -> Any:
                kind, array = signature.args[argument], args[argument]
                shape = context.make_array(kind)(context, builder, array).shape
                for size in unpack_tuple(builder, shape)[1:]:
                    index = builder.mul(index, size)
                return address(context, builder, kind, array, index)

            number = args[2].type
            chosen = [builder.load(item(1, builder.add(args[2], number(r)))) for r in range(ROWS)]
            rows = [item(0, builder.sext(row, number)) for row in chosen]
            for at, piece in enumerate(products(builder, rows, item(3, args[4]), args[5])):
                builder.store(
                    piece, _vector_at(builder, item(6, number(0)), at * PATH.lanes, _FLOATS), align=4
                )

        return types.void(words, members, types.intp, panels, types.intp, types.intp, out), emit

    return tile


float_products, code_products = _tile(_float_products), _tile(_code_products)
