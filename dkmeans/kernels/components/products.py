"""Matrix products whose sums go from the first term to the last, as the order of BLAS varies with the CPU.

Vectors run across the result's columns, so their width changes no sum.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, load, put, splat

_TERMS, _BAND = 256, 128  # the rows and columns of `b` that stay in the CPU's cache while `a` goes by


@inner
def _add_tile(strip: Array, panel: Array, n_terms: int, tile: Array) -> None:
    """Add the product of four rows and eight columns to a tile."""
    p, q, r, s = load(tile, 0, 8), load(tile, 8, 8), load(tile, 16, 8), load(tile, 24, 8)
    for j in range(n_terms):
        values = load(panel, 8 * j, 8)
        p = p + splat(get(strip, j), 8) * values
        q = q + splat(get(strip, _TERMS + j), 8) * values
        r = r + splat(get(strip, 2 * _TERMS + j), 8) * values
        s = s + splat(get(strip, 3 * _TERMS + j), 8) * values
    put(tile, 0, p)
    put(tile, 8, q)
    put(tile, 16, r)
    put(tile, 24, s)


@kernel
def add_product(a: Array, transposed: bool, first: int, b: Array, out: Array) -> None:
    """Add to `out` as many rows of the product of `a`, or its transpose, with `b`, from row `first` on."""
    n, (d, width) = len(out), b.shape
    n_rows, n_columns = (a.shape[1], len(a)) if transposed else (len(a), a.shape[1])
    require(first >= 0 and first + n <= n_rows and n_columns == d and out.shape[1] == width)
    strip, panels, tile = np.zeros(4 * _TERMS), np.zeros(_BAND * _TERMS), np.zeros(32)
    for band in range(0, width, _BAND):
        end = min(band + _BAND, width)
        for start in range(0, d, _TERMS):
            n_terms = min(_TERMS, d - start)
            for k in range(band, end, 8):
                for j in range(n_terms):
                    at, source = (k - band) * _TERMS + 8 * j, (start + j) * width + k
                    if k + 8 <= end:
                        put(panels, at, load(b, source, 8))
                    else:
                        for lane in range(end - k):
                            put(panels, at + lane, get(b, source + lane))
            for i in range(0, n, 4):
                height = min(4, n - i)
                for r in range(height):
                    if transposed:
                        for j in range(n_terms):
                            put(strip, r * _TERMS + j, get(a, (start + j) * n_rows + first + i + r))
                    else:
                        for j in range(n_terms):
                            put(strip, r * _TERMS + j, get(a, (first + i + r) * d + start + j))
                for k in range(band, end, 8):
                    for r in range(height):
                        for lane in range(min(8, end - k)):
                            put(tile, 8 * r + lane, get(out, (i + r) * width + k + lane))
                    _add_tile(strip, panels[(k - band) * _TERMS :], n_terms, tile)
                    for r in range(height):
                        for lane in range(min(8, end - k)):
                            put(out, (i + r) * width + k + lane, get(tile, 8 * r + lane))


@inner
def add_multiple(out: Array, factor: float, values: Array) -> None:
    """Add a multiple of some values to as many others."""
    for k in range(len(out)):
        put(out, k, get(out, k) + factor * get(values, k))


@kernel
def add_sparse_product(x: tuple[Array, Array, Array], b: Array, out: Array) -> None:
    """Add the product of sparse rows with `b` to `out`. The zeros that it leaves out change no sum."""
    starts, columns, values = x
    require(out.shape == (len(starts) - 1, b.shape[1]))
    require_indices(columns, len(values), 0, len(b))
    for i in range(len(out)):
        for at in range(starts[i], starts[i + 1]):
            add_multiple(out[i], values[at], b[columns[at]])
