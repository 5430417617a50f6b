"""Holds the rows of small leaves together, so that one task can take a leaf through all its steps.

A pass sums every node on every run and merges the results, which costs more than the rows themselves once
the nodes are small. Held rows stay in the CPU's cache from one step to the next. They lie in partitions, one
for each process; on a cluster a shuffle moves them to the workers, once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import known_dense
from dkmeans.engine.memory.plan import MemoryPlan
from dkmeans.engine.memory.run_cache import Cancelled
from dkmeans.kernels.stack import Stack
from dkmeans.kernels.tree.cuts import descend, look_up, members
from dkmeans.passes.data import Data, Facts
from dkmeans.passes.tree.forest import Forest, Node
from dkmeans.passes.tree.nodes import AllRows, NodePasses, Summarise
from dkmeans.passes.tree.routing import Grouped

T = TypeVar("T")
Split = Callable[[NodePasses, list[int]], None]  # gives each of these leaves two measured children
_Name = tuple[int, int]  # of a held leaf: its parent and its side, or -1 and its place in the shuffle


class HeldLeaves:
    """Leaves whose rows lie in partitions.

    `partition_of` is empty if the shuffle was too large, or if a partition has been lost.
    """

    def __init__(self, data: Data, passes: AllRows, shares: list[list[int]], copies: bool) -> None:
        """Make a partition of each share of the leaves, in one pass. Without `copies`, it is the cache."""
        self._data, self._forest, self._is_cache = data, passes.forest, not copies
        leaves, ends = [leaf for share in shares for leaf in share], np.cumsum([0, *map(len, shares)])
        routing = passes.routed("tree-rows", leaves, partial(_partitioned, ends, copies))
        self._partitions = data.rows.shuffle(routing, len(shares), _Partition)
        self.partition_of = {
            leaf: at for at, share in enumerate(shares) for leaf in share if self._partitions
        }
        self._names = {leaf: (-1, place) for share in shares for place, leaf in enumerate(share)}
        self._n_rounds = 0

    def split(self, tasks: list[list[list[int]]], split: Split) -> None:
        """Split these leaves, given by partition and by task. Their children are then held in their place."""
        data, nodes, self._n_rounds = self._data, self._forest.nodes, self._n_rounds + 1
        items = [[[(leaf, self._names[leaf], nodes[leaf]) for leaf in some] for some in own] for own in tasks]
        work = _Splitting(data.facts, data.rows.plan, split, self._n_rounds)
        if (grown := data.rows.map_partitions(self._partitions, work, items, self._is_cache)) is None:
            self.partition_of, self._partitions = {}, None
        # Only now, since a step that is interrupted may save the forest, which must be whole then.
        for number, forests in enumerate(grown or ()):
            for leaves, forest in zip(tasks[number], forests, strict=True):
                self._forest.graft(leaves, forest)
                for leaf in leaves:
                    for side, child in enumerate(self._forest.children(leaf) or ()):
                        self.partition_of[child], self._names[child] = number, (leaf, side)
                    del self.partition_of[leaf], self._names[leaf]


class _Partition:
    """The rows that one process holds. `members` has the numbers of each leaf's rows."""

    def __init__(self, blocks: list[Grouped]) -> None:
        self.members: dict[_Name, Array] = {}
        self.split_in: dict[int, list[_Name]] = {}  # by round
        if blocks:
            self.rows = Stack([known_dense(block.x) for block in blocks], [block.w for block in blocks])
            groups = np.concatenate([block.groups for block in blocks])
            self.members = {(-1, at): rows for at, rows in enumerate(_members(groups, groups.max() + 1))}

    def forget(self, before: int) -> None:
        """Drop the leaves that were split in earlier rounds: not at once, as a task may run twice."""
        for number in [number for number in list(self.split_in) if number < before]:
            for name in self.split_in.pop(number, ()):
                self.members.pop(name, None)


@dataclass(frozen=True)
class _Splitting:
    """Splits some leaves of one partition."""

    facts: Facts
    plan: MemoryPlan
    split: Split
    round: int

    def __call__(
        self, partition: _Partition, stop: Array, leaves: list[tuple[int, _Name, Node]]
    ) -> Forest | None:
        """Return the leaves as a forest, or None if this is an older copy of the partition."""
        partition.forget(self.round)
        if any(name not in partition.members for _, name, _ in leaves):
            return None
        n, rows = len(leaves), np.concatenate([partition.members[name] for _, name, _ in leaves])
        forest = Forest([replace(node, cut=None) for *_, node in leaves], n)
        nodes = np.repeat(np.arange(n, dtype=np.int32), [node.count for node in forest.nodes])
        self.split(_HeldRows(self, forest, *partition.rows.take(rows), nodes, stop), list(range(n)))
        children = _members(nodes - n, 2 * n)
        for at, (leaf, name, _) in enumerate(leaves):
            partition.split_in.setdefault(self.round, []).append(name)
            for side, child in enumerate(forest.children(at) or ()):
                partition.members[leaf, side] = rows[children[child - n]]
        return forest


class _HeldRows(NodePasses):
    """The steps of a split, by one thread on held rows. `nodes` follows the rows as they descend."""

    def __init__(
        self, work: _Splitting, forest: Forest, x: Array, w: Array, nodes: Array, stop: Array
    ) -> None:
        super().__init__(work.facts, forest)
        step, known = work.plan.read.block_rows, np.full(len(x), np.nan)
        by_row = frozen(x), frozen(w), nodes, known
        self._blocks = [
            Grouped(*(array[at : at + step] for array in by_row)) for at in range(0, len(x), step)
        ]
        self._plan, self._stop, self._n_roots = work.plan, stop, forest.size

    def reduce(self, name: str, nodes: list[int], summarise: Summarise[T]) -> T:
        return summarise(self._grouped(nodes))

    def _grouped(self, wanted: list[int]) -> Iterator[Grouped]:
        are_all_roots = wanted == [*range(self._n_roots)] and self.forest.size == self._n_roots
        way = None if are_all_roots else self._way_to(wanted)  # or a row's node is its group already
        for x, w, nodes, known in self._blocks:
            if self._stop[0]:
                raise Cancelled
            if way:
                descend(known_dense(x), nodes, *way[0], known)
            yield Grouped(x, w, look_up(way[1], nodes) if way else nodes, known)

    def _most_bytes(self) -> int:
        return self._plan.summary_bytes

    def _solve(self, steps: list[Callable[[Array], Array]], n_bytes: int) -> list[Array]:
        return [step(self._stop) for step in steps]


def _partitioned(ends: Array, copies: bool, blocks: Iterable[Grouped]) -> tuple[list[Grouped], ...]:
    """Return for each partition the rows of its groups, which are numbered from 0 again."""
    if not copies:
        return (list(blocks),)
    shares: tuple[list[Any], ...] = tuple([] for _ in ends[1:])
    for block in blocks:
        targets = (ends.searchsorted(block.groups, "right") - 1).astype(np.int32)
        for first, share, rows in zip(ends.tolist(), shares, _members(targets, len(shares)), strict=False):
            if len(rows):
                share.append((some := block.take(rows))._replace(groups=some.groups - first))
    return shares


def _members(groups: Array, n_groups: int) -> list[Array]:
    order, ends = members(groups, int(n_groups))
    return [order[start:stop] for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True)]
