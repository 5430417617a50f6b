"""Whole mini-batch steps on dense rows in memory, with no Python between their parts."""

from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.exact.moves import move_rows
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.minibatch.clusters import Clusters, Rules, Targets, absorb, aim, conclude
from dkmeans.kernels.minibatch.scoring import Scoring, score_rows
from dkmeans.kernels.minibatch.two_nearest import Table, fill_table


class Batches(NamedTuple):
    """The rows of a stack by batch, and room for what a batch adds up to."""

    stack: Array
    rows: Array  # batch b has those from ends[b] to ends[b + 1], and at most MOST_ROWS
    ends: Array
    sums: Array  # a table of zeros, with two groups for each cluster
    low: Array
    magic: Array
    totals: Array  # the same for the clusters' scores
    totals_low: Array


@kernel
def take_steps(
    board: Array,
    batches: Batches,
    now: Clusters,
    rules: Rules,
    targets: Targets,
    table: Table,
    first: int,
    stop: int,
) -> Array:
    """Take the steps from `first` to `stop`, and return the SSE of each one's batch.

    `targets` and `table` are only room.
    """
    sses, found = np.empty(stop - first), np.empty(len(now.means))
    counts, scoring = np.zeros(2 * len(found), np.int64), Scoring(table, table, 1, now.axes, targets.middles)
    first_cluster: Any = np.int64(0)  # a plain 0 would have `absorb` compiled once more
    for step in range(first, stop):
        number = step % rules.n_batches
        rows = batches.rows[batches.ends[number] : batches.ends[number + 1]]
        aim(board, now, rules, targets)
        fill_table(board, targets.centers, targets.factors, targets.offsets, table)
        moves = score_rows(board, batches.stack, rows, scoring, batches.totals, batches.totals_low)
        move_rows(board, batches.stack, moves, batches.magic, batches.sums, counts)
        absorb(board, first_cluster, batches.sums, batches.low, now, rules, step, found)
        sses[step - first] = conclude(batches.totals, batches.totals_low, now, rules, step, found)
    return sses
