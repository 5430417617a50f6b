"""Exact sums of products of rounded rows, by group, from which covariances are made.

A row becomes q = (round((x - origin) * scale), 1), and a group's sums are the upper triangle of sum w q q',
row by row. They are whole numbers, so any order of additions gives the same ones. That frees the work to be
arranged like a matrix product: rows are laid out in *panels*, each as many columns as fill two registers, and
the products of a *strip* of 6 columns with one panel stay in registers while the rows go by.

An empty `w` means that every weight is one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from dkmeans.arrays import Array, aligned_empty
from dkmeans.kernels.checks import require, require_indices, require_weights
from dkmeans.kernels.exact.limbs import TILE, deposit
from dkmeans.kernels.exact.moments import add_tile, sort_by_group
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import (
    LANES,
    Vector,
    address,
    get,
    intrinsic,
    load,
    per_cache_line,
    prefetch,
    put,
    shuffle,
    splat,
    to_bits,
    widen,
)

PRODUCT_BITS = 20  # rows are rounded to whole numbers up to 2^20 for their products
# If every q is a multiple of 2^9, as with pixels, then q / 2^9 is below 2^11. Two rows then share an int32,
# and the products of a panel's 512 rows add up to less than 2^31.
COARSE_BITS = 9
ONE_LIMB_ROWS = 1 << 22  # the products of fewer rows without weights add up to less than 2^62
_COARSE_FROM = 32  # columns; with fewer, the products are not what takes the time
_HEIGHT = 256  # of a panel
_HEAVIEST = 64  # of the whole weights that go through panels
_PANEL_WEIGHT = 4096  # 2 * 20 + 12 bits < 53, so float64 cannot round
_WINDOW = 1 << 16  # rows; 2 * 20 + 6 + 16 bits < 63, so their sums fit an int64


def _register(dtype: Any) -> Vector:
    return Vector(dtype, 32 * LANES // dtype.bitwidth)


@intrinsic
def _load(_: Any, array: Any, position: Any) -> Any:
    """Return as many elements from a position on as fill one register."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = address(context, builder, array, *args)
        kind = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(pointer, kind.as_pointer()), align=1)

    return _register(array.dtype)(array, types.intp), emit


@intrinsic
def _multiply_add(_: Any, value: Any, vector: Any, total: Any) -> Any:
    """Return total + value * vector. An int32 stands for two int16, and the two products are added."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pick(values: Any, picks: Any) -> Any:
            return shuffle(builder, values, values, picks)

        one = builder.insert_element(ir.Constant(args[1].type, None), args[0], ir.IntType(32)(0))
        factors, n = (pick(one, [0] * vector.lanes), args[1]), 2 * vector.lanes
        if value == types.float64:
            return builder.fadd(builder.fmul(*factors, flags=["contract"]), args[2], flags=["contract"])
        short, wide = ir.VectorType(ir.IntType(16), n), ir.VectorType(ir.IntType(32), n)
        products = builder.mul(*(builder.sext(builder.bitcast(factor, short), wide) for factor in factors))
        return builder.add(builder.add(*(pick(products, range(at, n, 2)) for at in (0, 1))), args[2])

    return vector(value, vector, vector), emit


@intrinsic
def _as_held(_: Any, panels: Any, values: Any) -> Any:
    """Return whole float64 values in the type of the panels."""
    result = Vector(panels.dtype, values.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[1] if result == values else builder.fptosi(args[1], context.get_value_type(result))

    return result(panels, values), emit


@inner
def _is_paired(panels: Array) -> bool:
    """Return whether the panels are int32, in which two rows share each element."""
    return per_cache_line(panels) == 16


@inner
def _width(panels: Array) -> int:
    return per_cache_line(panels) * LANES // 8


@inner
def _place(panels: Array, column: int) -> int:
    """Return where a column starts. The spare row keeps panels from competing for the same cache lines."""
    width = _width(panels)
    return (column & -width) * len(panels) + (column & (width - 1))


@inner
def _multiply_tile(strip: Array, panels: Array, start: int, height: int, out: Array, column: int) -> None:
    """Multiply the strip's 6 columns by those of the panel at `start`, into the 6 rows of `out`."""
    half, size = _width(panels) // 2, out.shape[1]
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = e0 = e1 = f0 = f1 = _load(out, 6 * size)  # zeros
    for t in range(height):
        left, right = _load(panels, start + 2 * half * t), _load(panels, start + 2 * half * t + half)
        value = get(strip, 6 * t)
        a0, a1 = _multiply_add(value, left, a0), _multiply_add(value, right, a1)
        value = get(strip, 6 * t + 1)
        b0, b1 = _multiply_add(value, left, b0), _multiply_add(value, right, b1)
        value = get(strip, 6 * t + 2)
        c0, c1 = _multiply_add(value, left, c0), _multiply_add(value, right, c1)
        value = get(strip, 6 * t + 3)
        d0, d1 = _multiply_add(value, left, d0), _multiply_add(value, right, d1)
        value = get(strip, 6 * t + 4)
        e0, e1 = _multiply_add(value, left, e0), _multiply_add(value, right, e1)
        value = get(strip, 6 * t + 5)
        f0, f1 = _multiply_add(value, left, f0), _multiply_add(value, right, f1)
    _put_pair(out, column, half, a0, a1)
    _put_pair(out, column + size, half, b0, b1)
    _put_pair(out, column + 2 * size, half, c0, c1)
    _put_pair(out, column + 3 * size, half, d0, d1)
    _put_pair(out, column + 4 * size, half, e0, e1)
    _put_pair(out, column + 5 * size, half, f0, f1)


@inner
def _put_pair(out: Array, at: int, half: int, left: Any, right: Any) -> None:
    put(out, at, left)
    put(out, at + half, right)


@inner
def _row_start(i: int, d: int) -> int:
    """Return the position j places before the triangle's element (i, j)."""
    return i * (2 * d + 1 - i) // 2


@kernel
def _add_panels(
    panels: Array, height: int, weights: Array, strip: Array, out: Array, d: int, triangle: Array
) -> None:
    """Add the products of the panels' first `height` rows to all but the triangle's last column."""
    width = _width(panels)
    for i in range(0, d, 6):
        a, b, c = _place(panels, i), _place(panels, i + 2), _place(panels, i + 4)
        for t in range(height):
            weight = splat(get(weights, t), 2)
            put(strip, 6 * t, load(panels, a + t * width, 2) * weight)
            put(strip, 6 * t + 2, load(panels, b + t * width, 2) * weight)
            put(strip, 6 * t + 4, load(panels, c + t * width, 2) * weight)
        for j in range(i & -width, d, width):
            _multiply_tile(strip, panels, _place(panels, j), height, out, j)
        for row in range(i, min(i + 6, d)):
            at, source = _row_start(row, d), (row - i) * out.shape[1]
            for j in range(row, d):
                value = get(out, source + j)
                if _is_paired(panels):
                    whole = np.int64(value) << (2 * COARSE_BITS)
                else:
                    whole = to_bits(value + 2.0**52) - to_bits(2.0**52)
                put(triangle, at + j, get(triangle, at + j) + whole)


@inner
def _rounded(x: Array, i: int, j: int, origin: Array, scale: float, units: Array) -> Any:
    """Return four columns of q, with zeros past the last of x. `units` is (0, 0, 1, 0, 0, 0)."""
    d, magic = x.shape[1], splat(1.5 * 2.0**52, 4)
    if j + 4 <= d:
        shifted = widen(load(x, i * d + j, 4)) - load(origin, j, 4)
    else:
        shifted = splat(0.0, 4)
        for c in range(d - j):
            shifted = shifted + splat(get(x, i * d + j + c) - get(origin, j + c), 4) * load(units, 2 - c, 4)
    return (shifted * splat(scale, 4) + magic) - magic


@kernel
def _add_whole(
    x: Array, w: Array, rows: Array, origin: Array, scale: float, panels: Array, triangle: Array
) -> None:
    """Add the products of rows of small whole weights to a triangle of int64."""
    d, paired = x.shape[1], _is_paired(panels)
    room, size = panels.shape[0] - 1, panels.shape[1]
    weights, strip = np.empty(room, panels.dtype), np.empty(6 * room, panels.dtype)
    out, sums, units = np.zeros((7, size), panels.dtype), np.zeros(size), np.zeros(6)
    units[2] = 1.0
    scale = scale / (1 << COARSE_BITS) if paired else scale
    m, held = 0, 0.0
    for at in range(len(rows)):
        i, ahead = get(rows, at), get(rows, min(at + 8 if d < 64 else at + 2, len(rows) - 1))
        weight, t = get(w, i) if len(w) else 1.0, m >> paired
        put(weights, t, weight)
        for j in range(0, d, 4):
            prefetch(x, ahead * d + j)
            q, place = _rounded(x, i, j, origin, scale, units), _place(panels, j) + t * _width(panels)
            put(sums, j, load(sums, j, 4) + q * splat(weight, 4))
            if paired and m & 1:
                put(panels, place, load(panels, place, 4) + _as_held(panels, q * splat(65536.0, 4)))
            else:
                put(panels, place, _as_held(panels, q))
        m, held = m + 1, held + weight
        if m == room << paired or held >= _PANEL_WEIGHT - _HEAVIEST or at == len(rows) - 1:
            _add_panels(panels, t + 1, weights, strip, out, d, triangle)
            triangle[-1] += int(held)
            m, held = 0, 0.0
    for j in range(d):
        triangle[_row_start(j, d) + d] += int(sums[j]) << (COARSE_BITS * paired)


@kernel
def _add_groups(
    x: Array, w: Array, groups: Array, origins: Array, scales: Array, products: Array, low: int, panels: Array
) -> None:
    """Do what `add_products` does, for small whole weights."""
    _require_groups(x, w, groups, origins, scales, products)
    direct = products.shape[1] == 1
    window = min(_WINDOW, max(16384, 1024 * len(origins)))  # rows that stay in the CPU's cache
    order, ends = np.empty(min(len(x), window), np.int64), np.empty(len(origins) + 2, np.int64)
    spare = np.zeros(0 if direct else products.shape[2], np.int64)
    for start in range(0, len(x), window):
        sort_by_group(groups, start, min(len(x), start + window), ends, order)
        for g in range(len(origins)):
            if ends[g] < ends[g + 1]:
                triangle = products[g, 0] if direct else spare
                _add_whole(x, w, order[ends[g] : ends[g + 1]], origins[g], scales[g], panels, triangle)
                for at in range(len(spare)):
                    deposit(products, g, at, spare[at], -low)
                    spare[at] = 0


@kernel
def _add_weighted(
    x: Array, w: Array, groups: Array, origins: Array, scales: Array, products: Array, low: Array
) -> None:
    """Do what `add_products` does, for any weights.

    Each term is rounded once, and the terms are added exactly.
    """
    _require_groups(x, w, groups, origins, scales, products)
    d = x.shape[1]
    order, ends = np.empty(len(x), np.int64), np.empty(len(origins) + 2, np.int64)
    sort_by_group(groups, 0, len(x), ends, order)
    q = np.ones((min(TILE, len(x)) + 2, d + 1))
    terms, finest = np.empty((TILE + 2, 4)), np.zeros(len(low), np.int64)
    for g in range(len(origins)):
        for start in range(ends[g], ends[g + 1], TILE):
            rows = order[start : min(start + TILE, ends[g + 1])]
            for t in range(len(rows)):
                for j in range(d):
                    q[t, j] = np.rint((x[rows[t], j] - origins[g, j]) * scales[g])
            for i in range(d + 1):
                for j in range(i, d + 1, 4):
                    for t in range(len(rows)):  # lanes past the row's end read on, and are not added
                        pairs = load(q, t * (d + 1) + j, 4) * splat(get(q, t * (d + 1) + i), 4)
                        put(terms, 4 * t, pairs * splat(get(w, get(rows, t)), 4))
                    at = _row_start(i, d) + j
                    add_tile(terms, len(rows), products, low, g, at, min(4, d + 1 - j), finest)


@inner
def _require_groups(x: Array, w: Array, groups: Array, origins: Array, scales: Array, sums: Array) -> None:
    require(origins.shape == (len(sums), x.shape[1]) and len(scales) == len(sums))
    require(2 * sums.shape[2] == (x.shape[1] + 1) * (x.shape[1] + 2))
    require_indices(groups, len(x), -1, len(sums))
    require_weights(w, len(x))


def add_products(
    x: Array, w: Array, groups: Array, origins: Array, scales: Array, products: Array, low: int, grid: float
) -> None:
    """Add the rows' products to `products`, a table of sums whose exponent is `low`.

    `origins` and `scales` have one item for each group. Rows of group -1 are left out.

    All values and origins are multiples of `grid`, which may be 0, and 0 <= (x - origin) * scale < 2^20.
    A table of one limb has the exponent 0, and takes no weights.
    """
    if len(w) and (odd := (w > _HEAVIEST) | (w != np.rint(w))).any():
        _add_weighted(
            x, w, np.where(odd, groups, -1), origins, scales, products, np.full(products.shape[2], low)
        )
        groups = np.where(odd, -1, groups)
    coarse = not len(w) and x.shape[1] >= _COARSE_FROM and grid * scales.min() >= 1 << COARSE_BITS
    size = (x.shape[1] + 5 + 2 * LANES) & -(2 * LANES)  # whole panels; a strip may start at the last column
    panels = aligned_empty((min(_HEIGHT, len(x)) + 1, size), np.dtype(np.int32 if coarse else np.float64))
    panels.fill(0)
    _add_groups(x, w, groups, origins, scales, products, low, panels)
