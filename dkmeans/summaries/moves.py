"""What the rows that change cluster add to the clusters' sums, and take from them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix
from dkmeans.kernels.exact.limbs import MOST_ROWS
from dkmeans.kernels.exact.moves import move_rows
from dkmeans.kernels.parallel.team import board_for
from dkmeans.kernels.stack import Stack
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
    stack: Stack
    moves: Array  # as `move_rows` takes them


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

    def add(self, x: Stack | Matrix, w: Array, moves: Array) -> None:
        """Take rows from one cluster to another. `moves` has a line (row, old, new) for each; -1 is none.

        A stack has its own weights.
        """
        if isinstance(x, Csr):
            for sign, column in ((1, 2), (-1, 1)):
                every = np.full(len(x), -1, np.int32)
                every[moves[:, 0]] = moves[:, column]
                self._add_sparse(x, w, every, sign)
        elif len(moves):
            stack = x if isinstance(x, Stack) else Stack([x], [w])
            self._row_bytes += len(moves) * (stack.shape[1] * stack.dtype.itemsize + 20)
            if self._needs_table():
                self._move(_Rows(stack, moves), self.as_table())
            else:
                x, w = stack.take(moves[:, 0])
                moves = moves.copy()
                moves[:, 0] = np.arange(len(moves))
                self._rows.append(_Rows(Stack([x], [w]), moves))

    def add_all(self, x: Stack | Matrix, w: Array, labels: Array) -> None:
        """Add rows that were in no cluster. Their arrays are kept, and must not change."""
        if isinstance(x, Csr):
            self._add_sparse(x, w, labels, 1)
            return
        stack, moves = x if isinstance(x, Stack) else Stack([x], [w]), np.full((len(x), 3), -1, np.int32)
        moves[:, 0], moves[:, 2] = np.arange(len(x)), labels
        self._row_bytes += stack.nbytes + moves.nbytes
        self._rows.append(_Rows(stack, moves))
        if self._needs_table():
            self.as_table()

    def _add_sparse(self, x: Csr, w: Array, groups: Array, sign: int) -> None:
        if groups.max(initial=-1) >= 0:
            entries = SparseSums.none(self._precision).with_rows(x, w, groups, self._precision.lows)
            self.entries = _sum(self.entries, entries if sign > 0 else -entries)

    def as_table(self) -> Table:
        """Return the moves of dense rows as a table, which this holds from now on."""
        self._table = self._table or Table.zeros(self._precision, self._n_clusters)
        while self._rows:
            self._move(self._rows.pop(), self._table)
        return self._table

    def add_to(self, table: Table) -> Array:
        """Apply the moves of dense rows to `table`, and return a mask of clusters that may have changed."""
        touched = np.full(self._n_clusters + 1, self._table is not None)  # the last stands for no cluster
        if self._table is not None:
            table.sums.open(self._table.sums.additions)[...] += self._table.sums.limbs
            table.counts[...] += self._table.counts
        for rows in self._rows:
            self._move(rows, table)
            touched[rows.moves[:, 1:]] = True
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
            both.as_table()
        return both

    def __neg__(self) -> Moves:
        opposite = Moves(self._precision, self._n_clusters)
        self.add_to(table := opposite.as_table())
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

    def _move(self, rows: _Rows, table: Table) -> None:
        for at in range(0, len(rows.moves), MOST_ROWS):
            moves = rows.moves[at : at + MOST_ROWS]
            board, limbs = board_for(len(moves) * (rows.stack.shape[1] + 8)), table.sums.open(4 * len(moves))
            move_rows(board, rows.stack.table, moves, self._precision.magic, limbs, table.counts)


def _sum(one: SparseSums | None, other: SparseSums | None) -> SparseSums | None:
    return one + other if one and other else one or other
