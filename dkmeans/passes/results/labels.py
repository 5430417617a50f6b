"""Passes that return every row's label or distances, or count the labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.model.labeller import Labeller
from dkmeans.passes.lloyd.assignment import labelled
from dkmeans.summaries.by_run import ByRun


@dataclass(frozen=True)
class AllLabels:
    """A pass that returns every row's label. Its summary grows with the rows, so they must be in memory."""

    labeller: Labeller
    name = "labels"

    def scan(self, run: Run) -> ByRun[Array]:
        if self.labeller.cuts is not None:
            return ByRun({run.index: [self.labeller.labels(block) for block in run.blocks()]})
        return ByRun({run.index: [self.labeller.labels(*one) for one in labelled(run, self.labeller.search)]})


@dataclass(frozen=True)
class AllDistances:
    """A pass that returns every row's distance from every centre."""

    labeller: Labeller
    name = "distances"

    def scan(self, run: Run) -> ByRun[Array]:
        return ByRun({run.index: [self.labeller.all_distances(block) for block in run.blocks()]})


@dataclass(frozen=True)
class FillNearest:
    """A pass that writes every row's best centres and its distances from them to the caller's arrays.

    It is for rows in the caller's memory, which its own threads scan. Its summary is their number.
    """

    labeller: Labeller
    labels: Array  # (rows, n)
    distances: Array
    name = "labels"

    def scan(self, run: Run) -> int:
        assert run.first_row is not None
        n_rows = 0
        for block in run.blocks():
            rows = slice(first := run.first_row + block.start, first + block.n_raw)
            self.labels[rows], self.distances[rows] = self.labeller.nearest(block, self.labels.shape[1])
            n_rows += block.n_raw
        return n_rows


@dataclass(frozen=True)
class CountIdle:
    """A pass that counts each cluster's rows of weight zero, which move no centre but belong to one."""

    labeller: Labeller
    name = "labels"

    def scan(self, run: Run) -> Array:
        counts = np.zeros(len(self.labeller.centers), np.int64)
        for block in run.blocks():
            if block.idle is not None:
                counts += np.bincount(self.labeller.of(block.idle), minlength=len(counts))
        return counts
