"""Measures a tree's new nodes where the rows are sparse.

A cut along a sparse column takes off the few rows that have it, so most rows stay together for many levels.
Their sums are therefore not made again: they are the parent's less those of the other side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr
from dkmeans.kernels.sparse.rows import widen_box
from dkmeans.passes.tree.forest import Cut, Forest, Node
from dkmeans.passes.tree.routing import Grouped
from dkmeans.summaries.moments import Precision
from dkmeans.summaries.sparse_moments import SparseMoments, moments_of, sse_of, widest_of, without


@dataclass(frozen=True)
class _Box:
    corners: Array  # by column: the least value that is not zero, and minus the greatest

    def __add__(self, other: _Box) -> _Box:
        return _Box(np.minimum(self.corners, other.corners))


class SparseNodes:
    """Measures new nodes, and keeps the sums of the largest leaf for its children."""

    def __init__(self, precision: Precision, forest: Forest, boxes: bool) -> None:
        """Work on a forest.

        Without `boxes`, which only a principal axis needs, a node has the extent of one column.
        """
        self._precision, self._forest, self._boxes = precision, forest, boxes
        self._largest: tuple[int, tuple[Array, Array]] | None = None  # a leaf, and its entries

    def measure(self, some: list[int], reduce: Callable[[Any], Any]) -> None:
        """Add the forest's next nodes, in the one pass that `reduce` makes."""
        nodes, rest, side = self._forest.nodes, -1, -1
        cut = self._largest and nodes[self._largest[0]].cut
        if cut and cut.left in some[:-1]:
            side, rest = sorted([cut.left - some[0], cut.left + 1 - some[0]], reverse=_is_left_heavier(cut))
        moments, box = reduce(partial(_summed, self._precision, len(some), rest))
        entries = [moments.entries.of_group(group) for group in range(len(some))]
        if self._largest and rest >= 0:
            entries[rest] = without(self._largest[1], entries[side], box.corners)
        nodes += [self._node(*own) for own in entries]
        leaves = list(zip(some, entries, strict=True))
        if self._largest and not nodes[self._largest[0]].is_split:
            leaves.append(self._largest)
        index, (columns, fields) = max(leaves, key=lambda leaf: nodes[leaf[0]].count)
        self._largest = index, (columns, fields.copy())

    def _node(self, columns: Array, fields: Array) -> Node:
        moments, columns = moments_of(columns, fields, self._precision), columns[:-1]
        own = moments.means()[0]

        def whole(values: Array) -> Array:
            array = np.zeros(len(self._precision.squares.low))
            array[columns] = values
            return array

        widest, weight = widest_of(moments, own), float(moments.sums.columns(np.array([-1])).rounded()[0, 0])
        lo, hi = (
            whole(one[0]) if self._boxes else one[0, widest:][:1].copy() for one in (moments.lo, moments.hi)
        )
        sizes = int(moments.counts[0]), weight, sse_of(moments, own)
        return Node(*sizes, whole(own), lo, hi, -1 if widest < 0 else int(columns[widest]))


def _is_left_heavier(cut: Cut) -> bool:
    """Guess whether the left side has more weight. It bears only on the time."""
    assert cut.extent is not None
    assert cut.histogram is not None
    left = np.linspace(cut.extent[0], cut.extent[1], len(cut.histogram), endpoint=False) <= cut.threshold
    return bool(cut.histogram[left].sum() > cut.histogram[~left].sum())


def _summed(
    precision: Precision, n_nodes: int, rest: int, blocks: Iterable[Grouped]
) -> tuple[SparseMoments, _Box]:
    """Sum each group's moments. Of group `rest`, unless that is -1, find only the box."""
    moments = SparseMoments(precision, n_nodes)
    corners = np.full((len(precision.squares.low) * (rest >= 0), 2), np.inf)
    for rows, w, groups, _ in blocks:
        x = Csr.of(rows)
        if rest >= 0:
            widen_box(x.arrays, groups, rest, corners)
        moments.add(x, w, np.where(groups == rest, -1, groups))
    return moments, _Box(corners)
