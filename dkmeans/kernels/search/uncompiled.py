"""The search for a few rows' nearest centres in NumPy, with the bits of `nearest.Search`.

BLAS scores all centres in float64, with the error bound of `sparse.nearest`, which holds for sums in any
order. The definition then ranks those that the bound leaves.
"""

from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix, dense
from dkmeans.kernels.sparse.nearest import CANCELLED, UNDERFLOW
from dkmeans.kernels.uncompiled import running_sum

_VALUES = 1 << 18  # of a temporary array


class UncompiledSearch:
    """The methods of `Search` that label rows."""

    def __init__(self, centers: Array, offsets: Array) -> None:
        self.centers, self.offsets = centers, offsets

    def labels(self, x: Matrix) -> Array:
        """Return each row's nearest centre."""
        return self._ranked(x, 1)[:, 0]

    def nearest(self, x: Matrix, n_wanted: int) -> tuple[Array, Array]:
        """Return each row's nearest centres and its squared distances from them, both as (rows, n_wanted)."""
        labels = self._ranked(x, n_wanted)
        return labels, self._reported(x, labels)

    def own_distances(self, x: Matrix, labels: Array, exact: Literal[False]) -> Array:
        """Return each row's squared distance from the centre that its label names."""
        return self._reported(x, labels[:, None])[:, 0]

    @np.errstate(all="ignore")
    def _reported(self, x: Matrix, labels: Array) -> Array:
        """Return what `Search.all_distances` gives for the centres in `labels`, which is (rows, any)."""
        squares = self._by_definition(x, np.arange(len(x)).repeat(labels.shape[1]), labels.ravel())
        squares = squares.reshape(labels.shape)
        if isinstance(x, Csr):  # a score stands in where it has digits enough
            for (i, at), k in np.ndenumerate(labels):
                row, center = x[i : i + 1], self.centers[k]
                sizes = running_sum(row.values * row.values) + running_sum(center * center)
                score = sizes - 2 * running_sum(row.values * center[row.columns])
                if CANCELLED * sizes + UNDERFLOW < score < np.inf:
                    squares[i, at] = score
        return squares

    @np.errstate(all="ignore")
    def _ranked(self, x: Matrix, n_wanted: int) -> Array:
        out, size = np.empty((len(x), n_wanted), np.int32), _VALUES // len(self.centers) + 16
        for first in range(0, len(x), size):
            some = x[first : first + size]
            rows, chosen = self._candidates(some, n_wanted)
            if len(rows) > len(some):
                squares = self._by_definition(some, rows, chosen) + self.offsets[chosen]
                chosen = chosen[
                    np.lexsort((squares, rows))
                ]  # which is stable, so the lowest index wins a tie
            starts = np.searchsorted(rows, np.arange(len(some)))
            out[first : first + size] = chosen[starts[:, None] + np.arange(n_wanted)]
        return out

    def _candidates(self, x: Matrix, n_wanted: int) -> tuple[Array, ...]:
        """Return, in order, the pairs of a row and a centre that may be among its nearest."""
        if isinstance(x, Csr):
            spans = [slice(*ends) for ends in pairwise(x.starts)]
            scores = np.array([self.centers[:, x.columns[span]] @ x.values[span] for span in spans])
            squares = np.bincount(x.rows(), x.values * x.values, len(x))
        else:
            x = x.astype(np.float64, copy=False)
            scores, squares = x @ self.centers.T, np.einsum("ij,ij->i", x, x)
        sizes = squares[:, None] + self._sizes
        errors = sizes * ((x.shape[1] + 9) * 2.0**-50) + UNDERFLOW
        errors[sizes >= 2.0**1020] = np.nan  # a score may have overflowed
        scores = sizes - 2 * scores
        reach = np.partition(scores + errors, n_wanted - 1, axis=1)[:, n_wanted - 1 : n_wanted]
        return np.nonzero(~(scores - errors > reach))

    @cached_property
    def _sizes(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.centers, self.centers) + self.offsets)

    def _by_definition(self, x: Matrix, rows: Array, chosen: Array) -> Array:
        """Return the squared distance of each of these rows from the centre that goes with it."""
        out, size = np.empty(len(rows)), _VALUES // x.shape[1] + 1
        for at in (slice(first, first + size) for first in range(0, len(rows), size)):
            differences = dense(x[rows[at]]) - self.centers[chosen[at]]
            out[at] = running_sum(differences * differences)
        return out
