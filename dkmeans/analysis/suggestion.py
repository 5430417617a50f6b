"""Suggests a K from a sweep: the one with the greatest Calinski-Harabasz score.

A fit that stays in a poor optimum hides its K's merit. Merging two clusters of the next larger fit
then gives a lower SSE without reading any data, so each K is judged by the lower of the two. Balanced
clusters are judged as they are, since merged ones would not be balanced.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dkmeans.algorithms.refinement import widen
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import squared_distances

_MOST_MERGES = 3  # from one K of the sweep to the next
_WEAK_SILHOUETTE = 0.5  # by squared distance; about 0.3 by plain distance


def with_one_beyond(data: Data, solutions: Mapping[int, Solution]) -> dict[int, Solution]:
    """Add a rough fit past the largest K, so that this too has a larger one to merge from."""
    last = solutions[max(solutions)]
    if len(solutions) == 1 or last.inertia == 0 or last.offsets is not None:
        return dict(solutions)
    with data.phase("scores"):
        beyond = widen(data, last.centers, _MOST_MERGES, max_iter=3, n_bins=256)
    return {len(beyond.centers): beyond, **solutions}


def suggest(table: pd.DataFrame, solutions: Mapping[int, Solution], n_rows: float) -> tuple[int, str]:
    """Return the suggested K of a sweep's table, and the reason in words."""
    if (exact := table.index[table.sse == 0]).size:
        return int(exact[0]), "It is the smallest that gives every distinct row a cluster of its own."
    if (scored := table.dropna()).empty:
        return int(table.index[0]), "The scores need two clusters or more, so try larger values."
    lowest = pd.Series(_lowest_errors(solutions))[scored.index]
    freedom = (n_rows - scored.n_clusters) / (scored.n_clusters - 1)
    # The score is (total / SSE - 1) * freedom, and the total is the same for every K.
    improved = (scored.calinski_harabasz + freedom) * scored.sse / lowest - freedom
    k = int(improved.idxmax())
    return k, " ".join(_reasons(scored, k, 1 - lowest[k] / scored.sse[k]))


def _reasons(scored: pd.DataFrame, k: int, gain: float) -> list[str]:
    """Return the sentences that explain a suggestion. `gain` is the share of its SSE that merging saves."""
    reasons = ["Its Calinski-Harabasz score is the highest."]
    if scored.calinski_harabasz.idxmax() != k:
        reasons = [
            f"Its Calinski-Harabasz score is the highest once its SSE is lowered by {gain:.1%} by merging "
            "clusters of a larger fit. Its own fit is in a poor optimum, "
            "so fit it with refine=True (--refine)."
        ]
    others = {"The silhouette": scored.silhouette.idxmax(), "Davies-Bouldin": scored.davies_bouldin.idxmin()}
    reasons += [f"{name} {'agrees' if best == k else f'prefers {best}'}." for name, best in others.items()]
    if k == scored.index[-1] and len(scored) > 1:
        reasons.append("It is the largest K tried, so try larger ones too.")
    if scored.silhouette[k] < _WEAK_SILHOUETTE:
        reasons.append("The silhouette is low: the clusters overlap, and no K may be natural.")
    return reasons


def _lowest_errors(solutions: Mapping[int, Solution]) -> dict[int, float]:
    """Return for each K the lower of its own SSE and what merging clusters of a larger fit gives."""
    errors, larger = {}, None
    for k in sorted(solutions, reverse=True):
        best = solutions[k]
        if larger is not None and best.offsets is None and len(larger.centers) - k <= _MOST_MERGES:
            while len(larger.centers) > k:
                larger = _merged(larger)
            best = min(best, larger, key=lambda solution: solution.inertia)
        errors[k], larger = best.inertia, best
    return errors


def _merged(solution: Solution) -> Solution:
    """Join the two clusters whose union adds least to the SSE, by Ward's formula."""
    centers, weights = solution.centers.copy(), np.maximum(solution.weights, 1e-300)
    shares = weights / (weights[:, None] + weights)
    costs = weights[:, None] * shares * squared_distances(centers, centers)
    np.fill_diagonal(costs, np.inf)
    a, b = divmod(int(costs.argmin()), len(centers))
    centers[a] += shares[a, b] * (centers[b] - centers[a])
    weights[a] += weights[b]
    sse = solution.inertia + float(costs[a, b])
    return replace(solution, centers=np.delete(centers, b, 0), weights=np.delete(weights, b), inertia=sse)
