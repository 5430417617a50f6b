"""Kernels on rows of whole numbers, whose products are exact. `passes.prepare.scatter` has the bounds."""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.components.products import add_multiple
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import get, put

LENGTH = 2.0**26  # of a column of whole numbers, so that the product of two is below 2^53
_ROUNDER = 1.5 * 2.0**52  # a number that is added to it loses its fraction


@kernel
def round_rows(x: Array, roots: Array, origin: Array, scales: Array, out: Array) -> None:
    """Write rint((x - origin) * root * scale) to `out`, with a root for each row."""
    require(x.shape == out.shape == (len(roots), len(origin)) and len(scales) == len(origin))
    d = len(origin)
    for i in range(len(x)):
        root = roots[i]
        for j in range(d):
            value = (get(x, i * d + j) - get(origin, j)) * root * get(scales, j)
            put(out, i * d + j, (value + _ROUNDER) - _ROUNDER)


@kernel
def add_sparse_scatter(x: tuple[Array, Array, Array], ones: Array, vectors: Array, sums: Array) -> None:
    """Add q' rint(q vectors / LENGTH) to `sums`, where q is the sparse rows and a last column, `ones`."""
    starts, columns, values = x
    require(sums.shape == vectors.shape and len(ones) == len(starts) - 1)
    require_indices(columns, len(values), 0, len(vectors) - 1)
    scores = np.empty(vectors.shape[1])
    for i in range(len(ones)):
        scores[:] = 0.0
        add_multiple(scores, ones[i], vectors[-1])
        for at in range(starts[i], starts[i + 1]):
            add_multiple(scores, values[at], vectors[columns[at]])
        for k in range(len(scores)):
            put(scores, k, (get(scores, k) * (1 / LENGTH) + _ROUNDER) - _ROUNDER)
        add_multiple(sums[-1], ones[i], scores)
        for at in range(starts[i], starts[i + 1]):
            add_multiple(sums[columns[at]], values[at], scores)
