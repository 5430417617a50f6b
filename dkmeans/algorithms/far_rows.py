"""Repairs a mini-batch fit that has left far rows without centres of their own.

A row is in one batch of an epoch, and between its visits a cluster forgets the axis that pointed at it. So
no centre relocates to a lone row, however much of the SSE it holds.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.divisive import grow_tree
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.model.settings import DIVISIVE, SAMPLE_START, Settings
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.spread import ErrorBins
from dkmeans.passes.sampling.by_distance import DrawFarRows
from dkmeans.passes.survey import held


def serve_far_rows(data: Data, found: Solution, settings: Settings) -> Solution | None:
    """Return a solution that gives far rows centres, if `found` is absurd beside it, and else None."""
    from_tree = settings.starts_with(SAMPLE_START, *DIVISIVE)
    factor = thresholds.ABSURD_SSE if from_tree else thresholds.ABSURD_SSE_OF_PLAIN_START
    best = found
    for number in range(thresholds.FAR_ROUNDS):
        # Far rows that hold less of the SSE than this share cannot gain the factor.
        share = 1 - 1 / (thresholds.ABSURD_SSE if number else factor)
        if (
            better := data.once(f"round {number}", partial(_round, data, best, share, settings.n_bins))
        ) is None:
            break
        best = better
    if found.inertia <= factor * best.inertia:
        return None
    return replace(best, initial_inertia=found.initial_inertia, history=found.history, converged=False)


def _round(data: Data, found: Solution, share: float, n_bins: int) -> Solution | None:
    """Give some far rows centres, and iterate. None if they hold less than a share, or gain little."""
    if (k := len(found.centers)) == 1 or found.inertia == 0:
        return None
    mean_error = found.inertia / float(data.moments.weights()[0])
    far = mean_error * min(thresholds.FAR_ERROR, data.n_copies / k)
    errors = data.once("errors", partial(_errors, data, found)) if found.errors is None else found.errors
    if ErrorBins.of(data).beyond(errors, far) < share * found.inertia:
        return None
    with data.phase("refine"):
        if (start := data.once("start", partial(_regrouped, data, found, far / 2, n_bins))) is None:
            return None
        (better,) = lloyd(data, [start], thresholds.FAR_ITERATIONS, thresholds.TOL_AFTER_BATCHES)
    return better if len(better.centers) == k and better.inertia < found.inertia else None


def _errors(data: Data, found: Solution) -> Array:
    """Return the SSE in `ErrorBins`, where no earlier pass has summed it on its way."""
    with data.phase("survey"):
        (assign := Assigner(data))({0: found.centers}, bins=ErrorBins.of(data))
    return assign.errors[0]


def _regrouped(data: Data, found: Solution, least: float, n_bins: int) -> Array | None:
    """Add up to K far rows to the centres, and cluster those clusters into K again.

    The two SSEs add up to a bound on that of the result, so one that gains little is given up here.
    """
    k, bins = len(found.centers), ErrorBins.of(data)
    drawn = data.once("draw", lambda: data.reduce(DrawFarRows(found.centers, bins, k, least)).rows())
    means, weights, sse = data.once("grow", partial(_clusters, data, np.concatenate([found.centers, drawn])))
    with held(data, means, weights, k, data.cosine) as few:
        start = data.once("tree", lambda: grow_tree(few, k, "otsu-var-part", n_bins)).centers()
        (merged,) = lloyd(few, [start], thresholds.CANDIDATE_ITERATIONS, thresholds.CANDIDATE_TOL)
    return merged.centers if thresholds.FAR_GAIN * (sse + merged.inertia) < found.inertia else None


def _clusters(data: Data, centers: Array) -> tuple[Array, Array, float]:
    """Return the means and weights of the centres' clusters that have rows, and the SSE."""
    clusters = Assigner(data)({0: centers})[0]
    has_rows = clusters.counts > 0
    return clusters.means()[has_rows], clusters.weights()[has_rows], clusters.sse
