"""The rows of small leaves, held by the client, so that one task can take a leaf through all its steps.

A pass sums every node on every run and merges the results, which costs more than the rows themselves once
the nodes are small. Held rows lie together, and stay in the CPU's cache from one step to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.engine.blocks import UNWEIGHTED
from dkmeans.engine.runs import Cancelled
from dkmeans.kernels.cuts import descend, look_up, members
from dkmeans.kernels.stack import Stack
from dkmeans.passes.data import Data
from dkmeans.passes.forest import Forest
from dkmeans.passes.nodes import NodePasses, Summarise
from dkmeans.passes.routing import Grouped

T = TypeVar("T")
Split = Callable[[NodePasses, list[int]], None]  # gives each of these leaves two measured children


class Held:
    """`members` has the numbers of each leaf's rows."""

    def __init__(self, data: Data, passes: NodePasses, leaves: list[int], copies: bool) -> None:
        """One pass. Without `copies`, the blocks themselves are held."""
        self._data, self._forest, self._is_cache = data, passes.forest, not copies
        blocks = passes.reduce("tree-rows", leaves, partial(_gather, copies))
        self._x = Stack([block.x for block in blocks])
        self._w = Stack([block.w[:, None] for block in blocks]) if data.weighted else None
        groups = np.concatenate([block.groups for block in blocks])
        self.members = dict(zip(leaves, _members(groups, len(leaves)), strict=True))

    def split(self, tasks: list[list[int]], split: Split) -> None:
        """Split these leaves, some in each task. Their children are then held in their place."""
        stop, rows, grown = np.zeros(1, bool), self._data.rows, []
        results = rows.map(partial(self._split, split, stop), tasks, stop)
        with rows.step(is_pass=self._is_cache) as report, closing(results):
            for result in results:
                grown.append(result)
                report(len(grown) / len(tasks))
        # Only now, since a step that is interrupted may save the forest, which must be whole then.
        for leaves, (forest, children) in zip(tasks, grown, strict=True):
            self.members.update(zip(self._forest.graft(leaves, forest), children, strict=True))
            for leaf in leaves:
                del self.members[leaf]

    def _split(self, split: Split, stop: Array, leaves: list[int]) -> tuple[Forest, list[Array]]:
        """The leaves as a forest of their own, and the rows of each of their children."""
        forest = Forest([replace(self._forest.nodes[leaf], cut=None) for leaf in leaves], len(leaves))
        rows = np.concatenate([self.members[leaf] for leaf in leaves])
        nodes = np.repeat(np.arange(len(leaves), dtype=np.int32), [node.count for node in forest.nodes])
        w = UNWEIGHTED if self._w is None else self._w.take(rows)[:, 0]
        split(_InHand(self._data, forest, self._x.take(rows), w, nodes, stop), list(range(len(leaves))))
        return forest, [rows[own] for own in _members(nodes - len(leaves), 2 * len(leaves))]


class _InHand(NodePasses):
    """The same steps, by one thread on rows that it has in hand. `nodes` follows the rows as they descend."""

    def __init__(self, data: Data, forest: Forest, x: Array, w: Array, nodes: Array, stop: Array) -> None:
        super().__init__(data, forest)
        self._by_row, self._stop = (frozen(x), frozen(w), nodes, np.full(len(x), np.nan)), stop

    def reduce(self, name: str, nodes: list[int], summarise: Summarise[T]) -> T:
        return summarise(self._blocks(nodes))

    def _blocks(self, wanted: list[int]) -> Iterator[Grouped]:
        router, step = self._router(wanted), self._data.rows.plan.read.block_rows
        for start in range(0, len(self._by_row[0]), step):
            if self._stop[0]:
                raise Cancelled
            x, w, nodes, known = (array[start : start + step] for array in self._by_row)
            descend(x, nodes, *router.cuts, known)
            yield Grouped(x, w, look_up(router.places, nodes), known)

    def _most_bytes(self) -> int:
        return self._data.rows.plan.summary_bytes

    def _solve(self, steps: list[Callable[[Array], Array]], n_bytes: int) -> list[Array]:
        return [step(self._stop) for step in steps]


def _gather(copies: bool, blocks: Iterable[Grouped]) -> list[Grouped]:
    return [block.only(0) if copies else block for block in blocks]


def _members(groups: Array, n_groups: int) -> list[Array]:
    order, ends = members(groups, n_groups)
    return [order[start:stop] for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True)]
