"""The passes behind figures. They need no matplotlib, so nor do workers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.csr import Csr, Matrix
from dkmeans.engine.memory.run_cache import Run
from dkmeans.model.labeller import Labeller
from dkmeans.summaries.by_run import ByRun

_WEIGHT_STEPS = 1 << 14  # weights are rounded up to whole steps, so that their sums are exact


@dataclass(frozen=True)
class Plane:
    """The plane that a figure projects rows on, in scaled units. For one column it is a line."""

    origin: Array
    axes: Array  # (columns, 1 or 2)
    lo: Array  # the corners of the part that is shown
    hi: Array

    def project(self, x: Matrix) -> Array:
        """Return the rows' places in the plane."""
        if isinstance(x, Csr):
            sums = [np.bincount(x.rows(), x.values * axis[x.columns], len(x)) for axis in self.axes.T]
            return np.column_stack(sums) - self.origin @ self.axes
        return (x - self.origin) @ self.axes

    def holds(self, places: Array) -> Array:
        """Return a mask of the places that lie in the part that is shown."""
        return np.asarray(((places >= self.lo) & (places < self.hi)).all(axis=1))


@dataclass(frozen=True)
class Pixels:
    """A pass that sums the colours of the rows in each pixel, and counts the rows outside the picture.

    A pixel gets the weighted sums of its rows' red, green and blue, and of 1.
    """

    plane: Plane
    shape: tuple[int, ...]
    labeller: Labeller
    colors: Array  # (clusters, 3)
    heaviest: float
    name = "pictures"

    def scan(self, run: Run) -> tuple[Array, int]:
        plane, n_pixels, n_outside = self.plane, int(np.prod(self.shape)), 0
        sums = np.zeros((4, n_pixels), np.int64)
        for block in run.blocks():
            places = plane.project(block.x)
            inside = plane.holds(places)
            n_outside += len(inside) - int(inside.sum())
            steps = ((places[inside] - plane.lo) / (plane.hi - plane.lo) * self.shape).astype(np.intp)
            pixels = np.ravel_multi_index(tuple(steps.T), self.shape, mode="clip")
            weights = np.ones(len(pixels))
            if len(block.w):
                weights = np.ceil(block.w[inside] / self.heaviest * _WEIGHT_STEPS)
            for total, channel in zip(
                sums, [*self.colors[self.labeller.of(block.x)[inside]].T, 1], strict=True
            ):
                total += np.bincount(pixels, weights * channel, n_pixels).astype(np.int64)
        return sums.T.reshape(*self.shape, 4), n_outside


@dataclass(frozen=True)
class Thinned:
    """A pass that returns the labels of evenly spaced points of the grid's first slice, in C order."""

    labeller: Labeller
    shape: tuple[int, int]
    steps: tuple[int, int]
    name = "pictures"

    def scan(self, run: Run) -> ByRun[Array]:
        assert run.first_row is not None  # a grid's rows need no counting
        n_points, found = math.prod(self.shape), []
        for block in run.blocks() if run.first_row < n_points else ():
            if (first := run.first_row + block.start) < n_points:
                down, across = np.divmod(np.arange(first, first + block.n_raw), self.shape[1])
                wanted = (down < self.shape[0]) & (down % self.steps[0] == 0) & (across % self.steps[1] == 0)
                if wanted.any():
                    found.append(self.labeller.labels(block)[wanted])
        return ByRun({run.index: found})
