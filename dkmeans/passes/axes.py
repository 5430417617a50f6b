"""The direction in which a node's rows vary most."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.runs import Run
from dkmeans.kernels.eigen import covariance_axis, rows_axis
from dkmeans.kernels.moments import PRODUCT_BITS, add_products
from dkmeans.kernels.rows import normalize
from dkmeans.passes.data import Data
from dkmeans.passes.forest import Node
from dkmeans.passes.routing import Router
from dkmeans.summaries.totals import FixedPoint, Totals

_WIDE = 32  # from this many columns on, a node with few rows is cheaper through their Gram matrix
_NOISE = 1e-9  # components that differ by no more than this are tied


@dataclass(frozen=True)
class _Scatter:
    """For large nodes the sums of products of their rounded rows, and for small ones the rows themselves."""

    router: Router
    large: list[int]
    corners: Array  # of the large nodes' boxes
    scales: Array
    precision: FixedPoint
    small: list[int]
    name = "tree-covariance"

    def scan(self, run: Run) -> tuple[Totals, list[Array]]:
        products, gathered = self.precision.zeros(len(self.large)), []
        large, small = self.router.slots(self.large), self.router.slots(self.small)
        for block, nodes in self.router.route(run):
            if self.large:
                table = products.open(12 * len(nodes))
                add_products(
                    block.x, block.w, large.take(nodes), self.corners, self.scales, table, products.low
                )
            if self.small:
                rows = np.flatnonzero(small.take(nodes) >= 0)
                w = block.w[rows] if len(block.w) else np.ones(len(rows))
                gathered.append(np.column_stack([nodes[rows], block.x[rows], w]) + 0.0)
        return products, gathered


def summary_bytes(data: Data, node: Node) -> int:
    d = data.n_columns
    return 8 * node.count * (d + 2) if _is_small(data, node) else _precision(data).group_bytes


def principal_axes(data: Data, router: Router, nodes: Mapping[int, Node]) -> dict[int, Array]:
    """One pass. An axis is zero if rounding hides all the variance."""
    small = [index for index, node in nodes.items() if _is_small(data, node)]
    large = [index for index, node in nodes.items() if not _is_small(data, node)]
    corners = np.array([nodes[index].lo for index in large])
    scales = np.array([_scale(nodes[index]) for index in large])
    products, gathered = data.reduce(_Scatter(router, large, corners, scales, _precision(data), small))
    axes = {
        index: covariance_axis(sums, data.n_columns)
        for index, sums in zip(large, products.rounded(), strict=True)
    }
    if small:
        table = np.concatenate(gathered)
        for index in small:
            axes[index] = _axis_of_rows(table[table[:, 0] == index, 1:], nodes[index])
    return {index: _oriented(axis) for index, axis in axes.items()}


def _is_small(data: Data, node: Node) -> bool:
    return data.n_columns > _WIDE and 2 * node.count <= data.n_columns


def _scale(node: Node) -> float:
    """The power of two that stretches the node's own box to at most 2^20 steps."""
    return math.ldexp(1.0, min(PRODUCT_BITS - math.frexp((node.hi - node.lo).max())[1], 1000))


def _precision(data: Data) -> FixedPoint:
    finest, top = data.weight_bits if data.weighted else (0, 0)
    one = FixedPoint.spanning(np.array([finest]), np.array([top + 2 * PRODUCT_BITS]))
    return FixedPoint(np.full((data.n_columns + 1) * (data.n_columns + 2) // 2, one.low[0]), one.n_limbs)


def _axis_of_rows(table: Array, node: Node) -> Array:
    """`table` has each row with its weight."""
    table = table[sorted(range(len(table)), key=lambda row: table[row].astype(">f8").tobytes())]
    weights = table[:, -1:] / table[:, -1].max()
    return rows_axis((table[:, :-1] - node.mean) * _scale(node) * np.sqrt(weights))


def _oriented(axis: Array) -> Array:
    """Of unit length, with its largest component positive; of tied components, the first."""
    normalize(axis[None])
    sizes = np.abs(axis)
    leading = axis[np.argmax(sizes >= sizes.max() - _NOISE)]
    return np.where(sizes > 1e-14, axis if leading > 0 else -axis, 0.0)
