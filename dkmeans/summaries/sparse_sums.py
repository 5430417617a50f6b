"""Exact sums of sparse rows by group and column. `kernels.sparse.sums` describes their form."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr
from dkmeans.kernels.exact import finish
from dkmeans.kernels.sparse.sums import merge, sum_entries
from dkmeans.kernels.tree.cuts import members
from dkmeans.summaries.totals import FixedPoint, Totals

_UNTRACKED = np.empty((2, 0), np.int64)


@dataclass(frozen=True)
class SparseSums:
    """Exact sums with one *entry* for each group and column in which some row has a value."""

    width: int  # the number of columns
    n_sums: int  # limbs in a sum of w x
    n_squares: int  # limbs in a sum of w x^2, or 0 if those are not kept
    keys: Array  # one for each entry, rising
    fields: Array  # int64 (entries, fields)

    @staticmethod
    def none(sums: FixedPoint, n_squares: int = 0) -> SparseSums:
        """Return sums without any entry."""
        fields = np.empty((0, (3 if n_squares else 1) + sums.n_limbs + n_squares), np.int64)
        return SparseSums(len(sums.low) - 1, sums.n_limbs, n_squares, np.empty(0, np.int64), fields)

    def with_rows(
        self, x: Csr, w: Array, groups: Array, lows: Array, finest: Array = _UNTRACKED
    ) -> SparseSums:
        """Return these sums with the rows added to their groups.

        Rows of group -1 are left out. `lows` and `finest` are as for `sum_entries`.
        """
        if 8 * np.count_nonzero(groups >= 0) < len(groups):
            rows = np.flatnonzero(groups >= 0)
            x, w, groups = x[rows], w[rows] if len(w) else w, groups[rows]
        order, ends = members(groups, int(groups.max(initial=0)) + 1)
        keys, fields = sum_entries(
            x.arrays, frozen(w), order, ends, lows, self.n_sums, self.n_squares, finest
        )
        order = np.argsort(keys)
        return self + replace(self, keys=keys[order], fields=fields.take(order, axis=0))

    def __add__(self, other: SparseSums) -> SparseSums:
        if not len(self.keys) or not len(other.keys):
            return self if len(self.keys) else other
        arrays = frozen(self.keys), frozen(self.fields), frozen(other.keys), frozen(other.fields)
        keys, fields = merge(*arrays, self.n_sums, self.n_squares)
        return replace(self, keys=keys, fields=fields)

    def __neg__(self) -> SparseSums:
        """Return the negated sums, which must have no squares.

        Limbs may then be one beyond their carried form.
        """
        return replace(self, fields=-self.fields)

    def touched(self, n_groups: int) -> Array:
        """Return a mask of the groups that have an entry."""
        return np.diff(self.keys.searchsorted(np.arange(n_groups + 1) * (self.width + 1))) > 0

    def of_group(self, group: int) -> tuple[Array, Array]:
        """Return a group's columns, and its entries in them as (fields, columns).

        The last column stands for the weight.
        """
        first = group * (self.width + 1)
        own = slice(*self.keys.searchsorted([first, first + self.width + 1]))
        columns, fields = self.keys[own] - first, self.fields[own].T
        if len(columns) and columns[-1] == self.width:
            return columns, fields
        return np.append(columns, self.width), np.pad(fields, ((0, 0), (0, 1)))

    def sums_of(self, group: int, low: Array) -> tuple[Array, Totals]:
        """Return a group's columns without the weight's, and its sums in them and of the weight."""
        columns, fields = self.of_group(group)
        return columns[:-1], Totals(fields[None, self._sums].copy(), low[columns], 1)

    def weights(self, n_groups: int, low: Array) -> tuple[Array, Array]:
        """Return each group's number of rows, and their weight."""
        wanted = np.arange(1, n_groups + 1) * (self.width + 1) - 1
        first, stop = self.keys.searchsorted(wanted), self.keys.searchsorted(wanted + 1)
        fields = np.zeros((n_groups, self.fields.shape[1]), np.int64)
        fields[first < stop] = self.fields[first[first < stop]]
        return fields[:, 0].copy(), Totals(fields[:, self._sums, None].copy(), low[-1:]).rounded()[:, 0]

    def add_to(self, sums: Totals, first: int = 0) -> None:
        """Add the entries to `sums`, a dense table with all columns of the groups from `first` on."""
        own = slice(*self.keys.searchsorted(np.array([first, first + len(sums.limbs)]) * (self.width + 1)))
        groups, columns = np.divmod(self.keys[own], self.width + 1)
        sums.open(1)[groups - first, :, columns] += self.fields[own, self._sums]

    @property
    def _sums(self) -> slice:
        head = 3 if self.n_squares else 1
        return slice(head, head + self.n_sums)


def center_terms(columns: Array, sums: Totals, low: Array, center: Array) -> Array:
    """Return `finish.center_terms` of a group as `sums_of` gives it.

    Only the columns that the group or its centre uses are visited.
    """
    others = center != 0
    others[columns] = False
    extra = np.flatnonzero(others)
    limbs = np.concatenate([np.zeros((*sums.limbs.shape[:2], len(extra)), np.int64), sums.limbs], axis=2)
    values = frozen(center[np.concatenate([extra, columns])][None])
    return finish.center_terms(limbs, np.concatenate([low[extra], sums.low]), values)[0]
