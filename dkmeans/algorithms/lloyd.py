"""Lloyd's iterations, with the paper's stopping rule and the rule for empty clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.checkpoint import resumable
from dkmeans.kernels import finish
from dkmeans.kernels.nearest import Frame
from dkmeans.kernels.rows import normalize
from dkmeans.passes.assignment import Assign, Step
from dkmeans.passes.bounds import Tally
from dkmeans.passes.farthest import Farthest, Seeds
from dkmeans.passes.survey import Data

_SAME_DIRECTION = 2.0**-80  # unit rows as close as this, squared, differ by rounding alone


@resumable
@dataclass(frozen=True)
class Solution:
    """Sizes and SSE are those of the rows' assignment to these very centres."""

    centers: Array
    counts: Array
    weights: Array
    inertia: float
    initial_inertia: float
    history: list[float]  # the SSE of each iteration
    converged: bool


@resumable
@dataclass
class Descent:
    """One start, on its way to a solution."""

    centers: Array
    history: list[float] = field(default_factory=list)
    converged: bool = False
    few_rows: bool = False  # there are fewer distinct rows than starting centres
    solution: Solution | None = None


@resumable
@dataclass
class Descents:
    each: list[Descent]


def lloyd(data: Data, start: Array, max_iter: int, tol: float) -> Solution:
    return lloyd_together(data, [start], max_iter, tol)[0]


def lloyd_together(data: Data, starts: Sequence[Array], max_iter: int, tol: float) -> list[Solution]:
    """Iterate from several starts, which share their passes and do not affect each other."""
    rows = data.rows
    initial = Descents([Descent(as_centers(data, start)) for start in starts])
    with rows.phase("lloyd"), rows.checkpoint.working(initial) as state:
        tracks = [_Track(data, descent) for descent in state.each]
        while active := [track for track in tracks if track.descent.solution is None]:
            history = active[-1].descent.history
            rows.announce(max(1, min(len(history) + 1, max_iter)), history[-1] if history else None)
            steps = dict(track.step() for track in active)
            for track, tally in zip(active, rows.reduce(Assign(steps, data.layout.sums)), strict=True):
                rows.n_distances += tally.n_distances
                track.margin = tally.margin
                _advance(data, track.descent, tally, max_iter, tol)
    return [descent.solution for descent in state.each if descent.solution is not None]


def as_centers(data: Data, points: Array) -> Array:
    """With the cosine metric they have unit length, and a zero points along the first column."""
    centers = points + 0.0
    if data.rows.preparation.cosine:
        centers[normalize(centers), 0] = 1.0
    return centers


def _advance(data: Data, descent: Descent, tally: Tally, max_iter: int, tol: float) -> None:
    """Take in the assignment of the rows to the descent's centres."""
    centers, history = descent.centers, descent.history
    sse = finish.inertia(tally.sums.carried(), tally.sums.low, centers, data.squares)
    if not descent.converged and len(history) < max_iter:
        moved = _means(data, centers, tally)
        refilled = False
        if not tally.counts.all():
            moved, refilled = _refill(data, centers, moved, np.flatnonzero(tally.counts == 0))
        # Stopping on a centre that was just put on an outlying row would waste it.
        descent.converged = bool(history) and history[-1] - sse <= tol * sse and not refilled
        descent.few_rows |= len(moved) < len(centers)
        descent.centers = moved
        history.append(sse)
        if not (descent.converged or len(history) == max_iter) or not np.array_equal(moved, centers):
            return
    real = tally.counts > 0 if descent.few_rows or sse == 0 else slice(None)
    found = centers[real], tally.counts[real], tally.sums.rounded()[real, -1].copy()
    descent.solution = Solution(*found, sse, history[0] if history else sse, history, descent.converged)


def _means(data: Data, centers: Array, tally: Tally) -> Array:
    means = centers.copy()
    finish.means(tally.sums.carried(), tally.sums.low, means)
    if data.rows.preparation.cosine:
        stay = normalize(means) | (tally.counts == 0)
        means[stay] = centers[stay]
    return means


def _refill(data: Data, centers: Array, moved: Array, empty: Array) -> tuple[Array, bool]:
    """Empty centres, in order, move to the distinct rows farthest from their own centres.

    If there are too few such rows, there are fewer distinct rows than centres, and the rest are dropped.
    """
    least = _SAME_DIRECTION if data.rows.preparation.cosine else 0.0
    found = data.rows.reduce(Farthest(Seeds(centers, data.rows.token()), len(empty), least)).rows()
    moved[empty[: len(found)]] = found
    return np.delete(moved, empty[len(found) :], axis=0), len(found) > 0


class _Track:
    """The name and frame under which runs remember a descent. Neither can change a result."""

    def __init__(self, data: Data, descent: Descent) -> None:
        self.descent, self.margin = descent, np.inf
        self._data, self._size = data, 0

    def step(self) -> tuple[int, Step]:
        centers = self.descent.centers
        if len(centers) != self._size:
            self._size, self._token = len(centers), self._data.rows.token()
            self._frame = Frame.around(centers, self._data.reach)
        return self._token, Step(centers, self._frame, self.margin)
