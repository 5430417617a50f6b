"""The principal components of a preparation, and the way to them and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix
from dkmeans.prepare.products import product

MOST_COMPONENTS = 2048  # the time to find them grows with the cube


@dataclass(frozen=True)
class Components:
    """The leading principal axes of scaled rows. A row's projections on them take its place."""

    mean: Array  # of every scaled column
    columns: Array  # those that vary, in rising order; the axes are 0 in all others
    deviations: Array  # their standard deviations
    axes: Array  # (those columns, components): of unit length, and at right angles
    explained: Array  # each component's share of the variance

    def __len__(self) -> int:
        return len(self.explained)

    @property
    def nbytes(self) -> int:
        return self.mean.nbytes + 2 * self.columns.nbytes + self.axes.nbytes

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"PC{at + 1}" for at in range(len(self)))

    def projected(self, x: Matrix) -> Array:
        """Return the components of scaled rows. The mean is taken off last, so sparse rows stay sparse."""
        out = product(in_columns(x, self.columns), self.axes)
        out -= self._of_mean
        return out

    def expanded(self, points: Array) -> Array:
        """Return the scaled rows that have these components, and are like the mean in every other way."""
        out = np.tile(self.mean, (len(points), 1))
        out[:, self.columns] += product(points, self.axes.T)
        return out

    @cached_property
    def _of_mean(self) -> Array:
        return product(self.mean[None, self.columns], self.axes)


def in_columns(x: Matrix, columns: Array) -> Matrix:
    """Return some columns of rows, which are given in rising order. If they are all, nothing is copied."""
    if len(columns) == x.shape[1]:
        return x
    return x.take_columns(columns) if isinstance(x, Csr) else x.take(columns, axis=1)
