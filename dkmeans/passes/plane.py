"""Chooses the plane on which rows are shown, and sums the rows into its cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.display.colors import rgb
from dkmeans.engine.runs import Run
from dkmeans.kernels.hashing import hash_rows
from dkmeans.passes.labels import Labeller
from dkmeans.passes.survey import Data
from dkmeans.summaries.shortlist import Shortlist

_SAMPLE_ROWS, _SAMPLE_VALUES = 3000, 1 << 18
_WEIGHT_STEPS = 1 << 14  # weights are rounded up to whole steps, so that their sums are exact


@dataclass(frozen=True)
class Plane:
    """In scaled units. For one column it is a line."""

    origin: Array
    axes: Array  # (columns, 1 or 2)
    lo: Array  # the corners of the part that is shown
    hi: Array

    def project(self, x: Array) -> Array:
        return (x - self.origin) @ self.axes

    def holds(self, places: Array) -> Array:
        return np.asarray(((places >= self.lo) & (places < self.hi)).all(axis=1))


@dataclass(frozen=True)
class Sample:
    """The distinct rows with the greatest hashes, which are the same in any row order."""

    n_columns: int
    name = "pictures"

    @property
    def size(self) -> int:
        return max(16, min(_SAMPLE_ROWS, _SAMPLE_VALUES // self.n_columns))

    def scan(self, run: Run) -> Shortlist:
        shortlist = Shortlist(self.size, self.n_columns, distinct=True)
        for block in run.blocks():
            shortlist.offer(hash_rows(block.x).astype(float), block.x)
        return shortlist


@dataclass(frozen=True)
class Cells:
    """For each cell, the weighted sums of its rows' red, green and blue, and of 1. Then the rows outside."""

    plane: Plane
    shape: tuple[int, ...]
    labeller: Labeller
    heaviest: float
    name = "pictures"

    def scan(self, run: Run) -> tuple[Array, int]:
        plane, n_cells, n_outside = self.plane, int(np.prod(self.shape)), 0
        sums = np.zeros((4, n_cells), np.int64)
        for block in run.blocks():
            places = plane.project(block.x)
            inside = plane.holds(places)
            n_outside += len(inside) - int(inside.sum())
            steps = ((places[inside] - plane.lo) / (plane.hi - plane.lo) * self.shape).astype(np.intp)
            cells = np.ravel_multi_index(tuple(steps.T), self.shape, mode="clip")
            weights = np.ones(len(cells))
            if len(block.w):
                weights = np.ceil(block.w[inside] / self.heaviest * _WEIGHT_STEPS)
            for total, channel in zip(sums, [*rgb(self.labeller.of(block.x)[inside]).T, 1], strict=True):
                total += np.bincount(cells, weights * channel, n_cells).astype(np.int64)
        return sums.T.reshape(*self.shape, 4), n_outside


def choose_plane(data: Data, sample: Array, centers: Array, weights: Array) -> Plane:
    """One or two columns are shown as they are, and more on the plane along which the centres vary most."""
    origin = np.median(sample, axis=0)
    axes = np.eye(data.n_columns) if data.n_columns <= 2 else _principal(sample - origin, centers, weights)
    places = (sample - origin) @ axes
    # The frame holds the sample and the centres, but for any so far out that the rest would be a dot.
    low, high = np.quantile(places, [0.01, 0.99], axis=0, method="nearest")
    places = np.concatenate([places, (centers - origin) @ axes])
    near = np.abs(places - (low + high) / 2) <= np.where(high > low, 10 * (high - low), np.inf)
    lo, hi = np.where(near, places, np.inf).min(axis=0), np.where(near, places, -np.inf).max(axis=0)
    least = 1e-12 * np.abs(origin @ axes)  # matplotlib cannot tell closer limits apart
    margin = np.maximum(np.where(hi > lo, 0.06 * (hi - lo), 0.5), least)
    return Plane(origin, axes, lo - margin, hi + margin)


def _principal(sample: Array, centers: Array, weights: Array) -> Array:
    """The sample counts for little, so it settles only what the centres leave open, as two of them do."""
    shares = weights / weights.sum()
    between = np.sqrt(shares)[:, None] * (centers - shares @ centers)
    spread = np.concatenate([between, 1e-3 * sample / np.sqrt(len(sample))])
    axes = np.linalg.svd(spread / (np.abs(spread).max() or 1), full_matrices=False)[2][:2]
    return (axes * np.sign(axes[[0, 1], np.abs(axes).argmax(axis=1)])[:, None]).T
