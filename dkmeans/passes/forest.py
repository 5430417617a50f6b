"""A growing tree, or one on each of several clusters: what is known so far of every node."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dkmeans.arrays import Array
from dkmeans.summaries.moments import Moments


@dataclass
class Cut:
    """Rows whose projection is at or below the threshold go left. Fields fill up pass by pass."""

    axis: Array
    column: int  # if the projection is simply this column; -1 if it is (row - node's mean) . axis
    extent: Array | None = None  # the least and the greatest projection
    histogram: Array | None = None
    otsu: float = 0.0  # Otsu's threshold, whether or not it is the one used
    threshold: float = 0.0
    left: int = -1  # the left child; the right one is the next node


@dataclass
class Node:
    count: int
    weight: float
    sse: float
    mean: Array
    lo: Array  # the least value of each column
    hi: Array
    widest: int  # the column of greatest variance; -1 if there are not two distinct rows
    cut: Cut | None = None

    @property
    def is_divisible(self) -> bool:
        return self.widest >= 0


@dataclass
class Forest:
    nodes: list[Node] = field(default_factory=list)  # those measured so far
    size: int = 1  # of all nodes, the roots first

    def children(self, index: int) -> tuple[int, int] | None:
        """None until both are measured."""
        cut = self.nodes[index].cut
        return (cut.left, cut.left + 1) if cut and 0 <= cut.left < len(self.nodes) - 1 else None

    def add_pair(self) -> int:
        """Make room for two more nodes, and return the number of the first."""
        self.size += 2
        return self.size - 2


def nodes_of(moments: Moments) -> list[Node]:
    means = moments.means()
    by_column, errors = moments.errors(means)
    varies = moments.lo < moments.hi
    widest = np.where(varies.any(axis=1), np.where(varies, by_column, -1).argmax(axis=1), -1)
    sizes = moments.counts.tolist(), moments.weights().tolist(), errors.tolist()
    return list(map(Node, *sizes, means, moments.lo, moments.hi, widest.tolist()))
