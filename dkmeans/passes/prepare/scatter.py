"""The scatter matrix of all rows, which is their covariance times their weight, and products with it.

Rows are rounded to whole numbers q: less an origin, times the root of their weight, and with each column
scaled to the length 2^26. A last column, of ones treated alike, lets the mean be taken off afterwards. By the
Cauchy-Schwarz inequality, any part of a sum of products of two such columns is below 2^53. So float64 holds
every sum exactly, and BLAS, blocks and workers may add in any order.

Rounding adds about rows / 2^55 of a column's own variance to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix, dense
from dkmeans.engine.memory.run_cache import Run
from dkmeans.errors import counted
from dkmeans.kernels.components.rounded import LENGTH, add_sparse_scatter, round_rows
from dkmeans.kernels.tree.eigen import orient
from dkmeans.passes.data import Data
from dkmeans.passes.prepare import lanczos
from dkmeans.prepare.components import Components, in_columns
from dkmeans.prepare.preparation import LARGEST, Preparation
from dkmeans.prepare.products import product

_SLICE_VALUES, _SLICE_ROWS = 1 << 18, 128  # the least of both that is rounded at a time, for BLAS to be quick
_LEAST_SQUARES = 2.0**-1000  # below it, a column's sum of squares may have lost terms to underflow
_LEAST_DEVIATION = 2.0**-100  # beside the greatest; products of smaller ones could underflow


@dataclass(frozen=True)
class Rounding:
    """How the columns that vary become whole numbers."""

    columns: Array
    origin: Array  # the mean, or 0 where zeros may occur, which must stay zeros in sparse rows
    scales: Array  # the last is that of the ones

    def slices(self, run: Run, as_dense: bool) -> Iterator[tuple[Matrix, Array]]:
        """Yield a run's rounded rows a few at a time, with their ones. The next may overwrite them."""
        d = len(self.columns)
        size, buffer = max(_SLICE_ROWS, _SLICE_VALUES // d), np.empty((0, d))
        for block in run.blocks():
            x = in_columns(block.x, self.columns)
            roots = np.sqrt(block.w) if len(block.w) else np.ones(len(x))
            ones = np.rint(roots * self.scales[-1])
            if isinstance(x, Csr):
                shifted = x.values - self.origin[x.columns]
                x = x.with_values(np.rint(shifted * roots[x.rows()] * self.scales[x.columns]))
                if not as_dense:
                    yield x, ones
                    continue
            for at in range(0, len(x), size):
                rows = slice(at, at + size)
                if isinstance(some := x[rows], Csr):
                    yield dense(some), ones[rows]
                    continue
                buffer = buffer if len(buffer) >= len(some) else np.empty((len(some), d))
                round_rows(frozen(some), roots[rows], self.origin, self.scales[:-1], buffer[: len(some)])
                yield buffer[: len(some)], ones[rows]


@dataclass(frozen=True)
class AllProducts:
    """A pass that sums the products of every two rounded columns: q'q, and apart from it the ones' row."""

    rounding: Rounding
    name = "components"

    def scan(self, run: Run) -> tuple[Array, Array]:
        d = len(self.rounding.columns)
        sums, spare, with_ones = np.zeros((d, d)), np.empty((d, d)), np.zeros(d + 1)
        for q, ones in self.rounding.slices(run, as_dense=True):
            assert not isinstance(q, Csr)
            sums += np.matmul(q.T, q, out=spare)
            with_ones += np.append(ones @ q, ones @ ones)
        return sums, with_ones


@dataclass(frozen=True)
class ProductsWith:
    """A pass that sums q' rint(q vectors / 2^26).

    The magnitudes of a vector's whole numbers add up to 2^26. So no sum in q vectors is much beyond 2^52,
    and the rounded scores are a column of no greater length than those of q.
    """

    rounding: Rounding
    vectors: Array  # int32, (columns and the ones, vectors)
    name = "components"

    def scan(self, run: Run) -> Array:
        vectors = self.vectors.astype(np.float64)
        # BLAS is quicker with a row for each vector, and the sparse kernel with a row for each column.
        sums = np.zeros(vectors.shape, order="C" if run.is_sparse else "F")
        spare = np.empty(vectors[:-1].T.shape)
        for q, ones in self.rounding.slices(run, as_dense=False):
            if isinstance(q, Csr):
                add_sparse_scatter(q.arrays, ones, vectors, sums)
                continue
            scores = np.rint((q @ vectors[:-1] + ones[:, None] * vectors[-1]) / LENGTH)
            sums.T[:, :-1] += np.matmul(scores.T, q, out=spare)
            sums[-1] += ones @ scores
        return sums


class Scatter:
    """The scatter matrix of the scaled columns that vary, divided by its trace."""

    def __init__(self, data: Data, preparation: Preparation, is_whole: bool) -> None:
        """Take rows that lack only the preparation's scaling and column weights.

        With `is_whole`, one pass sums all of the matrix. Otherwise each product with it takes a pass.
        """
        lo, hi, weight = data.moments.lo[0], data.moments.hi[0], float(data.moments.weights()[0])
        origin = np.where((lo <= 0) & (hi >= 0), 0.0, data.mean)
        spreads, squares = (data.moments.errors(each[None].copy())[0][0] for each in (data.mean, origin))
        shift, factors = preparation.scaling(data.n_columns)
        with np.errstate(over="ignore", invalid="ignore"):
            largest = np.nan_to_num(
                np.maximum(np.abs(lo - shift), np.abs(hi - shift)) * factors, posinf=np.inf
            )
        if largest.max() >= LARGEST:
            raise preparation.too_large(int(largest.argmax()), float(largest.max()))
        varies = (lo < hi) & (spreads > _LEAST_SQUARES)
        deviations = np.where(varies, np.sqrt(spreads.clip(0)) / math.sqrt(weight), 0) * factors
        columns = np.flatnonzero(deviations > _LEAST_DEVIATION * deviations.max())
        lengths = np.sqrt(np.append(squares[columns], weight))
        self._data, self._rounding = data, Rounding(columns, origin[columns], LENGTH / lengths)
        self.size, self._is_whole = len(columns), is_whole
        self._mean, self._deviations = (data.mean - shift) * factors + 0.0, deviations[columns]
        relative = self._deviations / self._deviations.max(initial=0)
        self._roots = relative / math.sqrt(math.fsum(relative * relative))  # of the diagonal
        # In the same units, the lengths of the columns about their origins, and of the means' part in them.
        units = self._roots / np.sqrt(spreads[columns])
        self._lengths, self._offsets = (
            lengths[:-1] * units,
            (data.mean - origin)[columns] * lengths[-1] * units,
        )

    def leading(self, k: int, tolerance: float, known: Array) -> tuple[Array, Array]:
        """Return what `lanczos.leading` does, without the eigenvalues that may be mere rounding."""
        purpose = f"{counted(k, 'principal component')} of {self.size:,} columns"
        self._data.rows.check_room(*lanczos.memory(self.size, k), purpose)
        times = partial(product, self._matrix) if self._is_whole else self._times
        values, axes = lanczos.leading(times, self._roots, k, tolerance, known, partial(self._noise, k))
        n_real = int(np.append(values > self._noise(k, axes) + 2.0**-80 * values[0], False).argmin())
        return values[:n_real], axes[:, :n_real]

    def has_columns_of(self, other: Components) -> bool:
        """Tell whether some components are of rows whose columns have the same means and deviations."""
        ours = self._mean, self._rounding.columns, self._deviations
        return all(map(np.array_equal, ours, (other.mean, other.columns, other.deviations)))

    def components(self, axes: Array, explained: Array) -> Components:
        """Return eigenvectors as components, each with the sign that a tree would give it."""
        for axis in (rows := axes.T.copy()):
            orient(axis)
        return Components(self._mean, self._rounding.columns, self._deviations, rows.T.copy(), explained)

    @cached_property
    def _matrix(self) -> Array:
        """Return the whole matrix, in one pass."""
        sums, with_ones = self._data.reduce(AllProducts(self._rounding))
        means, units = with_ones[:-1] / math.sqrt(with_ones[-1]), self._lengths / LENGTH
        sums -= means[:, None] * means
        sums *= units[:, None] * units
        return sums

    def _times(self, vectors: Array) -> Array:
        """Return the matrix times some columns of unit length, in one pass."""
        whole = np.empty((len(vectors) + 1, vectors.shape[1]))
        np.multiply(vectors, self._lengths[:, None], out=whole[:-1])
        whole[-1] = -product(self._offsets[None], vectors)
        sizes = product(np.ones((1, len(whole))), np.abs(whole))
        whole *= LENGTH / sizes
        sums = self._data.reduce(ProductsWith(self._rounding, np.rint(whole).astype(np.int32)))
        del whole
        out = sums[:-1] * self._lengths[:, None]
        out -= self._offsets[:, None] * sums[-1]
        out *= sizes / LENGTH**2
        return out

    def _noise(self, k: int, axes: Array) -> Array:
        """Return the eigenvalues that rounding alone could give these axes, which a search for k found."""
        of_rows = self._data.n_rows / (2 * LENGTH) ** 2
        if self._is_whole:
            of_products = 2.0**-48
        else:  # a pass rounds its vectors and scores, of which a search leaves only the square
            of_products = 4 / LENGTH if lanczos.is_small(self.size, k) else 64 * self.size / LENGTH**2
        lengths = product(self._lengths[None], np.abs(axes))[0]
        return np.asarray(lengths * lengths * (of_rows + of_products))
