"""Matrix products that have the same bits on every CPU, for dense and sparse rows alike."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.kernels.components import products as kernels
from dkmeans.kernels.parallel.team import share
from dkmeans.kernels.uncompiled import is_without_kernels, numpy_form_of, running_sum

_SHARE_WORK = 1 << 26  # multiply-adds, about 10 ms, that a thread takes on at a time
_FEWEST_ROWS = 32  # of such a share, since each reads all of the second matrix


def product(a: Matrix, b: Array, *, transposed: bool = False) -> Array:
    """Return `a @ b`, or `a.T @ b`, with each sum taken from its first term to its last."""
    b = _plain(b)
    out = np.zeros((a.shape[transposed], b.shape[1]))
    if isinstance(a, Csr):
        assert not transposed
        _add_sparse_product(a.arrays, b, out)
        return out
    left, size = _plain(a), max(_FEWEST_ROWS, _SHARE_WORK // max(1, b.size) & -4)
    if len(out) <= size or is_without_kernels():
        _add_product(left, transposed, 0, b, out)
    else:
        share(lambda at: _add_product(left, transposed, at, b, out[at : at + size]), range(0, len(out), size))
    return out


def _plain(matrix: Array) -> Array:
    return frozen(np.ascontiguousarray(matrix, np.float64))


@numpy_form_of(kernels.add_product)
def _add_product(a: Array, transposed: bool, first: int, b: Array, out: Array) -> None:
    for row, sums in zip((a.T if transposed else a)[first:], out, strict=False):
        sums += running_sum(row * b.T)


@numpy_form_of(kernels.add_sparse_product)
def _add_sparse_product(x: tuple[Array, Array, Array], b: Array, out: Array) -> None:
    starts, columns, values = x
    for (start, stop), sums in zip(pairwise(starts), out, strict=True):
        sums += running_sum(values[start:stop] * b[columns[start:stop]].T)
