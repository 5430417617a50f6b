"""The float32 filter in front of the definition of the nearest centre, and the bounds that rows keep."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array, frozen
from dkmeans.kernels import hamerly, yinyang
from dkmeans.kernels.door import require
from dkmeans.kernels.jit import kernel
from dkmeans.kernels.simd import aligned
from dkmeans.kernels.yinyang import MAX_GROUPS, PANEL

_NONE = np.empty(0, np.float32)
_MOST_COLUMNS = 2**18  # as far as the proof in docs/rounding-bound.md reaches


def n_lower_bounds(n_centers: int, n_columns: int) -> int:
    """How many group bounds a row keeps. None at all where one bound per row is faster."""
    if n_columns < 16 or n_centers <= 2 * PANEL or n_centers * n_columns < 4096:
        return 0
    return -(-min(-(-n_centers // PANEL), MAX_GROUPS, n_columns // 2) // 8) * 8


def bounds_bytes(n_centers: int, n_columns: int) -> int:
    """The size of one row's `Bounds`."""
    return 8 + 4 * n_lower_bounds(n_centers, n_columns)


@dataclass(frozen=True)
class Frame:
    """The filter's coordinates, (x - shift) * scale, and its groups. Bounds hold within one frame.

    No choice made here can change a label.
    """

    shift: Array
    scale: float
    center_of: Array  # by slot, -1 for padding; empty when centres are not grouped
    width: int  # slots in a group

    @staticmethod
    def around(centers: Array, reach: float = 0.0) -> Frame:
        """A frame for these centres, and for any later ones within a box that is `reach` wide."""
        k, d = centers.shape
        some = np.sort(centers[:: -(-k // 31)], axis=0)
        shift = (some[len(some) // 2] + some[(len(some) - 1) // 2]) / 2  # a median ignores an outlier
        reach = max(reach, float(np.abs(centers - shift).max()))
        short = np.clip(shift, -1e38, 1e38).astype(np.float32)
        if np.abs(shift - short).max() <= reach:  # then float32 rows are centred in float32
            shift = short.astype(np.float64)
        scale = 2.0 ** min(max(48 - math.frexp(reach)[1], -440), 1000)
        n_groups = n_lower_bounds(k, d)
        if not n_groups:
            return Frame(shift, scale, np.empty(0, np.int64), 0)
        width = -(-k // (n_groups * PANEL)) * PANEL
        order = np.concatenate(_group((centers - shift) * scale, np.arange(k), width))
        return Frame(shift, scale, np.concatenate([order, np.full(-k % width, -1)]), width)


def _group(points: Array, members: Array, width: int) -> list[Array]:
    """Halve the centres along a long axis, again and again, into groups of `width`."""
    if len(members) <= width:
        return [members]
    centered = points[members] - points[members].mean(axis=0)
    along = centered @ centered[np.argmax((centered * centered).sum(axis=1))]
    for _ in range(4):
        along = centered @ (along / (np.abs(along).max() or 1) @ centered)
    members = members[np.argsort(along)]
    half = -(-len(members) // width) // 2 * width
    return _group(points, members[:half], width) + _group(points, members[half:], width)


@dataclass(frozen=True)
class Bounds:
    """What rows remember between iterations."""

    labels: Array  # int32, -1 before the first
    first: Array  # float32: the gap to the second-nearest centre, or with groups the upper bound
    lower: Array  # float32 (rows, groups)

    @staticmethod
    def blank(n_rows: int, n_centers: int, n_columns: int) -> Bounds:
        lower = np.empty((n_rows, n_lower_bounds(n_centers, n_columns)), np.float32)
        return Bounds(np.full(n_rows, -1, np.int32), np.empty(n_rows, np.float32), lower)

    def take(self, rows: Array | slice) -> Bounds:
        return Bounds(self.labels[rows], self.first[rows], self.lower[rows])

    def gaps(self) -> Array:
        """At least how much farther than its own centre every other one is from each row."""
        if not self.lower.shape[1]:
            return self.first
        with np.errstate(invalid="ignore"):
            return np.fmax((self.lower.min(axis=1) - self.first) * hamerly.DOWN, np.float32(0))


@kernel
def _convert(centers: Array, shift: Array, scale: float, eps: float, size: int) -> tuple[Array, Array, bool]:
    """-2 c and (1 - eps) |c|^2 in the frame, padded to `size` centres that never win; and whether all fit."""
    doubled, norms = np.zeros((size, centers.shape[1]), np.float32), np.full(size, np.inf, np.float32)
    fits = True
    for k in range(len(centers)):
        norm = 0.0
        for j in range(centers.shape[1]):
            value = np.float32((centers[k, j] - shift[j]) * scale)
            doubled[k, j] = -2 * value
            norm += np.float64(value) * value
        norms[k] = norm * (1 - eps)
        if not norm < hamerly.LARGEST_NORM:
            fits = False
    return doubled, norms, fits


@kernel
def _drifts(centers: Array, before: Array, scale: float) -> tuple[Array, Array]:
    """Upper bounds on how far each centre moved, and on the gap that its rows lost by all the moves."""
    require(centers.shape == before.shape)
    drifts, losses = np.empty(len(centers), np.float32), np.empty(len(centers), np.float32)
    most = next_most = np.float32(0)
    for k in range(len(centers)):
        square = 0.0
        for j in range(centers.shape[1]):
            square += ((centers[k, j] - before[k, j]) * scale) ** 2
        drifts[k] = np.sqrt(square) * (1 + 2.0**-19) + 2.0**-100
        most, next_most = max(most, drifts[k]), max(next_most, min(most, drifts[k]))
    for k in range(len(centers)):
        losses[k] = drifts[k] + (next_most if drifts[k] == most else most)
    return drifts, losses


@dataclass(frozen=True)
class Drift:
    """How far the centres have moved since the bounds were made."""

    by_center: Array
    losses: Array
    by_group: Array


_NO_BOUNDS = Drift(_NONE, _NONE, _NONE)


class Search:
    """Finds rows' nearest centres, exactly as `distances.nearest_center` defines them."""

    def __init__(self, centers: Array, frame: Frame | None = None) -> None:
        self.centers = centers
        self.frame = frame = frame or Frame.around(centers)
        k, d = centers.shape
        eps = (d + 20) * 2.0**-23 * (1 + 2.0**-5)
        self._doubled, self._norms, fits = _convert(centers, frame.shift, frame.scale, eps, k // 4 * 4 + 4)
        underflow = 3 * math.sqrt(d) * (2.0**-60 + frame.scale * 2.0**-536)
        proven = fits and underflow < 1e38 and d <= _MOST_COLUMNS
        self._eps = np.float32(eps)
        self._floor = np.float32(underflow if proven else np.inf)  # infinity leaves all to the definition
        self._shift = np.append(frame.shift, frame.scale)
        short = np.clip(self._shift, -1e38, 1e38).astype(np.float32)
        self._short_shift = short if (short == self._shift).all() and frame.scale > 1e-37 else None
        if frame.width:
            panels = self._doubled[frame.center_of].reshape(-1, PANEL, d)
            self._panels = aligned(panels.size).reshape(-1, d, PANEL)
            self._panels[...] = panels.transpose(0, 2, 1)
            self._norms = self._norms[frame.center_of]
            self._slot_of = np.argsort(frame.center_of[:k])
        else:
            self._norms = self._norms[: -(-k // 4) * 4]

    def drift_from(self, before: Array) -> Drift:
        drifts, losses = _drifts(self.centers, before, self.frame.scale)
        if not self.frame.width:
            return Drift(drifts, losses, _NONE)
        worst = (
            np.append(drifts, np.float32(0))[self.frame.center_of].reshape(-1, self.frame.width).max(axis=1)
        )
        by_group = np.zeros(n_lower_bounds(*self.centers.shape), np.float32)
        by_group[: len(worst)] = worst
        return Drift(drifts, losses, by_group)

    def update(self, x: Array, bounds: Bounds, drift: Drift | None) -> tuple[Array, int]:
        """Bring `bounds` up to date; without `drift` they are made anew.

        Returns (row, old label) for each row whose label changed, and the number of distances evaluated.
        """
        n, (k, d) = len(x), self.centers.shape
        shapes = x.shape, bounds.labels.shape, bounds.first.shape, bounds.lower.shape
        if shapes != ((n, d), (n,), (n,), (n, n_lower_bounds(k, d))) or (drift and len(drift.losses) != k):
            raise IndexError("these bounds were made for other rows or centres")
        drift, shift, frame = drift or _NO_BOUNDS, self._shift, self.frame
        if x.dtype == np.float32:
            if self._short_shift is None:
                x = frozen(x.astype(np.float64))
            else:
                shift = self._short_shift
        moves = np.empty((len(x) + 1, 2), np.int32)
        common, error = (x, self.centers, shift, self._doubled), (self._eps, self._floor)
        if frame.width:
            layout = self._panels, self._norms, frame.center_of, self._slot_of, frame.width
            state = drift.by_center, drift.by_group, bounds.labels, bounds.first, bounds.lower
            n_moves, n_distances = yinyang.assign(*(common + layout + error + state), moves)
        else:
            gaps = drift.losses, bounds.labels, bounds.first
            n_moves, n_distances = hamerly.assign(*common, self._norms, *error, *gaps, moves)
        return moves[:n_moves], n_distances

    def labels(self, x: Array) -> Array:
        bounds = Bounds.blank(len(x), *self.centers.shape)
        self.update(x, bounds, None)
        return bounds.labels
