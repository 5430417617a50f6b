"""k-means with clusters of even weight.

A row goes to the centre of least squared distance plus price. A cluster that would be too heavy has a price
above 0, and one that would be too light a price below. Each iteration sets the prices, and then moves the
centres to their rows' means. The offsets of a model are its prices less the least of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import Iterations, lloyd, settle
from dkmeans.algorithms.seeding import derive
from dkmeans.arrays import Array
from dkmeans.model.results import Solution
from dkmeans.passes.balance.borders import Borders, Gatherer, Plan, weight_unit
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.assignment import Assigner
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.minibatch.steps import some_axes


class Limits(NamedTuple):
    """The least, mean and greatest weight that a cluster may have, in multiples of `weight_unit`."""

    low: float
    mean: float
    high: float

    @staticmethod
    def of(data: Data, n_clusters: int, share: float) -> Limits:
        """Return the limits that lie this share of the mean weight below and above it.

        Where no whole numbers within the share can add up to the whole weight, the nearest that can.
        """
        mean = float(data.moments.weights()[0]) / weight_unit(data) / n_clusters
        slack = min(share, n_clusters) * mean
        low, high = max(1, math.ceil(mean - slack)), math.floor(mean + slack)
        return Limits(float(min(low, math.floor(mean))), mean, float(max(high, math.ceil(mean))))

    def excess(self, weights: Array) -> Array:
        """Return how far each weight is above the upper limit, or as a negative number below the lower."""
        return weights - weights.clip(self.low, self.high)

    def miss(self, weights: Array) -> float:
        """Return the `size` of the weights' excesses, which is 0 if all are within the limits."""
        return self.size(self.excess(weights))

    def size(self, differences: Array) -> float:
        """Return the root mean square of differences in weight, as a share of the mean weight."""
        shares = differences / self.mean
        return math.sqrt(math.fsum(shares * shares) / len(shares))


class Trial(NamedTuple):
    """The clusters that some prices give, and how far they miss the limits."""

    prices: Array
    solution: Solution
    means: Array
    miss: float
    borders: Borders


@dataclass
class Balancing:
    """Where the balanced iterations stand, as a checkpoint saves it."""

    centers: Array
    prices: Array
    history: list[float] = field(default_factory=list)  # the SSE of each iteration


def balance(data: Data, start: Iterations, share: float, max_iter: int, tol: float) -> Solution:
    """Run balanced iterations from a start, or from where mini-batches ended.

    A cluster's weight may differ from the mean by `share` of it. The last passes move only the prices.
    """
    with data.phase("balance"):
        centers = data.as_centers(start.centers)
        if start.prices is None and max_iter:
            centers = data.once("spread", partial(_spread, data, centers, share))
            # No price tells equal centres apart, so those without rows move to some.
            centers = data.once("settle", partial(settle, data, [Iterations(centers)]))[0].centers
        if len(centers) == 1:
            return replace(lloyd(data, [centers], max_iter, tol)[0], offsets=np.zeros(1))
        initial = Balancing(centers, np.zeros(len(centers)) if start.prices is None else start.prices)
        if not start.history:
            return _iterate(data, initial, share, max_iter, tol)
        found = _iterate(data, initial, share, max_iter, thresholds.TOL_AFTER_BATCHES)
    return replace(found, initial_inertia=start.history[0], history=start.history, converged=False)


def merit(data: Data, share: float | None, solution: Solution) -> tuple[float, float]:
    """Return the key by which solutions are ranked: their miss of any limits, and then their SSE.

    Less is better. Uneven clusters have a lower SSE, so balance comes first.
    """
    if share is None:
        return 0, solution.inertia
    limits = Limits.of(data, len(solution.centers), share)
    return limits.miss(solution.weights / weight_unit(data)), solution.inertia


def _spread(data: Data, centers: Array, share: float) -> Array:
    """Move the centres of light clusters to halve heavy ones, which prices alone would do slowly."""
    assign, k = Assigner(data), len(centers)
    for number in range(thresholds.MOST_SPREADS):
        clusters = assign({0: centers})[0]
        if number:
            clusters = assign({0: (centers := clusters.means())})[0]
        weights = clusters.weights() / data.moments.weights()[0] * k
        order = np.argsort(weights, kind="stable")
        light, heavy = weights[order], weights[order[::-1]]
        is_outside = (light < 1 - share) | (heavy > 1 + share)
        are_far = (heavy > thresholds.HEAVY) & (light < thresholds.LIGHT)
        pays = is_outside & are_far & (thresholds.HEAVY_OVER_LIGHT * light < heavy)
        if not pays.any():
            break
        centers = _moved(data, clusters.means(), order[pays], order[::-1][pays], clusters.sse, number)
    else:
        centers = assign({0: centers})[0].means()
    return centers


def _moved(data: Data, centers: Array, movers: Array, hosts: Array, sse: float, seed: int) -> Array:
    """Return the centres with each mover close beside its host, so that the two halve the host's rows."""
    radius, moved = math.sqrt(sse / data.moments.weights()[0]), centers.copy()
    apart = some_axes(len(hosts), data.n_columns, seed).astype(np.float64) * (radius / 64)
    moved[movers], moved[hosts] = centers[hosts] + apart, centers[hosts] - apart
    return data.as_centers(moved)


@dataclass
class Trading:
    """Where the trades stand, as a checkpoint saves it."""

    best: Solution
    n_tries: int = 0


def trade(data: Data, found: Solution, share: float, n_tries: int, max_iter: int, tol: float) -> Solution:
    """Refine balanced clusters by trades: put one centre beside another, iterate, and keep what is better.

    The result is never worse than `found`.
    """
    if (k := len(found.centers)) == 1 or found.inertia == 0:
        return found

    def iterated(centers: Array, tol: float) -> Solution:
        return _iterate(data, Balancing(centers, np.zeros(k)), share, max_iter, tol)

    with data.phase("refine"), data.resumed("Trading", Trading(found)) as now:
        while now.n_tries < n_tries:
            best, mover = now.best, np.array([now.n_tries % k])
            host = (mover + 1 + derive(0, now.n_tries) % (k - 1)) % k
            centers = _moved(data, best.centers, mover, host, best.inertia, now.n_tries)
            now.best = min(best, iterated(centers, thresholds.LOOSE_TOL), key=partial(merit, data, share))
            now.n_tries += 1
        if now.best.inertia == found.inertia:
            return found
        best = min(iterated(now.best.centers, tol), now.best, key=partial(merit, data, share))
    return replace(best, initial_inertia=found.initial_inertia)


def _iterate(data: Data, initial: Balancing, share: float, max_iter: int, tol: float) -> Solution:
    """Set the prices and move the centres in turn, until a move gains too little."""
    pricer = _Pricer(data, Limits.of(data, len(initial.centers), share))
    with data.resumed("Balancing", initial) as now:
        while len(now.history) < max_iter:
            data.announce(len(now.history) + 1, now.history[-1] if now.history else None)
            trial = pricer.best(now.centers, now.prices, thresholds.ROUGH_BALANCE)
            found, history = trial.solution, [*now.history, trial.solution.inertia]
            # The SSE can rise while clusters become more even, so only the gain of the move counts.
            shifts = paired_distances(now.centers, trial.means)
            if math.fsum(found.weights * shifts) <= tol * found.inertia:
                found = pricer.final(now.centers, trial.prices, trial.borders) if trial.miss else found
                return replace(found, initial_inertia=history[0], history=history, converged=True)
            # A centre that comes nearer to its rows needs less help to draw them.
            now.prices = trial.prices + np.minimum(shifts, -trial.prices).clip(0)
            now.centers, now.history = trial.means, history
        found = pricer.final(now.centers, now.prices)
    return replace(found, initial_inertia=[*now.history, found.inertia][0], history=now.history)


class _Pricer:
    """Finds the prices at which fixed centres get clusters within the limits."""

    def __init__(self, data: Data, limits: Limits) -> None:
        self._data, self._limits, self._unit = data, limits, weight_unit(data)
        self._gather, self._assign = Gatherer(data), Assigner(data)

    def final(self, centers: Array, prices: Array, borders: Borders | None = None) -> Solution:
        """Return the solution for these centres that keeps the limits best.

        Unequal rows cannot fill clusters to the brim. If they spill, narrower limits leave room.
        """
        trial, (low, mean, high) = self.best(centers, prices, 0, borders), self._limits
        narrower = Limits((low + mean) // 2, mean, -(-(high + mean) // 2))
        if trial.miss and narrower != self._limits:
            other = _Pricer(self._data, narrower).best(centers, trial.prices, 0)
            if self._limits.miss(other.borders.weights) < trial.miss:
                return other.solution
        return trial.solution

    def best(self, centers: Array, prices: Array, enough: float, borders: Borders | None = None) -> Trial:
        """Find prices that miss the limits by at most `enough`, or else the nearest that turn up.

        A round plans on the rows near borders, and tries the plan on all. Those rows tell little of prices
        far from the present ones, so a plan has a reach, which grows while plans hold and else shrinks.
        """
        limits, is_fresh, borders = self._limits, borders is None, borders or self._gather(centers, prices)
        reach, growth, n_stalls, best = borders.first_reach(self._data.thresholds.n_strangers), 4, 0, None
        for _ in range(thresholds.MOST_PRICE_ROUNDS):
            plan = _plan(borders, limits, reach, repair=not enough)
            trial, before = self._try(centers, plan, borders), limits.miss(borders.weights)
            error = limits.size(trial.borders.weights - plan.weights)
            if best is None or trial.miss < best.miss:
                best, n_stalls = trial, 0
            if trial.miss <= enough or (error <= max(enough, 2.0**-24) and not plan.is_partial):
                break
            if not plan.is_partial and (n_stalls := n_stalls + 1) > thresholds.MOST_STALLS:
                break
            step = float(np.abs(plan.prices - borders.prices).max())
            if trial.miss < before or self._bound(trial.borders) >= self._bound(borders):
                if error <= before / 8:
                    reach = max(reach, growth * step)
                elif error > before / 2 and is_fresh:
                    reach = step / 2 or reach
                is_fresh = 2 * trial.miss > before  # the same rows serve for as long as they halve the miss
                borders = self._gather(centers, plan.prices) if is_fresh else trial.borders
            elif is_fresh:
                reach, growth = step / 4 or reach, 2
            else:
                borders, is_fresh = self._gather(centers, borders.prices), True
        assert best is not None
        return best

    def _try(self, centers: Array, plan: Plan, borders: Borders) -> Trial:
        """Assign all rows at a plan's prices, in one pass."""
        clusters = self._assign({0: centers}, {0: plan.offsets})[0]
        weights, sse = clusters.weights(), clusters.sse
        solution = Solution(centers, clusters.counts, weights, sse, sse, [], False, plan.offsets)
        borders = borders.after(plan, weights / self._unit, sse)
        return Trial(plan.prices, solution, clusters.means(), self._limits.miss(borders.weights), borders)

    def _bound(self, at: Borders) -> float:
        """Return a lower bound on the SSE of any assignment within the limits.

        The best prices give the greatest bound.
        """
        surplus = at.weights - np.where(at.prices > 0, self._limits.high, self._limits.low)
        return math.fsum([at.sse, *(at.prices * (surplus * self._unit))])


def _plan(borders: Borders, limits: Limits, reach: float, repair: bool) -> Plan:
    """Plan prices on the rows near borders. With `repair`, plan again while a limit is broken."""
    k, (least, mean, most) = len(borders.prices), limits
    # A row that is too heavy for any cluster counts as a full one, and the other clusters share the rest.
    if len(heavy := borders.amounts[borders.amounts > most]):
        rest = mean * k - math.fsum(heavy)
        least, mean = min(least, max(0.0, rest // max(1, k - len(heavy)))), (rest + most * len(heavy)) / k
    # A plan from a sample is a little off, so it aims inside the limits.
    spare = 0.0 if borders.is_whole else min(most - mean, mean - least, mean / thresholds.SPARE_ONE_IN) // 2
    low, high = np.full(k, least + spare), np.full(k, most - spare)
    best = plan = borders.plan(low, high, most - spare, reach, borders.prices)
    # The best prices divide some rows between clusters. Where that breaks a limit, the aim is moved.
    for number in range(thresholds.MOST_REPAIRS if repair else 0):
        if plan.is_partial or not (excess := plan.counted - plan.counted.clip(least, most)).any():
            break
        excess *= 2 ** min(number, 2) if number < thresholds.MOST_REPAIRS // 4 else 1
        low, high = low - excess.clip(max=0), high - excess.clip(0)
        if number >= thresholds.MOST_REPAIRS // 4 and not len(heavy):
            aims = (low + high - (plan.counted - mean)) / 2
            aims += mean - math.fsum(aims) / k
            low, high = np.floor(aims), np.ceil(aims)
        elif len(heavy):
            high = np.maximum(low, high)
        else:
            low, high = low.clip(max=math.floor(mean)), high.clip(math.ceil(mean))
        plan = borders.plan(low, high, most - spare, reach, plan.prices)
        best = min(best, plan, key=lambda one: limits.miss(one.weights))
    return best
