"""A growing tree, or one on each of several clusters: what is known so far of every node."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dkmeans.arrays import Array
from dkmeans.summaries.moments import Moments

_NO_BOX = np.empty(0)


@dataclass
class Cut:
    """How a node is split.

    Rows whose projection is at or below the threshold go left. Fields fill up pass by pass.
    """

    axis: Array
    column: int  # if the projection is simply this column; -1 if it is (row - node's mean) . axis
    extent: Array | None = None  # the least and the greatest projection
    histogram: Array | None = None
    otsu: float = 0.0  # Otsu's threshold, whether or not it is the one used
    threshold: float = 0.0
    left: int = -1  # the left child; the right one is the next node


@dataclass
class Node:
    """One cluster of a growing tree: its size, SSE, mean and box, and its cut once it has one."""

    count: int
    weight: float
    sse: float
    mean: Array
    lo: Array  # the least value of each column, or of the widest alone; empty once the node is split
    hi: Array
    widest: int  # the column of greatest variance; -1 if there are not two distinct rows
    cut: Cut | None = None

    @property
    def is_divisible(self) -> bool:
        return self.widest >= 0

    @property
    def extent(self) -> Array:
        """The least and the greatest value of the widest column."""
        at = self.widest if len(self.lo) > 1 else 0
        return np.array([self.lo[at], self.hi[at]])

    @property
    def is_split(self) -> bool:
        return self.cut is not None and self.cut.left >= 0


@dataclass
class Forest:
    """The nodes of one or more growing trees, by number."""

    nodes: list[Node] = field(default_factory=list)  # those measured so far
    size: int = 1  # of all nodes, the roots first

    def children(self, index: int) -> tuple[int, int] | None:
        """Return the numbers of a node's children, or None until both are measured."""
        cut = self.nodes[index].cut
        return (cut.left, cut.left + 1) if cut and 0 <= cut.left < len(self.nodes) - 1 else None

    def add_pair(self, parent: Node) -> int:
        """Make room for a node's children, and return the number of the first."""
        parent.lo = parent.hi = _NO_BOX
        self.size += 2
        return self.size - 2

    def graft(self, leaves: list[int], grown: Forest) -> None:
        """Take over the splits of a forest whose roots were these leaves."""
        for leaf, root in zip(leaves, grown.nodes, strict=False):
            assert root.cut is not None
            root.cut.left += self.size - len(leaves)
            self.nodes[leaf] = root
        self.nodes += grown.nodes[len(leaves) :]
        self.size = len(self.nodes)

    def above(self, indices: list[int]) -> dict[int, Cut]:
        """Return the cuts that lead to these nodes, by node."""
        reached, cuts = set(indices), {}
        for index in range(min(max(indices), len(self.nodes)) - 1, -1, -1):  # children follow their parent
            if (cut := self.nodes[index].cut) and cut.left >= 0 and {cut.left, cut.left + 1} & reached:
                reached.add(index)
                cuts[index] = cut
        return cuts

    def divisible_leaves(self) -> list[int]:
        return [at for at, node in enumerate(self.nodes) if node.is_divisible and not node.is_split]

    def likely(self, n_turns: int) -> list[int]:
        """Return the leaves that are probably among the `n_turns` nodes of greatest SSE, greatest first.

        A leaf with r times the SSE of another is taken to need r splits before the other has its turn.
        """
        split = np.sort([node.sse for node in self.nodes if node.is_split])
        leaves = np.array(self.divisible_leaves(), np.int64)
        errors = np.array([self.nodes[leaf].sse for leaf in leaves.tolist()])
        order = np.argsort(-errors, kind="stable")
        leaves, errors = leaves[order], errors[order]
        with np.errstate(all="ignore"):
            before = len(split) - np.searchsorted(split, errors) + np.cumsum(errors) / errors - 1
        return leaves[before < n_turns].tolist()


def nodes_of(moments: Moments) -> list[Node]:
    """Make a node of each group of these moments."""
    means = moments.means()
    by_column, errors = moments.errors(means)
    varies = moments.lo < moments.hi
    widest = np.where(varies.any(axis=1), np.where(varies, by_column, -1).argmax(axis=1), -1)
    sizes = moments.counts.tolist(), moments.weights().tolist(), errors.tolist()
    boxes = map(np.copy, moments.lo), map(np.copy, moments.hi)  # so that each can be freed alone
    return list(map(Node, *sizes, means, *boxes, widest.tolist()))
