"""What the rows that change cluster add to the clusters' sums, and take from them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.kernels.exact.limbs import MOST_ROWS
from dkmeans.kernels.exact.moments import move_rows
from dkmeans.summaries.sparse_sums import SparseSums
from dkmeans.summaries.totals import FixedPoint, Totals


class Table(NamedTuple):
    """Each cluster's exact sums and number of rows, or the changes to them."""

    sums: Totals  # of w x for each column, and then of w
    counts: Array

    @staticmethod
    def zeros(precision: FixedPoint, n_clusters: int) -> Table:
        return Table(precision.zeros(n_clusters), np.zeros(n_clusters, np.int64))


class _Rows(NamedTuple):
    x: Array
    w: Array
    moves: Array  # (row, old label), where -1 is no cluster
    labels: Array


class Moves:
    """The changes to the clusters' sums and counts from the rows that moved.

    It holds the rows themselves while they take less room than a table of all clusters, and then the table.
    So its size follows the rows that moved, however many clusters there are. Sparse rows go to `entries`.
    """

    def __init__(self, precision: FixedPoint, n_clusters: int) -> None:
        self._precision, self._n_clusters = precision, n_clusters
        self._rows: list[_Rows] = []
        self._row_bytes = 0
        self._table: Table | None = None
        self.entries: SparseSums | None = None

    def add(self, x: Matrix, w: Array, moves: Array, labels: Array) -> None:
        """For each (row, old label) in `moves`, take the row from that cluster to `labels[row]`."""
        if isinstance(x, Csr):
            for sign, groups in ((1, labels[moves[:, 0]]), (-1, moves[:, 1])):
                every = np.full(len(x), -1, np.int32)
                every[moves[:, 0]] = groups
                self._add_sparse(x, w, every, sign)
            return
        self._row_bytes += len(moves) * (x.shape[1] * x.itemsize + 20)
        if self._needs_table():
            self._move(_Rows(x, w, moves, labels), self._as_table())
        elif len(moves):
            rows, moves = moves[:, 0], moves.copy()
            moves[:, 0] = np.arange(len(rows))
            self._rows.append(_Rows(x.take(rows, axis=0), w[rows] if len(w) else w, moves, labels[rows]))

    def add_all(self, x: Matrix, w: Array, labels: Array) -> None:
        """Add rows that were in no cluster. The arrays are kept, and must not change."""
        if isinstance(x, Csr):
            self._add_sparse(x, w, labels, 1)
            return
        self._row_bytes += x.nbytes + 20 * len(x)
        self._rows.append(_Rows(x, w, _arrivals(len(x)), labels))
        if self._needs_table():
            self._as_table()

    def _add_sparse(self, x: Csr, w: Array, groups: Array, sign: int) -> None:
        if groups.max(initial=-1) >= 0:
            entries = SparseSums.none(self._precision).with_rows(x, w, groups, self._precision.lows)
            self.entries = _sum(self.entries, entries if sign > 0 else -entries)

    def by_cluster(self) -> Moves:
        """Sort the rows that came by `add_all`, as `table_of` needs them, and return self."""
        if blocks := [rows for rows in self._rows if len(rows.x)]:
            labels = np.concatenate([rows.labels for rows in blocks])
            places = np.empty(len(labels), np.int64)
            places[order := np.argsort(labels)] = np.arange(len(labels))
            x = np.empty(
                (len(labels), blocks[0].x.shape[1]), np.result_type(*{rows.x.dtype for rows in blocks})
            )
            for rows, at in zip(
                blocks, np.split(places, np.cumsum([len(rows.x) for rows in blocks])), strict=False
            ):
                x[at] = rows.x
            w = np.concatenate([rows.w for rows in blocks])
            self._rows = [_Rows(x, w[order] if len(w) else w, _arrivals(len(x)), labels[order])]
        return self

    def table_of(self, first: int, stop: int) -> Table:
        """Return the sums of the clusters from `first` to `stop`, without their counts."""
        table = Table.zeros(self._precision, stop - first)
        if self._table is not None:
            table.sums.open(self._table.sums.additions)[...] = self._table.sums.limbs[first:stop]
        if self.entries is not None:
            self.entries.add_to(table.sums, first)
        for x, w, _, labels in self._rows:
            some = slice(*labels.searchsorted(np.array([first, stop], labels.dtype)))
            self._move(_Rows(x[some], w[some], _arrivals(len(x[some])), labels[some] - first), table)
        return table

    def add_to(self, table: Table) -> Array:
        """Apply the moves of dense rows to `table`, and return a mask of clusters that may have changed."""
        touched = np.full(self._n_clusters + 1, self._table is not None)  # the last stands for no cluster
        if self._table is not None:
            table.sums.open(self._table.sums.additions)[...] += self._table.sums.limbs
            table.counts[...] += self._table.counts
        for rows in self._rows:
            self._move(rows, table)
            touched[rows.moves[:, 1]] = touched[rows.labels] = True
        return touched[:-1]

    def __add__(self, other: Moves) -> Moves:
        both = Moves(self._precision, self._n_clusters)
        both._rows, both._row_bytes = self._rows + other._rows, self._row_bytes + other._row_bytes
        both.entries = _sum(self.entries, other.entries)
        if self._table is not None and other._table is not None:
            both._table = Table(
                self._table.sums + other._table.sums, self._table.counts + other._table.counts
            )
        elif (table := self._table or other._table) is not None:
            both._table = Table(table.sums.copy(), table.counts.copy())
        if both._needs_table():
            both._as_table()
        return both

    def __neg__(self) -> Moves:
        opposite = Moves(self._precision, self._n_clusters)
        self.add_to(table := opposite._as_table())
        table.sums.limbs[...] *= -1
        table.counts[...] *= -1
        return opposite

    def __getstate__(self) -> dict[str, Any]:
        """Return the smaller form for pickling: the rows, or a table.

        A table travels at about 12 bytes a sum, whatever it takes in memory.
        """
        if self._table is not None or self._row_bytes <= 12 * self._n_clusters * len(self._precision.low):
            return vars(self)
        self.add_to(table := Table.zeros(self._precision, self._n_clusters))
        return vars(self) | {"_rows": [], "_table": table}

    def _needs_table(self) -> bool:
        return self._table is not None or self._row_bytes > self._n_clusters * self._precision.group_bytes

    def _as_table(self) -> Table:
        self._table = self._table or Table.zeros(self._precision, self._n_clusters)
        while self._rows:
            self._move(self._rows.pop(), self._table)
        return self._table

    def _move(self, rows: _Rows, table: Table) -> None:
        x, w, magic = frozen(rows.x), frozen(rows.w), self._precision.magic
        for at in range(0, len(rows.moves), MOST_ROWS):
            moves = rows.moves[at : at + MOST_ROWS]
            move_rows(x, w, moves, rows.labels, magic, table.sums.open(4 * len(moves)), table.counts)


def _sum(one: SparseSums | None, other: SparseSums | None) -> SparseSums | None:
    return one + other if one and other else one or other


def _arrivals(n_rows: int) -> Array:
    """Return the moves of rows that were in no cluster."""
    moves = np.full((n_rows, 2), -1, np.int32)
    moves[:, 0] = np.arange(n_rows)
    return moves
