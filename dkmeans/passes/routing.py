"""Which leaf of a tree each row is in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.blocks import Block
from dkmeans.engine.runs import Run
from dkmeans.kernels.cuts import descend
from dkmeans.kernels.nearest import Search


class Cuts(NamedTuple):
    """By node. A row goes right if (row - origin) . axis exceeds the threshold."""

    children: Array  # the left one, or -1; the right one follows it
    origins: Array
    axes: Array
    thresholds: Array

    @staticmethod
    def blank(n_nodes: int, n_columns: int) -> Cuts:
        vectors = np.zeros((n_nodes, n_columns)), np.zeros((n_nodes, n_columns))
        return Cuts(np.full(n_nodes, -1, np.int32), *vectors, np.zeros(n_nodes))


@dataclass(frozen=True)
class Router:
    """A run remembers its rows' leaves, at up to 4 bytes a row, and goes on from there next time."""

    tree_id: int  # under one id, nodes are only added
    roots: Array | None  # centres, whose clusters are the first nodes; None if node 0 holds all rows
    cuts: Cuts

    def route(self, run: Run) -> Iterator[tuple[Block, Array]]:
        """Each block with its rows' leaves."""
        n_nodes = len(self.cuts.children)
        dtype: np.dtype[Any] = np.dtype(np.int32)
        if 4 * (run.n_rows or 0) > run.room:  # converting costs less than descending from the root
            dtype = np.min_scalar_type(n_nodes)
        n_bytes = dtype.itemsize * (run.n_rows or 0)
        known: list[Array]
        tree_id, n_known, known = run.recall(Router, n_bytes) or (None, 0, [])
        if tree_id != self.tree_id or n_known > n_nodes:  # the latter if this task is a late repeat
            n_known, known = 0, []
        keeps, search = n_bytes <= run.room, None if self.roots is None or n_known else Search(self.roots)
        for at, block in enumerate(run.blocks()):
            if n_known:
                nodes = known[at].astype(np.int32, copy=False)
            else:
                nodes = np.zeros(len(block.x), np.int32) if search is None else search.labels(block.x)
            if n_known < n_nodes:
                descend(block.x, nodes, *self.cuts)
            if keeps:
                known[at : at + 1] = [nodes.astype(dtype, copy=False)]
            yield block, nodes
        if keeps:
            run.remember(Router, (self.tree_id, n_nodes, known), n_bytes)

    def slots(self, nodes: list[int]) -> Array:
        """For every node its position in `nodes`, or -1."""
        slots = np.full(len(self.cuts.children), -1, np.int32)
        slots[nodes] = np.arange(len(nodes))
        return slots
