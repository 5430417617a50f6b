"""One entrance to each kernel that takes both dense and sparse rows.

Each function calls the dense form, a sparse one, or the dense one on a few rows at a time. Of sparse rows,
only projections on a column become `known`, the array that `tree.cuts` describes.
"""

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, dense_rows
from dkmeans.kernels import hashing
from dkmeans.kernels.sparse import rows as sparse
from dkmeans.kernels.tree import cuts


def hash_rows(x: Matrix) -> Array:
    """Return a uint64 hash of each row's values."""
    return sparse.hash_rows(x.arrays, x.width) if isinstance(x, Csr) else hashing.hash_rows(x)


def find_copies(x: Matrix) -> Array:
    """Return, for each row, the number of the first row that has the same values."""
    if not isinstance(x, Csr):
        return hashing.find_copies(frozen(x))
    return np.unique(ranks := x.ranks(), return_index=True)[1][ranks]


def sort_keys(x: Matrix) -> Array:
    """Return the keys by which `numpy.lexsort` puts the rows in lexicographic order."""
    if isinstance(x, Csr):
        return x.ranks()[None]
    # One key of bytes that compare as the values do. A key for each column would cost a sort for each.
    bits = np.ascontiguousarray(x + 0).view(f"i{x.itemsize}")  # -0 + 0 is 0
    ordered = bits ^ (bits >> (8 * x.itemsize - 1) | np.iinfo(bits.dtype).min)
    return ordered.astype(bits.dtype.newbyteorder(">")).view(f"S{x.itemsize * x.shape[1]}").T


def descend(
    x: Matrix,
    nodes: Array,
    children: Array,
    thresholds: Array,
    picks: Array,
    origins: Array,
    axes: Array,
    known: Array,
) -> None:
    """Move each row from its node to a leaf, as `cuts.descend` does. Writes `nodes` and `known`."""
    if not isinstance(x, Csr):
        cuts.descend(x, nodes, children, thresholds, picks, origins, axes, known)
    elif (picks >= 0).all():
        sparse.descend(x.arrays, nodes, children, thresholds, picks, known)
    else:
        for rows, some in dense_rows(x, children[nodes] >= 0):
            found = nodes[rows]
            cuts.descend(some, found, children, thresholds, picks, origins, axes, np.empty(0))
            nodes[rows] = found
        known.fill(np.nan)


def project(x: Matrix, groups: Array, picks: Array, origins: Array, axes: Array, known: Array) -> Array:
    """Return each row's projection on its group's axis, as `cuts.project` does. Writes `known`."""
    if not isinstance(x, Csr):
        return cuts.project(x, groups, picks, origins, axes, known)
    if (picks >= 0).all():
        return sparse.project(x.arrays, groups, picks, known)
    out = np.empty(len(x))
    for rows, some in dense_rows(x, groups >= 0):
        out[rows] = cuts.project(some, groups[rows], picks, origins, axes, np.empty(0))
    return out
