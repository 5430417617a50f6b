"""Gives each dense row of a batch to the centre that scores best, and to a side of that centre's axis.

Cluster k has the two groups 2 k and 2 k + 1: its rows whose projection is up to its mean's, and the others.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.exact.limbs import deposit_float
from dkmeans.kernels.jit import kernel, part
from dkmeans.kernels.minibatch.two_nearest import Table, projection, require_table, two_nearest
from dkmeans.kernels.parallel.board import n_threads_of, parallel
from dkmeans.kernels.search.dots import ROWS
from dkmeans.kernels.simd import get, put
from dkmeans.kernels.stack import copy_row, locate

_TASK_VALUES = 1 << 15  # of rows, which stay in a core's own cache until they are projected
_FEWEST_ROWS, _MOST_ROWS = 8 * ROWS, 64 * ROWS  # in a task; they share the loading of the centres
_ROWS_WITH_GROUPS = 128 * ROWS  # since each group is visited by only a few of them


class Scoring(NamedTuple):
    """All that a batch's rows are compared with."""

    table: Table
    guides: Table  # the means of its groups. If there is only one group, it is not looked at
    n_visited: int  # the groups that a row chooses from: so many of the nearest, and any that tie with those
    axes: Array
    middles: Array  # the projection of each cluster's mean on its axis


@part
def _choose_groups(addresses: Array, d: int, scoring: Scoring) -> Array:
    """Return a mask (rows, groups) of the groups that each row visits."""
    n, n_groups = len(addresses), len(scoring.table.ends) - 1
    visits = np.ones((n, n_groups), np.bool_)
    if n_groups > scoring.n_visited:
        every, least = np.empty((n, len(scoring.guides.center_of))), np.empty(scoring.n_visited)
        two_nearest(addresses, d, scoring.guides, np.ones((n, 1), np.bool_), every)
        for i in range(n):
            least.fill(np.inf)
            for g in range(n_groups):
                at = len(least) - 1
                if every[i, g] < least[at]:
                    while at and every[i, g] < least[at - 1]:
                        least[at] = least[at - 1]
                        at -= 1
                    least[at] = every[i, g]
            for g in range(n_groups):
                visits[i, g] = every[i, g] <= least[-1]
    return visits


@parallel
def _score_some(
    task: int, size: int, stack: Array, rows: Array, scoring: Scoring, moves: Array, scores: Array
) -> None:
    first, table, d = task * size, scoring.table, scoring.axes.shape[1]
    n = min(size, len(rows) - first)
    addresses, w, row = np.empty(n, np.int64), np.empty(n), np.empty((1, d))
    locate(stack, rows[first : first + n], addresses, w)
    chosen, best = two_nearest(addresses, d, table, _choose_groups(addresses, d, scoring), np.empty((0, 0)))
    for i in range(n):
        slot, at = chosen[i], first + i
        k, least, second = table.center_of[slot], best[i, 0], best[i, min(1, len(scoring.axes) - 1)]
        if len(table.shift):
            least = max(least, 0.0) / table.shift[d] / table.shift[d]
            second = max(second, 0.0) / table.shift[d] / table.shift[d]
        copy_row(addresses[i], d, row, 0)
        side = projection(row, 0, scoring.axes, k) > scoring.middles[k]
        moves[at, 0], moves[at, 1], moves[at, 2] = rows[at], -1, 2 * k + side
        scores[at, 0] = max(least / table.factors[slot] - table.offsets[slot], 0.0) * w[i]
        scores[at, 1] = (second - least) * w[i]


@parallel
def _add_scores(task: int, moves: Array, scores: Array, tables: Array, low: Array) -> None:
    table, n = tables[task], len(tables)
    for i in range(task * len(moves) // n, (task + 1) * len(moves) // n):
        for j in range(2):
            deposit_float(table, moves[i, 2] >> 1, j, scores[i, j], low[j])


@kernel
def score_rows(board: Array, stack: Array, rows: Array, scoring: Scoring, totals: Array, low: Array) -> Array:
    """Score these rows of a stack, and return their moves into their groups, as `move_rows` takes them.

    `totals` is a table of sums by cluster, with the exponents `low`. It gets each row's squared distance from
    its best centre, and its *margin*: the second-best score less the best.
    """
    (k, d), n = scoring.axes.shape, len(rows)
    require_table(scoring.table, d)
    require_table(scoring.guides, d)
    require(
        stack[-1, 1] == d and len(scoring.middles) == len(totals) == k and totals.shape[2] == len(low) == 2
    )
    size = min(max(_TASK_VALUES // d // ROWS * ROWS, _FEWEST_ROWS), _MOST_ROWS)
    size = _ROWS_WITH_GROUPS if len(scoring.table.ends) > 2 else size
    moves, scores = np.empty((n, 3), np.int32), np.empty((n, 2))
    _score_some(board, -(-n // size), (size, stack, rows, scoring, moves, scores))
    n_tables = max(1, min(n_threads_of(board), n // (8 * k + 512)))
    tables = np.zeros((n_tables, *totals.shape), np.int64)
    _add_scores(board, n_tables, (moves, scores, tables, low))
    for at in range(n_tables):
        for j in range(totals.size):
            put(totals, j, get(totals, j) + get(tables, at * totals.size + j))
    return moves
