"""Which leaves of a tree are split next, and where. None of it changes the tree."""

from __future__ import annotations

import heapq

from dkmeans.passes.data import Data
from dkmeans.passes.tree.axes import axis_bytes
from dkmeans.passes.tree.forest import Forest
from dkmeans.passes.tree.held_leaves import HeldLeaves, Split
from dkmeans.passes.tree.nodes import AllRows, portions

_LIGHT = 1 << 20  # bytes; while all the leaves' summaries take less, a pass hardly feels them
# Bytes of rows and summaries in one task. Each task costs Python, and should stay in the CPU's cache.
_SMALL_TASK, _LARGE_TASK = 1 << 22, 1 << 24
_LARGEST_HELD = 1 << 26  # bytes of one leaf's rows
_RATIO = 16  # a leaf is held once its rows take at most so many times its summary, or one from each worker
_INDEX_BYTES = 24  # for each held row, while the rows are sorted by leaf


class Growth:
    """Decides which leaves are split next, and whether by passes or on rows that are held together.

    Large leaves are split by passes. Small ones wait until no large one is left, and are then held.
    """

    def __init__(self, data: Data, forest: Forest, n_clusters: int, by_pca: bool, n_bins: int) -> None:
        self._data, self._forest, self._n_turns, self._by_pca = data, forest, n_clusters - 1, by_pca
        self._node_bytes = 2 * data.precision.group_bytes + 8 * n_bins
        self._row_bytes = data.value_bytes * data.n_columns + 8 * data.weighted
        self._held: HeldLeaves | None = None
        self._n_shares: int | None = None  # fewer than the workers, if one worker has most of their rows
        self._passes = AllRows(data, forest, by_pca=by_pca)
        self._passes.measure_new_nodes()  # those that a resumed fit had begun

    def advance(self, leaves: list[int], split: Split) -> None:
        """Split one leaf or more. `leaves` are those whose turn would come if no other leaf were split."""
        if self._held is None and sum(map(self._summary_bytes, leaves)) <= _LIGHT:
            split(self._passes, leaves)
            return
        likely = self._forest.likely(self._n_turns) or leaves
        if self._held is None or self._held.partition_of.keys().isdisjoint(likely):
            self._held = None
            if self._large(likely):
                # A scan of stored rows costs so much that it had better serve every leaf that could need it.
                # Not so for sparse rows, whose nodes may outweigh them.
                is_cheap = self._data.rows.is_resident or self._data.is_sparse
                some = likely if is_cheap else list(dict.fromkeys(likely + leaves))
                split(self._passes, self._large(some))
                return
            self._held = self._hold(likely)
        while leaves := [leaf for leaf in likely if leaf in self._held.partition_of]:
            if self._by_pca:
                self._passes.check_axes(leaves)
            leaves.sort(key=lambda leaf: -self._forest.nodes[leaf].count)  # so that all threads end together
            shares: list[list[int]] = [[] for _ in range(1 + max(self._held.partition_of.values()))]
            for leaf in leaves:
                shares[self._held.partition_of[leaf]].append(leaf)
            self._held.split([self._tasks(share) for share in shares], split)
            likely = self._forest.likely(self._n_turns)

    def _tasks(self, leaves: list[int]) -> list[list[int]]:
        """Divide the leaves of one partition into tasks, which are large if all threads still get some."""
        rows, sizes = self._data.rows, {leaf: self._task_bytes(leaf) for leaf in leaves}
        even = min(max(sum(sizes.values()) // (2 * rows.plan.threads), _SMALL_TASK), _LARGE_TASK)
        most = min(even, rows.partition_bytes // (2 * rows.plan.threads))
        return list(portions(leaves, sizes.__getitem__, most))

    def _large(self, leaves: list[int]) -> list[int]:
        """Return the leaves that are better split by passes, in which all threads share each leaf."""
        if self._data.is_sparse:  # their summaries are no larger than their rows
            return leaves
        rows, nodes = self._data.rows, self._forest.nodes
        n_partitions, large = rows.n_partitions, []
        most = (
            min(rows.partition_bytes, self._row_bytes * self._data.n_rows // n_partitions)
            // rows.plan.threads
        )
        for leaf in leaves:
            summary = self._summary_bytes(leaf)
            cheaper = max(
                min(_LARGEST_HELD, _RATIO * summary), n_partitions * summary if n_partitions > 1 else 0
            )
            large += [leaf] * (nodes[leaf].count * self._row_bytes > min(most, cheaper))
        return large

    def _hold(self, likely: list[int]) -> HeldLeaves:
        """Hold all small leaves if the cache has their rows, or else copies of as many likely ones as fit."""
        rows, nodes = self._data.rows, self._forest.nodes
        if rows.is_resident and _INDEX_BYTES * self._data.n_rows <= rows.partition_bytes:
            leaves = self._forest.divisible_leaves()
            return HeldLeaves(
                self._data, self._passes, [sorted({*leaves} - {*self._large(leaves)})], copies=False
            )
        row_bytes, room = self._row_bytes + _INDEX_BYTES, rows.partition_bytes
        n_shares = min(rows.n_partitions, self._n_shares or rows.n_partitions)
        shares = _shares({leaf: row_bytes * nodes[leaf].count for leaf in likely}, n_shares, room)
        if not (held := HeldLeaves(self._data, self._passes, shares, copies=True)).partition_of:
            self._n_shares = max(1, len(shares) // 2)
        return held

    def _summary_bytes(self, leaf: int) -> int:
        axis = axis_bytes(self._data, self._forest.nodes[leaf].count) if self._by_pca else 0
        return self._node_bytes + axis

    def _task_bytes(self, leaf: int) -> int:
        return self._summary_bytes(leaf) + self._forest.nodes[leaf].count * self._row_bytes


def _shares(sizes: dict[int, int], n_shares: int, room: int) -> list[list[int]]:
    """Give each leaf in turn to the lightest share, until one would not fit there."""
    shares: list[list[int]] = [[] for _ in range(min(n_shares, len(sizes)))]
    loads = [(0, at) for at in range(len(shares))]
    for leaf, size in sizes.items():
        load, at = loads[0]
        if load and load + size > room:
            break
        shares[at].append(leaf)
        heapq.heapreplace(loads, (load + size, at))
    return shares
