"""Repairs a balanced fit that has ended outside its limits.

That happens in two ways. Where groups lie far apart, prices must go further than the rows near borders can
tell. And where rows are heavy, the best prices divide one that neither of its clusters has room for.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.balance import Limits, merit
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.passes.balance.borders import weight_unit
from dkmeans.passes.balance.panel import Panel
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.distances import squared_distances
from dkmeans.passes.minibatch.steps import some_axes


def meet_limits(data: Data, found: Solution, share: float, may_move: bool) -> Solution | None:
    """Return a solution within the limits that `found` misses, or one much nearer to them, and else None.

    The centres stay, unless they `may_move` a little.
    """
    limits = Limits.of(data, k := len(found.centers), share)
    missed, row_weight = merit(data, share, found)[0], limits.mean * k / data.n_rows
    is_hopeless = limits.high - limits.low + 1 < thresholds.NARROWEST_LIMITS * row_weight
    if not missed or (is_hopeless and missed < thresholds.ABSURD_MISS):
        return None
    with data.phase("balance"):
        best = _Rounds(data, limits).nearest(found, may_move)
    left = merit(data, share, best)[0]
    if left and missed < max(thresholds.ABSURD_MISS, thresholds.NEARER * left):
        return None
    converged = found.converged and missed < thresholds.ABSURD_MISS
    return replace(best, initial_inertia=[*found.history, best.inertia][0], converged=converged)


class _Rounds:
    """Plans offsets on a panel and tries them on all rows, again and again."""

    def __init__(self, data: Data, limits: Limits) -> None:
        self._data, self._limits, self._unit, self._assign = data, limits, weight_unit(data), Assigner(data)

    def nearest(self, found: Solution, may_move: bool) -> Solution:
        """Return the solution that misses the limits least, of `found` and those that the rounds give."""
        data, limits, best, way, n_stalls = self._data, self._limits, found, "plan", 0
        full, n_known = data.thresholds.border_shape(k := len(found.centers), data.n_rows)
        least = limits.miss(found.weights / self._unit)
        size = full if least < thresholds.ABSURD_MISS else min(full, thresholds.FIRST_PANEL_ROWS * k)
        for number in range(thresholds.PANEL_ROUNDS):
            step = partial(self._round, best, way if size == full else "draft", size, n_known, number)
            tried, heaviest = data.once(f"round {number}", step)
            miss = limits.miss(tried.weights / self._unit)
            n_stalls = n_stalls + 1 if size == full and miss > thresholds.STALLED_MISS * least else 0
            if miss < least:
                best, least = tried, miss
            if not miss or n_stalls > thresholds.MOST_PANEL_STALLS or heaviest > limits.high:
                break
            # If less than a row is amiss, other prices would only divide another row.
            is_near = np.abs(limits.excess(best.weights / self._unit)).max() < heaviest
            shakes = may_move and is_near and size == full and n_stalls % 4 < 3
            way = "shake" if shakes else "nudge" if n_stalls % 3 == 1 else "plan"
            size = min(full, 4 * size)
        return best

    def _round(self, now: Solution, way: str, size: int, n_known: int, seed: int) -> tuple[Solution, float]:
        """Return another solution, and the weight of the panel's heaviest row with its copies.

        The ways are to "draft" offsets, to "nudge" them, to "plan", which does both, and to "shake" the
        centres before a nudge.
        """
        low, mean, high = self._limits
        if way == "shake":
            outside = np.flatnonzero(self._limits.excess(now.weights / self._unit))
            now = self._assigned(replace(now, centers=_shaken(self._data, now, outside, seed)))
        panel, room = Panel(self._data, now, size, n_known, seed), min(high - mean, mean - low)
        if panel.heaviest > high:  # no cluster can hold that row
            return now, panel.heaviest

        def tried(spare: float) -> Solution:
            offsets = now.offsets
            if way in ("draft", "plan"):
                offsets = panel.best_offsets(low + spare, high - spare, thresholds.MOST_QUESTIONS)
            assert offsets is not None
            if way != "draft":
                offsets = panel.nudged(
                    low, high, offsets, thresholds.NUDGE_SWEEPS, seed, thresholds.MOST_NUDGES
                )
            return self._assigned(replace(now, offsets=offsets))

        # The middle half of the limits leaves room for the rows that a plan divides or does not see. But
        # it may send rows to a distant group, where the whole limits would not.
        roomy = tried(room // 2)
        if way == "plan" and roomy.inertia > thresholds.COSTLY_ROOM * now.inertia:
            full = tried(min(room, mean / thresholds.SPARE_ONE_IN) // 2)
            return full if roomy.inertia > thresholds.COSTLY_ROOM * full.inertia else roomy, panel.heaviest
        return roomy, panel.heaviest

    def _assigned(self, plan: Solution) -> Solution:
        """Return the solution with the sizes and the SSE that its centres and offsets give."""
        clusters = self._assign({0: plan.centers}, {0: plan.offsets})[0]
        return replace(plan, counts=clusters.counts, weights=clusters.weights(), inertia=clusters.sse)


def _shaken(data: Data, found: Solution, movers: Array, seed: int) -> Array:
    """Move these centres a little, which turns their borders off the heavy rows that lie on them."""
    centers, mean_error = found.centers.copy(), found.inertia / float(data.moments.weights()[0])
    for mover, axis in zip(movers, some_axes(len(movers), data.n_columns, seed), strict=True):
        nearest = np.sort(squared_distances(found.centers[mover : mover + 1], found.centers)[0])[1]
        centers[mover] += axis.astype(np.float64) * (thresholds.SHAKE * math.sqrt(min(nearest, mean_error)))
    return data.as_centers(centers)
