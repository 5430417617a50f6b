"""Lloyd's iterations, with the paper's stopping rule and a rule for empty clusters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.clusters import Clusters
from dkmeans.passes.lloyd.distances import Farthest
from dkmeans.passes.lloyd.past import Past
from dkmeans.passes.lloyd.spread import ErrorBins

# A further rule for stopping, by the next centres and the share of the SSE that an iteration has gained.
Enough = Callable[[Array, float], bool]


@dataclass
class Iterations:
    """Where the iterations from one start stand."""

    centers: Array
    history: list[float] = field(default_factory=list)  # the SSE of each
    converged: bool = False
    few_rows: bool = False  # there are fewer distinct rows than starting centres
    solution: Solution | None = None
    prices: Array | None = None  # of mini-batches that aimed at balanced clusters


def lloyd(
    data: Data,
    starts: Sequence[Array],
    max_iter: int,
    tol: float,
    past: Past | None = None,
    is_enough: Enough | None = None,
) -> list[Solution]:
    """Run Lloyd's iterations from each start. The starts share their passes, and do not affect each other.

    With a `past`, the one start is its centres. The history then includes its error.
    """
    assign = Assigner(data, plain_means=past is not None)
    initial = [Iterations(start if past else data.as_centers(start)) for start in starts]
    with data.phase("lloyd"), data.resumed("Iterations", initial) as fits:
        while centers := {at: fit.centers for at, fit in enumerate(fits) if fit.solution is None}:
            history = fits[max(centers)].history
            data.announce(max(1, min(len(history) + 1, max_iter)), history[-1] if history else None)
            for at, clusters in assign(centers).items():
                _iterate(data, fits[at], clusters, max_iter, tol, past, is_enough)
    return [fit.solution for fit in fits if fit.solution is not None]


def _iterate(
    data: Data,
    fit: Iterations,
    clusters: Clusters,
    max_iter: int,
    tol: float,
    past: Past | None,
    is_enough: Enough | None,
) -> None:
    """Finish an iteration whose rows are assigned: move the centres, refill, and test for the end."""
    centers, history, sse = fit.centers, fit.history, clusters.sse
    if not fit.converged and len(history) < max_iter:
        if past is None:
            error, (moved, refilled) = sse, _refill(data, centers, clusters.means(), clusters.counts == 0)
        else:
            error, refilled = sse + past.error(centers), False
            moved = past.moved(centers, clusters.means(), clusters.weights(), data.cosine)
        # Stopping on a centre that was just put on an outlying row would waste it.
        if history and not refilled:
            ends = (gain := history[-1] - error) <= tol * error
            fit.converged = ends or bool(is_enough and error and is_enough(moved, gain / error))
        fit.centers, fit.few_rows = moved, fit.few_rows or len(moved) < len(centers)
        history.append(error)
    # Sizes and SSE must be those of the returned centres, so after the last move the rows are assigned again.
    if (fit.converged or len(history) == max_iter) and np.array_equal(fit.centers, centers):
        real = clusters.counts > 0 if past is None and (fit.few_rows or sse == 0) else slice(None)
        found = centers[real], clusters.counts[real], clusters.weights()[real]
        fit.solution = Solution(*found, sse, history[0] if history else sse, history, fit.converged)


def settle(data: Data, ends: Sequence[Iterations]) -> list[Solution]:
    """Find the exact sizes and SSE for centres that came about otherwise.

    Only the centres of empty clusters move. The solutions also have their `errors`.
    """
    assign, initial = Assigner(data), [replace(end, centers=data.as_centers(end.centers)) for end in ends]
    with data.resumed("Iterations", initial) as fits:
        while centers := {at: fit.centers for at, fit in enumerate(fits) if fit.solution is None}:
            for at, clusters in assign(centers, bins=ErrorBins.of(data)).items():
                fit, sse, counts = fits[at], clusters.sse, clusters.counts
                if counts.all():
                    sses = sse, [*fit.history, sse][0], fit.history
                    found = Solution(fit.centers, counts, clusters.weights(), *sses, fit.converged)
                    fit.solution = replace(found, errors=assign.errors[at])
                else:
                    fit.centers, _ = _refill(data, fit.centers, fit.centers.copy(), counts == 0)
    return [fit.solution for fit in fits if fit.solution is not None]


def _refill(data: Data, centers: Array, moved: Array, is_empty: Array) -> tuple[Array, bool]:
    """Move empty centres, in order, to the distinct rows farthest from their own centres.

    If there are too few such rows, there are fewer distinct rows than centres, and the rest are dropped.
    """
    if not len(empty := np.flatnonzero(is_empty)):
        return moved, False
    found = data.reduce(
        Farthest(centers, len(empty), thresholds.SAME_DIRECTION if data.cosine else 0.0)
    ).rows()
    moved[empty[: len(found)]] = found
    return np.delete(moved, empty[len(found) :], axis=0), len(found) > 0
