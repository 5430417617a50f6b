"""A wider search after splitting and merging: swaps of centres, and Hartigan's moves of single rows.

Swaps are tried on a sample, where they are cheap, and only a round's best is tried on all rows. The draws
come from fixed seeds and the rows' values, so they are the same in every fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.seeding import derive
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.passes.data import Data
from dkmeans.passes.refine.hartigan import draw_rows, move_border_rows


@dataclass
class Swapping:
    """Where the rounds of a thorough search stand, as a checkpoint saves it."""

    best: Solution
    n_rounds: int = 0


def search(data: Data, found: Solution, max_iter: int, tol: float) -> Solution:
    """Lower the SSE by rounds that swap centres and move single rows.

    The result is never worse than `found`.
    """
    if len(found.centers) == 1 or found.inertia == 0:
        return found
    with data.phase("refine"), data.resumed("Swapping", Swapping(found)) as state:
        while state.n_rounds <= thresholds.SWAP_ROUNDS:
            result = _round(data, state.best, state.n_rounds, max_iter)
            if result.inertia < state.best.inertia:
                state.best = result
            state.n_rounds += 1
            data.next_round()
        if state.best.inertia == found.inertia:
            return found
        (final,) = lloyd(data, [state.best.centers], max_iter, tol)
    return replace(final, initial_inertia=found.initial_inertia) if final.inertia < found.inertia else found


def _round(data: Data, best: Solution, number: int, max_iter: int) -> Solution:
    """Swap centres, iterate, move rows, and iterate again. Round 0 has only the last two steps."""
    centers = best.centers
    if number:
        swapped = data.once("swap", lambda: _swap(data, best, number))
        if swapped is None:
            return best
        centers = data.once(
            "settle", lambda: lloyd(data, [swapped], max_iter, thresholds.LOOSE_TOL)[0].centers
        )
    moved = data.once("move", lambda: move_border_rows(data, centers))
    return lloyd(data, [moved], max_iter, thresholds.LOOSE_TOL)[0]


def _swap(data: Data, start: Solution, seed: int) -> Array | None:
    """Return centres that suit a new sample better, or None if none are found.

    A swap puts one centre on a row, drawn in proportion to its error, and lets the sample's rows settle.
    """
    sample = draw_rows(data, start.centers, start.weights, start.inertia, seed)
    best = first = sample.settle(start.centers)
    k = len(start.centers)
    for trial in range(min(2 * k, thresholds.MOST_SWAPS)):
        share, center = divmod(derive(seed, trial), k)
        centers = best.centers.copy()
        centers[center] = sample.x[np.searchsorted(best.errors, share * k / 2**64 * best.sse)]
        rival = best.sse * (1 - thresholds.LEAST_SWAP_GAIN)
        if (result := sample.settle(centers, rival)).sse < rival:
            best = result
    return None if best is first else best.centers
