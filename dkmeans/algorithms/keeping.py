"""Lloyd's iterations from a model's centres, which keep the clusters' numbers and most rows' labels."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.arrays import Array, frozen
from dkmeans.csr import Matrix
from dkmeans.model.labeller import Labeller
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.past import Past
from dkmeans.passes.sampling.by_hash import DistinctRows


def lloyd_keeping_labels(data: Data, start: Array, max_iter: int, tol: float) -> Solution:
    """Iterate from a model's centres, whose clusters may stay empty.

    Lloyd's last iterations gain next to nothing, while borders go on creeping. So unless `tol` is 0, they
    also end at a small gain once many labels have changed. A sample of the rows tells how many.
    """

    @cache
    def watched() -> tuple[Matrix, Array]:
        x = frozen(data.reduce(DistinctRows(data.n_columns, thresholds.WATCHED_ROWS)).ranked().rows)
        return x, Labeller(start).of(x)

    def is_enough(centers: Array, gain: float) -> bool:
        if not tol or gain > thresholds.SMALL_GAIN:
            return False
        x, labels = watched()
        return int((Labeller(centers).of(x) != labels).sum()) > thresholds.MOST_RELABELLED * len(x)

    (found,) = lloyd(data, [start], max_iter, tol, Past(start, np.zeros(len(start))), is_enough)
    history = found.history
    return replace(found, converged=found.converged and history[-2] - history[-1] <= tol * history[-1])
