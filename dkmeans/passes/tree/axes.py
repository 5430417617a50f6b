"""The direction in which a node's rows vary most."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import dense, dense_rows
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.kernels.parallel.team import share
from dkmeans.kernels.rows import normalize
from dkmeans.kernels.tree.cuts import members
from dkmeans.kernels.tree.eigen import centered_rows, covariance_axis, orient, rows_axis
from dkmeans.kernels.tree.products import ONE_LIMB_ROWS, PRODUCT_BITS, add_products
from dkmeans.passes.data import Facts
from dkmeans.passes.thresholds import Thresholds
from dkmeans.passes.tree.forest import Node
from dkmeans.passes.tree.routing import Grouped
from dkmeans.summaries.totals import FixedPoint, Totals

_TASK_ROWS = 2048  # or more, whose products cost far more than a table for them. So many are copied at a time


def is_small(n_rows: int, n_columns: int, thresholds: Thresholds) -> bool:
    """Tell whether a node's axis comes from the Gram matrix of its rows, and not from their covariance."""
    return n_columns > thresholds.gram_columns and 2 * n_rows <= n_columns


def _n_products(n_columns: int) -> int:
    return (n_columns + 1) * (n_columns + 2) // 2


def scatter_bytes(n_rows: int, n_columns: int, n_limbs: int, thresholds: Thresholds) -> int:
    """Return the size of the summary that gives the axis of a node."""
    return 8 * (
        n_rows * (n_columns + 2)
        if is_small(n_rows, n_columns, thresholds)
        else n_limbs * _n_products(n_columns)
    )


def axis_bytes(data: Facts, n_rows: int) -> int:
    """Return `scatter_bytes` for a node that has so many of these rows."""
    return scatter_bytes(n_rows, data.n_columns, _limbs(data, n_rows)[1], data.thresholds)


def _limbs(data: Facts, n_rows: int) -> tuple[int, int]:
    """Return the exponent of the first limb, and the number of limbs, for the products of so many rows."""
    if not data.weighted:
        return 0, 1 if n_rows < ONE_LIMB_ROWS else 2
    return _weighted_limbs(*data.weight_bits)


@cache
def _weighted_limbs(finest: int, top: int) -> tuple[int, int]:
    precision = FixedPoint.spanning(np.array([finest]), np.array([top + 2 * PRODUCT_BITS]))
    return int(precision.low[0]), precision.n_limbs


@dataclass(frozen=True)
class Scatter:
    """Summarises nodes for their principal axes.

    For large nodes it takes the sums of products of their rounded rows, and for small ones the rows
    themselves.
    """

    corners: Array  # of the boxes of the large nodes, which come first
    scales: Array  # of all nodes: the power of two that stretches the box to at most 2^20 steps
    low: int
    n_limbs: int
    grid: float  # every value is a multiple of it

    @staticmethod
    def of(data: Facts, nodes: Sequence[Node], some: list[int]) -> tuple[Scatter, list[int]]:
        """Return the scatter of some nodes, and their numbers in the order in which it takes them."""
        d, some = data.n_columns, sorted(some, key=lambda index: -nodes[index].count)
        lo, hi = np.array([nodes[index].lo for index in some]), np.array([nodes[index].hi for index in some])
        scales = np.ldexp(1.0, np.minimum(PRODUCT_BITS - np.frexp((hi - lo).max(axis=1))[1], 1000))
        n_large = sum(not is_small(nodes[index].count, d, data.thresholds) for index in some)
        grid = 0.0 if data.weighted else math.ldexp(1.0, int(data.moments.finest[0, :-1].min()))
        return Scatter(lo[:n_large], scales, *_limbs(data, nodes[some[0]].count), grid), some

    def __call__(self, blocks: Iterable[Grouped]) -> tuple[Totals, list[Grouped]]:
        n_large, products, gathered = len(self.corners), self._zeros(), []
        for block in blocks:
            groups = block.groups
            if n_large < len(self.scales):
                gathered.append(block.take(np.flatnonzero(groups >= n_large)))
                groups = np.where(groups < n_large, groups, -1)
            if n_large:
                boxes, table = (self.corners, self.scales[:n_large]), products.open(12 * len(groups))
                for rows, x in dense_rows(block.x, groups >= 0):
                    w = frozen(block.w[rows]) if len(block.w) else block.w
                    add_products(x, w, groups[rows], *boxes, table, self.low, self.grid)
        return products, gathered

    def pays_joined(self, runs: JoinedRuns) -> bool:
        """Tell whether a table for each run would cost more than sorting the rows by node does."""
        n_large, d = self.corners.shape
        is_heavy = len(runs.runs) * n_large * self.n_limbs * _n_products(d) > runs.n_rows * d // 8
        return is_heavy and n_large == len(self.scales) and runs.room >= 32 * runs.n_rows

    def of_joined(self, runs: JoinedRuns, groups: Array) -> tuple[Totals, list[Grouped]]:
        """Return the same summary from tasks that each take some rows of one node."""
        (order, ends), stack, products = members(groups, len(self.corners)), runs.stack, self._zeros()
        n_rows = ends[-1] - ends[0]
        size, tasks = max(_TASK_ROWS, n_rows // (2 * len(runs.runs))), []
        for node, rows in enumerate(np.split(order, ends)[1:-1]):
            tasks += [(node, some) for some in np.array_split(rows, len(rows) // size + 1)]
        limbs, locks, n_done = products.open(len(tasks)), [threading.Lock() for _ in self.corners], 0

        def blocks(rows: Array) -> Iterator[Grouped]:
            nonlocal n_done
            for at in range(0, len(rows), step := min(_TASK_ROWS, runs.runs[0].block_rows)):
                runs.between_waves(n_done / n_rows)
                x, w = stack.take(rows[at : at + step])
                yield Grouped(frozen(x), frozen(w), np.zeros(len(x), np.int32), np.empty(0))
                n_done += len(x)

        def add(task: tuple[int, Array]) -> None:
            node, rows = task
            alone = replace(self, corners=self.corners[node : node + 1], scales=self.scales[node : node + 1])
            (own,) = alone(blocks(rows))[0].carried()
            with locks[node]:
                limbs[node] += own

        share(add, sorted(tasks, key=lambda task: -len(task[1])), runs.n_threads)
        return products, []

    def _zeros(self) -> Totals:
        n_large, d = self.corners.shape
        return Totals(np.zeros((n_large, self.n_limbs, _n_products(d)), np.int64), np.array([self.low]))

    def solvers(
        self, summary: tuple[Totals, list[Grouped]], nodes: list[Node]
    ) -> list[Callable[[Array], Array]]:
        """Return for each node a step that gives its axis, which is zero if rounding hides all variance."""
        (products, gathered), (n_large, d) = summary, self.corners.shape
        steps = [partial(_of_products, limbs, self.low, d) for limbs in products.carried()]
        if gathered:
            x, w, groups, _ = (
                gathered[0] if len(gathered) == 1 else map(np.concatenate, zip(*gathered, strict=True))
            )
            gathered.clear()
            x, order, start = dense(x), np.argsort(groups, kind="stable"), 0
            for node, scale in zip(nodes[n_large:], self.scales[n_large:].tolist(), strict=True):
                rows, start = order[start : start + node.count], start + node.count
                steps.append(partial(_of_rows, frozen(x), frozen(w), rows, node.mean, scale))
        return list(steps)


def _of_products(limbs: Array, low: int, n_columns: int, stop: Array) -> Array:
    if len(limbs) == 1:
        sums = limbs[0].astype(np.float64)
    else:
        (sums,) = Totals(limbs[None], np.full(limbs.shape[1], low)).rounded()
    return _oriented(covariance_axis(sums, n_columns, stop))


def _of_rows(x: Array, w: Array, rows: Array, mean: Array, scale: float, stop: Array) -> Array:
    return _oriented(rows_axis(centered_rows(x, w, rows, mean, scale), stop))


def _oriented(axis: Array) -> Array:
    normalize(axis[None])
    orient(axis)
    return axis
