"""Which node of a tree each row is in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.run_cache import Run
from dkmeans.kernels.dense_or_sparse import descend
from dkmeans.kernels.parallel.team import board_for, share
from dkmeans.kernels.search import pieces
from dkmeans.kernels.search.nearest import Search
from dkmeans.kernels.tree.cuts import look_up, route
from dkmeans.model.labeller import Axes, Cuts
from dkmeans.passes.tree.forest import Forest, Node
from dkmeans.prepare.blocks import Block

_WIDE = 32  # columns from which a projection costs more than remembering it
_PIECE_VALUES = 1 << 15  # of rows; fewer are not worth a task


class Grouped(NamedTuple):
    """A block, as a pass over some nodes sees it."""

    x: Matrix
    w: Array
    groups: Array  # each row's place among those nodes, or -1 if it is in none of them
    known: Array  # the projections that `kernels.tree.cuts` has found

    def take(self, rows: Array) -> Grouped:
        return Grouped(self.x[rows], self.w[rows] if len(self.w) else self.w, self.groups[rows], np.empty(0))


def axes_of(nodes: Sequence[Node], n_columns: int) -> Axes:
    """Return the axes of nodes that have a cut."""
    picks, origins, vectors = [], list[Array](), []
    for node in nodes:
        assert node.cut is not None
        picks.append(node.cut.column if node.cut.column >= 0 else ~len(origins))
        if node.cut.column < 0:
            origins.append(node.mean)
            vectors.append(node.cut.axis)
    shape = len(origins), n_columns
    return Axes(np.array(picks, np.int32), np.array(origins).reshape(shape), np.array(vectors).reshape(shape))


def cuts_leading_to(wanted: list[int], forest: Forest, n_columns: int) -> Cuts:
    """Return only the cuts on the way to these nodes."""
    above = forest.above(wanted)
    axes = axes_of([forest.nodes[index] for index in above], n_columns)
    children, thresholds = [cut.left for cut in above.values()], [cut.threshold for cut in above.values()]
    return Cuts.of(forest.size, list(above), children, thresholds, axes)


@dataclass(frozen=True)
class Router:
    """Finds the rows of some nodes.

    A run remembers where its rows stopped, at up to 4 bytes a row, and goes on from there next time.
    With room for 8 more, it remembers the projections of wide rows too.
    """

    tree_id: int  # under one id, nodes are only added
    roots: Array | None  # centres, whose clusters are the first nodes; None if node 0 holds all rows
    cuts: Cuts
    places: Array  # for every node its place among those wanted, or -1

    def route(self, run: Run) -> Iterator[Grouped]:
        """Yield each block of a run, with its rows' places among the wanted nodes."""
        children, n_rows = self.cuts.children, run.n_rows or 0
        dtype: np.dtype[Any] = np.dtype(np.int32)
        if 4 * n_rows > run.room:  # converting costs less than descending from the root
            dtype = np.min_scalar_type(len(children))
        projects = self.cuts.vectors.shape[1] >= _WIDE and 12 * n_rows <= run.room
        n_bytes = (dtype.itemsize + 8 * projects) * n_rows
        kept: list[tuple[Array, Array]]
        tree_id, followed, kept = run.recall(Router, n_bytes) or (None, (), [])
        if tree_id != self.tree_id or len(followed) > len(children):  # the latter if this is a late repeat
            followed, kept = (), []
        is_kept, is_there = len(followed) > 0, followed is children or np.array_equal(followed, children)
        keeps, search = n_bytes <= run.room, None if self.roots is None or is_kept else Search(self.roots)
        for at, block in enumerate(run.blocks()):
            if is_kept:
                nodes, known = kept[at][0].astype(np.int32, copy=False), kept[at][1]
            else:
                nodes = np.zeros(len(block.x), np.int32) if search is None else search.labels(block.x)
            if not is_kept or len(known) != len(nodes) * projects:
                known = np.full(len(nodes) * projects, np.nan)
            if not is_there:
                descend(block.x, nodes, *self.cuts, known)
            if keeps:
                kept[at : at + 1] = [(nodes.astype(dtype, copy=False), known)]
            yield Grouped(block.x, block.w, look_up(self.places, nodes), known)
        if keeps:
            run.remember(Router, (self.tree_id, children, kept), n_bytes)

    def route_joined(self, runs: JoinedRuns) -> tuple[Array, Array] | None:
        """Return the `groups` and `known` of all rows, which hold until the next pass.

        None if there is no room to remember them, or if the rows are of two types.
        """
        n_rows, d = runs.n_rows, self.cuts.vectors.shape[1]
        n_known = n_rows if d >= _WIDE else 0
        if (n_bytes := 8 * (n_rows + n_known)) > runs.room or len(runs.value_sizes) > 1:
            return None
        tree_id, n_nodes, kept = runs.recall(Router, n_bytes) or (None, 0, [])
        if tree_id != self.tree_id or n_nodes > len(self.places):
            kept = [self._first_nodes(runs), np.full(n_known, np.nan), np.empty(n_rows, np.int32)]
        start = 0
        for stack in runs.waves():
            board, like = board_for(len(stack) * d), frozen(np.empty((0, d), stack.dtype))
            parts = pieces.cut(board, stack.table, _PIECE_VALUES // d + 1)
            by_row = (array[start:] for array in kept)
            route(board, len(parts), (parts, like, tuple(self.cuts), self.places, *by_row))
            start += len(stack)
        runs.remember(Router, (self.tree_id, len(self.places), kept), n_bytes)
        return kept[2], kept[1]

    def _first_nodes(self, runs: JoinedRuns) -> Array:
        def labels(block: Block) -> Array:
            runs.between_waves(0.0)
            return search.labels(block.x)

        if self.roots is None:
            return np.zeros(runs.n_rows, np.int32)
        search = Search(self.roots)
        return np.concatenate(share(labels, runs.blocks, runs.n_threads))
