"""The one search for nearest centres: a filter in front of the definition, and the bounds that rows keep."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.csr import Csr, Matrix
from dkmeans.kernels.checks import require
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.parallel.team import board_for
from dkmeans.kernels.search import hamerly, narrow_ranks, pieces, ranks, yinyang
from dkmeans.kernels.search.codes import make_panels
from dkmeans.kernels.search.distances import all_distances, by_column, own_distances
from dkmeans.kernels.search.dots import MOST_CODED_COLUMNS, PANEL
from dkmeans.kernels.search.group_bounds import GROUP_STEP, unpack_all
from dkmeans.kernels.simd import LANES
from dkmeans.kernels.sparse import nearest as sparse_nearest
from dkmeans.kernels.stack import Stack

_NO_DRIFTS = np.empty(0, np.float32)
ROUGHNESS = 2.0**-16  # of the squared distance itself; see docs/internals/rounding-bound.md
_TASK_VALUES = 1 << 14  # of the centres, whose drifts one task finds
_PIECE_WORK = 1 << 21  # multiply-adds, if no bound held; a smaller piece is not worth a task
_FEWEST_ROWS = 256  # in a piece, which share the loading of the centres
_MOST_KEYS = 2048  # centres; with more, their numbers leave a key of `narrow_ranks` few digits
_MOST_COLUMNS = 2**18  # as far as the proof in docs/internals/rounding-bound.md reaches


def is_grouped(n_centers: int, n_columns: int) -> bool:
    """Return whether this shape is searched by `yinyang`. For the others, one bound per row is faster."""
    return n_columns >= 16 and n_centers > 32 and n_centers * n_columns >= 512 * max(8, LANES)


def codes_pay(n_centers: int, n_columns: int) -> bool:
    """Return whether the filter is faster on codes than on float32.

    They must save more than it costs to make them, and to measure the centres that they leave.
    """
    return n_centers > 32 and 32 <= n_columns <= MOST_CODED_COLUMNS and n_centers * n_columns >= 1 << 14


def n_lower_bounds(n_centers: int, n_columns: int, most: int = _MOST_COLUMNS) -> int:
    """Return how many group bounds a row keeps. They take at most a quarter of the room of its values."""
    if not is_grouped(n_centers, n_columns):
        return 0
    width = _width(n_centers, min(most, n_columns // 2 // GROUP_STEP * GROUP_STEP))
    return -(-n_centers // (width * GROUP_STEP)) * GROUP_STEP


def bounds_bytes(n_lower: int) -> int:
    """Return the size of one row's `Bounds`."""
    return 8 + 2 * n_lower


def _width(n_centers: int, n_groups: int) -> int:
    """Return the number of slots in a group."""
    return -(-n_centers // (n_groups * PANEL)) * PANEL


@dataclass(frozen=True)
class Frame:
    """The filter's coordinates, (x - shift) * scale, and its order of centres. Bounds hold within one frame.

    No choice made here can change a label.
    """

    shift: Array
    scale: float
    order: Array

    @staticmethod
    def around(centers: Array, reach: float = 0.0) -> Frame:
        """Return a frame for these centres, and for any later ones within a box that is `reach` wide."""
        some = np.sort(centers[:: -(-len(centers) // 31)], axis=0)
        shift = (some[len(some) // 2] + some[(len(some) - 1) // 2]) / 2  # a median ignores an outlier
        reach = max(reach, (centers.max(axis=0) - shift).max(), (shift - centers.min(axis=0)).max())
        short = np.clip(shift, -1e38, 1e38).astype(np.float32)
        if np.abs(shift - short).max() <= reach:  # then float32 rows are centred in float32
            shift = short.astype(np.float64)
        scale = 2.0 ** min(max(48 - math.frexp(reach)[1], -440), 1000)
        return Frame(shift, scale, np.arange(len(centers)))

    @cached_property
    def long_shift(self) -> Array:
        """The shift as the kernels take it: with the scale at its end."""
        return np.append(self.shift, self.scale)

    @cached_property
    def short_shift(self) -> Array | None:
        """`long_shift` in float32, or None if that is not exact."""
        short = np.clip(self.long_shift, -1e38, 1e38).astype(np.float32)
        return short if (short == self.long_shift).all() and self.scale > 1e-37 else None

    def grouped(self, centers: Array) -> Frame:
        """Return this frame with nearby centres in the same group, which makes its bound last longer."""
        if not (n_groups := n_lower_bounds(*centers.shape)):
            return self
        points = np.empty(centers.shape, np.float32)
        np.multiply(centers - self.shift, self.scale * 2.0**-48, out=points, casting="same_kind")
        order = _group(points, self.order, _width(len(centers), n_groups))
        return Frame(self.shift, self.scale, np.concatenate(order))


def _group(points: Array, members: Array, width: int) -> list[Array]:
    """Halve the centres along a long axis, again and again, into groups of `width`."""
    if len(members) <= width:
        return [members]
    centered = points[members]
    centered -= centered.mean(axis=0)
    along = centered @ centered[np.argmax(np.einsum("ij,ij->i", centered, centered))]
    for _ in range(4):
        along = centered @ (along / (np.abs(along).max() or 1) @ centered)
    del centered
    members = members[np.argsort(along)]
    half = -(-len(members) // width) // 2 * width
    return _group(points, members[:half], width) + _group(points, members[half:], width)


@parallel
def _find_drifts(
    task: int,
    size: int,
    centers: Array,
    offsets: Array,
    before: Array,
    earlier: Array,
    scale: float,
    drifts: Array,
) -> None:
    require(centers.shape == before.shape and len(offsets) == len(earlier) == len(centers) == len(drifts))
    for k in range(task * size, min(task * size + size, len(centers))):
        moved, square = offsets[k] != earlier[k], 0.0
        if moved:  # the difference of the roots, in a form that does not cancel
            square = ((offsets[k] - earlier[k]) / (np.sqrt(offsets[k]) + np.sqrt(earlier[k])) * scale) ** 2
        for j in range(centers.shape[1]):
            moved |= centers[k, j] != before[k, j]
        if moved:
            for j in range(centers.shape[1]):
                square += ((centers[k, j] - before[k, j]) * scale) ** 2
            drifts[k] = np.sqrt(square) * (1 + 2.0**-19) + 2.0**-100


@dataclass(frozen=True)
class Bounds:
    """What rows remember between iterations: their labels, and bounds on their distances."""

    n_centers: int
    labels: Array  # int32, -1 before the first
    first: Array  # float32: the gap to the second-nearest centre, or with groups the upper bound
    lower: Array  # (rows, groups), as `group_bounds` packs them

    @staticmethod
    def blank(n_rows: int, n_centers: int, n_lower: int) -> Bounds:
        """Return the bounds of rows that have no label yet."""
        lower = np.empty((n_rows, n_lower), np.uint16)
        return Bounds(n_centers, np.full(n_rows, -1, np.int32), np.empty(n_rows, np.float32), lower)

    def take(self, rows: Array | slice) -> Bounds:
        return Bounds(self.n_centers, self.labels[rows], self.first[rows], self.lower[rows])

    def gaps(self) -> Array:
        """Return, for each row, at least how much farther than its own centre every other one is."""
        if not self.lower.shape[1]:
            return self.first
        with np.errstate(invalid="ignore"):
            return np.fmax((unpack_all(self.lower.min(axis=1)) - self.first) * hamerly.DOWN, np.float32(0))


class Search:
    """A search for rows' nearest centres, exactly as `distances.nearest_center` defines them.

    Threads may share one. Its tables suit this CPU, so they are made on first use and never pickled.
    """

    def __init__(self, centers: Array, frame: Frame | None = None, offsets: Array | None = None) -> None:
        """Prepare to search these centres.

        `offsets` are at least 0, and are added to the squared distances.
        """
        self.centers = frozen(np.ascontiguousarray(centers))
        self._frame = frame
        self.offsets = frozen(np.zeros(len(centers)) if offsets is None else offsets)
        self._lock = threading.Lock()
        self._tables: dict[bool | str | None, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Array, Frame | None, Array]]:
        return Search, (self.centers, self._frame, self.offsets)

    @cached_property
    def frame(self) -> Frame:
        return self._frame or Frame.around(self.centers)

    @property
    def has_tables(self) -> bool:
        """Whether kernels have searched these centres."""
        return bool(self._tables)

    def drifts(self, before: Search) -> Array:
        """Return upper bounds on how far each centre has moved since `before`, in the frame's units.

        The root of its offset counts as one more column. Zero means that it has not moved at all.
        """
        (k, d), both = self.centers.shape, (self.centers, self.offsets, before.centers, before.offsets)
        drifts, size = np.zeros(k, np.float32), _TASK_VALUES // d + 1
        _find_drifts(board_for(k * d), -(-k // size), (size, *both, self.frame.scale, drifts))
        return drifts

    def is_like(self, other: Search) -> bool:
        """Return whether the other search has the same centres and offsets."""
        return np.array_equal(self.centers, other.centers) and np.array_equal(self.offsets, other.offsets)

    def labels(self, x: Matrix) -> Array:
        """Return each row's nearest centre."""
        if len(self.centers) == 1:
            return np.zeros(len(x), np.int32)
        n_lower = GROUP_STEP * (codes_pay(*self.centers.shape) and not isinstance(x, Csr))
        bounds = Bounds.blank(len(x), len(self.centers), n_lower)
        self.update(x, bounds, None)
        return bounds.labels

    def ranked(self, x: Matrix, n_wanted: int) -> Array:
        """Return each row's nearest centres as (n_wanted, rows), the nearest first."""
        return np.ascontiguousarray(self.nearest(x, n_wanted)[0].T)

    def nearest(self, x: Matrix, n_wanted: int) -> tuple[Array, Array]:
        """Return each row's nearest centres and its squared distances from them, both as (rows, n_wanted).

        The offsets count in the order. The distances are those of `all_distances`, without them.
        """
        if x.shape[1] != self.centers.shape[1] or not 0 < n_wanted <= len(self.centers):
            raise IndexError("these centres are too few, or for other rows")
        found = np.empty((len(x), n_wanted), np.int32), np.empty((len(x), n_wanted))
        if isinstance(x, Csr):
            sparse_nearest.rank(x.arrays, self.sparse_table, self.offsets, *found)
            return found
        stack, shift = self._with_shift(Stack([x]))
        board, parts, like = self._cut(stack)
        k, d = self.centers.shape
        if codes_pay(k, d) or (is_grouped(k, d) and k > _MOST_KEYS):
            for table in self._tables_for(parts):
                ranks.rank(board, len(parts), (parts, like, shift, table, *found))
        else:
            known = like, self.centers, self.offsets, shift, *self._table(None)
            narrow_ranks.rank(board, len(parts), (parts, *known, *found))
        return found

    def own_distances(self, x: Matrix, labels: Array, exact: bool = True) -> Array:
        """Return each row's squared distance from the centre that its label names, without the offset.

        Unless `exact`, those of sparse rows may be off by ROUGHNESS.
        """
        if isinstance(x, Csr):
            return sparse_nearest.own_distances(x.arrays, self.sparse_table, frozen(labels), exact)
        return own_distances(x, self.centers, labels)

    def all_distances(self, x: Matrix) -> Array:
        """Return the squared distances as (rows, centres).

        They are what `own_distances` gives if they need not be exact.
        """
        if isinstance(x, Csr):
            return sparse_nearest.all_distances(x.arrays, self.sparse_table)
        return all_distances(x, self._columns, len(self.centers))

    def other_distances(self, x: Matrix, labels: Array, exact: bool = True) -> Array:
        """Return each row's least squared distance plus offset, over the centres other than its own."""
        if len(self.centers) == 1:
            return np.full(len(x), np.inf)
        first, second = self.ranked(x, 2)
        others = np.where(first == labels, second, first)
        return self.own_distances(x, others, exact) + self.offsets[others]

    def update(self, x: Matrix | Stack, bounds: Bounds, drifts: Array | None) -> tuple[Array, int]:
        """Bring `bounds` up to date; without `drifts` they are made anew.

        Returns (row, old label, new label) for each change of label, and the number of distances evaluated.
        """
        drifts = _NO_DRIFTS if drifts is None else drifts
        self._check(x, bounds, drifts)
        if not isinstance(x, Csr):
            return self._update_dense(x if isinstance(x, Stack) else Stack([x]), bounds, drifts)
        moves, scale = np.empty((len(x) + 1, 2), np.int32), 1.0 if self._frame is None else self._frame.scale
        known = x.arrays, self.sparse_table, self.offsets, scale, drifts
        n_moves, n_distances = sparse_nearest.assign(*known, bounds.labels, bounds.first, moves)
        return np.column_stack([moves[:n_moves], bounds.labels[moves[:n_moves, 0]]]), n_distances

    def _update_dense(self, x: Stack, bounds: Bounds, drifts: Array) -> tuple[Array, int]:
        x, shift = self._with_shift(x)
        board, parts, like = self._cut(x)
        moves = np.empty((len(x) + len(parts), 2), np.int32)
        if not bounds.lower.shape[1]:
            known = like, self.centers, self.offsets, shift, *self._table(None), drifts
            hamerly.assign(board, len(parts), (parts, *known, bounds.labels, bounds.first, moves))
            return pieces.collect(board, parts, moves, bounds.labels)
        width = _width(len(self.centers), bounds.lower.shape[1])
        rows = yinyang.Rows(like, shift, bounds.labels, bounds.first, bounds.lower, width)
        for table in self._tables_for(parts):
            yinyang.assign(board, len(parts), (parts, rows, table, drifts, moves))
        return pieces.collect(board, parts, moves, bounds.labels)

    def _with_shift(self, x: Stack) -> tuple[Stack, Array]:
        """Return the rows and the frame's shift in one type."""
        short = self.frame.short_shift if x.dtype == np.float32 else None
        return (x.as_type(np.float64), self.frame.long_shift) if short is None else (x, short)

    def _cut(self, x: Stack) -> tuple[Array, Array, Array]:
        """Return the board for a search of these rows, their pieces, and an empty array of their kind."""
        k, d = self.centers.shape
        board = board_for(len(x) * (k * (d + 4) / 32 + 2))
        parts = pieces.cut(board, x.table, max(_FEWEST_ROWS, _PIECE_WORK // (k * (d + 4) + 64)))
        return board, parts, frozen(np.empty((0, d), x.dtype))

    def _tables_for(self, parts: Array) -> Iterator[yinyang.Table]:
        """Yield the table for these pieces, and then that of float32 if codes have left any rows."""
        for coded in (codes_pay(*self.centers.shape), False):
            if (parts[:, pieces.NEXT] < parts[:, pieces.STOP]).any():
                yield self._table(coded)

    def _check(self, x: Matrix | Stack, bounds: Bounds, drifts: Array) -> None:
        (k, d), (n, n_lower) = self.centers.shape, bounds.lower.shape
        if (
            (x.shape, bounds.labels.shape, bounds.first.shape) != ((n, d), (n,), (n,))
            or (n_lower and (n_lower % GROUP_STEP or not is_grouped(k, d)))
            or len(drifts) not in (0, k)
            or not k == bounds.n_centers == (k if self._frame is None else len(self._frame.order))
        ):
            raise IndexError("these bounds were made for other rows or centres")

    def _table(self, coded: bool | None) -> Any:
        """Return `yinyang`'s table, with codes or without, or for None `hamerly`'s."""
        with self._lock:
            if coded not in self._tables:
                self._tables[coded] = self._doubled() if coded is None else self._panels(coded)
            return self._tables[coded]

    @property
    def sparse_table(self) -> sparse_nearest.Table:
        """The centres as the kernels for sparse rows take them."""
        with self._lock:
            if "sparse" not in self._tables:
                self._tables["sparse"] = sparse_nearest.make_table(self.centers)
            return self._tables["sparse"]

    @cached_property
    def _columns(self) -> Array:
        return by_column(self.centers)

    def _doubled(self) -> tuple[Any, ...]:
        eps = (self.centers.shape[1] + 20) * 2.0**-23 * (1 + 2.0**-5)
        doubled, norms, fits = hamerly.make_table(self.centers, self.offsets, self.frame.long_shift, eps)
        return doubled, norms, np.float32(eps), np.float32(self._floor(fits))

    def _panels(self, coded: bool) -> yinyang.Table:
        d, frame = self.centers.shape[1], self.frame
        eps = np.float32((d + 64) * 2.0**-23 * (1 + 2.0**-5))
        board = board_for(3 * self.centers.size)
        *arrays, fits = make_panels(
            board, self.centers, self.offsets, frame.order, frame.long_shift, eps, coded
        )
        slots, error = (frame.order, np.argsort(frame.order)), (eps, np.float32(self._floor(fits)))
        return yinyang.Table._make([self.centers, self.offsets, *slots, *arrays, coded, *error])

    def _floor(self, fits: bool) -> float:
        """Return what underflow can take from a distance. Infinity leaves all to the definition."""
        d = self.centers.shape[1]
        underflow = 3 * math.sqrt(d) * (2.0**-60 + self.frame.scale * 2.0**-536)
        return underflow if fits and underflow < 1e38 and d <= _MOST_COLUMNS else math.inf
