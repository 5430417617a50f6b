"""Prices that bring the clusters' weights within limits, for rows that have a few centres to choose from.

A row takes the choice of least cost plus price. The best prices are the dual of a transport problem: a
cluster with a price above 0 is at its upper limit, and one below 0 at its lower. Weights are whole numbers in
float64, so their sums are exact, and all else runs in a fixed order.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require, require_indices
from dkmeans.kernels.jit import inner, kernel
from dkmeans.kernels.simd import get, greater, lesser, prefetch

_BLIND_STEPS = 60


class Market(NamedTuple):
    """The transport problem: the rows' choices and costs, and the clusters' limits."""

    choices: Array  # int32 (rows, choices)
    costs: Array  # the squared distances from those centres
    amounts: Array  # the rows' weights
    rest: Array  # by cluster: weight that stays where it is
    low: Array  # the limits of its weight
    high: Array
    floor: Array  # the limits of its price, at which those of its weight give way
    ceiling: Array


@inner
def _check(market: Market, prices: Array) -> None:
    k = len(prices)
    require(market.choices.shape == market.costs.shape and len(market.amounts) == len(market.costs))
    require(k == len(market.rest) == len(market.low) == len(market.high))
    require(k == len(market.floor) == len(market.ceiling) and market.costs.shape[1] > 0)
    for i in range(len(market.choices)):
        require_indices(market.choices[i], market.choices.shape[1], 0, k)


@inner
def _choose(market: Market, prices: Array, picks: Array, loads: Array) -> None:
    """Write each row's best choice to `picks`, and each cluster's weight to `loads`.

    The lowest cluster wins a tie, as in the definition of the nearest centre.
    """
    choices, costs = market.choices, market.costs
    for k in range(len(loads)):
        loads[k] = market.rest[k]
    for i in range(len(choices)):
        pick, best = 0, costs[i, 0] + prices[choices[i, 0]]
        for j in range(1, choices.shape[1]):
            score = costs[i, j] + prices[choices[i, j]]
            if score <= best and (score < best or choices[i, j] < choices[i, pick]):
                pick, best = j, score
        picks[i] = pick
        loads[choices[i, pick]] += market.amounts[i]


@kernel
def loads_at(market: Market, prices: Array) -> Array:
    """Return each cluster's weight when every row takes its best choice at these prices."""
    _check(market, prices)
    loads = np.empty(len(prices))
    _choose(market, prices, np.empty(len(market.amounts), np.int64), loads)
    return loads


@inner
def _neutral(market: Market, k: int) -> float:
    """Return the price of a cluster that is within its limits."""
    return min(max(0.0, market.floor[k]), market.ceiling[k])


@inner
def _quota(market: Market, k: int, price: float, load: float) -> float:
    """Return the weight nearest to `load` that a cluster of this price may have."""
    least = market.high[k] if price > _neutral(market, k) else market.low[k]
    most = market.low[k] if price < _neutral(market, k) else market.high[k]
    load = load if price <= market.floor[k] else max(load, least)
    return load if price >= market.ceiling[k] else min(load, most)


@kernel
def approach(market: Market, start: Array, first_step: float) -> tuple[Array, float, float]:
    """Return prices that leave `transport` less to do, and the weight that is astray before and after.

    Each price's step grows until it overshoots, and then halves.
    """
    _check(market, start)
    n_clusters, picks = len(start), np.empty(len(market.amounts), np.int64)
    prices, best, least, loads = start.copy(), start.copy(), np.inf, np.empty(n_clusters)
    steps, signs = np.full(n_clusters, first_step), np.zeros(n_clusters)
    lightest, at_first = market.amounts.min(), 0.0
    for number in range(_BLIND_STEPS):
        _choose(market, prices, picks, loads)
        before, astray = prices.copy(), 0.0
        for k in range(n_clusters):
            excess = loads[k] - _quota(market, k, prices[k], loads[k])
            astray += abs(excess)
            sign, neutral = np.sign(excess), _neutral(market, k)
            steps[k] *= 1.2 if sign * signs[k] > 0 else 0.5 if sign * signs[k] < 0 else 1.0
            price = min(max(prices[k] + sign * steps[k], market.floor[k]), market.ceiling[k])
            crosses = price < neutral < prices[k] or prices[k] < neutral < price
            prices[k], signs[k] = neutral if crosses else price, sign
        at_first = at_first if number else astray
        if astray < least:
            best, least = before, astray
        if astray <= n_clusters * lightest / 2:
            break
    return best, at_first, least


@inner
def _step(market: Market, k: int, quota: float, up: bool) -> tuple[float, float]:
    """Return the price at which a cluster's quota can rise, or fall, and by how much."""
    low, high = market.low[k], market.high[k]
    if quota < low or (quota == low and not up):
        return market.floor[k], low - quota if up else np.inf
    if quota > high or (quota == high and up):
        return market.ceiling[k], np.inf if up else quota - high
    return _neutral(market, k), high - quota if up else quota - low


@kernel
def transport(market: Market, start: Array) -> tuple[Array, Array]:
    """Return the best prices, and each row's pick: the number of the choice that it takes.

    A row that the optimum divides goes where most of it is.

    By successive shortest paths from a cluster above its quota to one below. An edge moves a row, or it
    changes a quota, and then passes through the last node, which holds the quotas' sum to the whole weight.
    """
    _check(market, start)
    (n, m), hub = market.choices.shape, len(start)
    choices, costs = market.choices.ravel(), market.costs.ravel()
    picks, excess, prices, quotas = np.empty(n, np.int64), np.zeros(hub + 1), np.zeros(hub + 1), np.empty(hub)
    _choose(market, start, picks, excess[:hub])
    for k in range(hub):
        prices[k], quotas[k] = start[k], _quota(market, k, start[k], excess[k])
        excess[k] -= quotas[k]
        excess[hub] -= excess[k]
    # A place is a row and one of its choices. Each cluster has a linked list of the places with weight in it.
    flows, heads, nexts = np.zeros(n * m), np.full(hub, -1), np.full(n * m, -2)
    for i in range(n):
        place = i * m + picks[i]
        flows[place], nexts[place], heads[choices[place]] = market.amounts[i], heads[choices[place]], place

    lengths, is_done = np.full(hub + 1, np.inf), np.zeros(hub + 1, np.bool_)
    parents, outs, ins = np.empty(hub + 1, np.int64), np.empty(hub + 1, np.int64), np.empty(hub + 1, np.int64)
    for source in range(hub + 1):
        while excess[source] > 0:
            lengths[source], heap, seen, end, bound = 0.0, [(0.0, source)], [source], -1, np.inf
            while heap:
                length, a = heapq.heappop(heap)
                if is_done[a]:
                    continue
                if length >= bound:
                    break
                is_done[a] = True
                for b in range(hub) if a == hub else range(hub, hub + 1):
                    k = min(a, b)
                    gap = _step(market, k, quotas[k], b == hub)[0] - (prices[k] - prices[hub])
                    via = length + max(gap if b == hub else -gap, 0.0)
                    if via < lengths[b] and via < bound:
                        if lengths[b] == np.inf:
                            seen.append(b)
                        lengths[b], parents[b] = via, a
                        heapq.heappush(heap, (via, b))
                        if excess[b] < 0:
                            end, bound = b, via
                last, place = -1, heads[a] if a < hub else -1
                while place >= 0:
                    following = nexts[place]
                    if flows[place] == 0:
                        nexts[place] = -2
                        if last < 0:
                            heads[a] = following
                        else:
                            nexts[last] = following
                    else:
                        last, own, first = place, costs[place] + prices[a], place - place % m
                        prefetch(costs, following)
                        prefetch(choices, following)
                        for other in range(first, first + m):
                            b = np.int64(get(choices, other))  # type: ignore[assignment]
                            via = length + greater(0.0, get(costs, other) + get(prices, b) - own)
                            if via < lesser(get(lengths, b), bound):
                                if lengths[b] == np.inf:
                                    seen.append(b)
                                lengths[b], parents[b], outs[b], ins[b] = via, a, place, other
                                heapq.heappush(heap, (via, b))
                                if excess[b] < 0:
                                    end, bound = b, via
                    place = following
            require(end >= 0)  # the hub reaches every cluster

            amount, b = min(excess[source], -excess[end]), end
            while b != source:
                a = parents[b]
                k = min(a, b)
                room = _step(market, k, quotas[k], b == hub)[1] if max(a, b) == hub else flows[outs[b]]
                amount, b = min(amount, room), a
            excess[source] -= amount
            excess[end] += amount
            b = end
            while b != source:
                a = parents[b]
                if max(a, b) == hub:
                    quotas[min(a, b)] += amount if b == hub else -amount
                else:
                    flows[outs[b]] -= amount
                    flows[ins[b]] += amount
                    if nexts[ins[b]] == -2:
                        nexts[ins[b]], heads[b] = heads[b], ins[b]
                b = a
            for b in seen:
                if is_done[b]:
                    prices[b] += bound - lengths[b]
                lengths[b], is_done[b] = np.inf, False

    for i in range(n):
        picks[i] = np.argmax(flows[i * m : i * m + m])
    found = np.empty(hub)
    for k in range(hub):  # rounding must not take a price off the value that its quota gives it
        least, most = _step(market, k, quotas[k], False)[0], _step(market, k, quotas[k], True)[0]
        found[k] = min(max(prices[k] - prices[hub], least), most)
    return found, picks


def best_prices(
    market: Market, start: Array, first_step: float, may_be_rough: bool
) -> tuple[Array, Array | None]:
    """Return what `transport` does, but sooner.

    Its time grows with the rows to be moved, so a quarter of them go first. With `may_be_rough`, a start that
    is far out may get a rough answer, which has no picks.
    """
    (n, k), whole = (len(market.amounts), len(start)), market.amounts.sum()
    near, at_first, astray = approach(market, start, first_step)
    if n > 8 * k and 32 * astray > whole:
        choices, costs, amounts = (array[1::4].copy() for array in market[:3])
        fewer = market._replace(choices=choices, costs=costs, amounts=4 * amounts)
        fewer = fewer._replace(rest=market.rest + loads_at(market, near) - loads_at(fewer, near))
        near, _, astray = approach(market, best_prices(fewer, near, first_step, True)[0], first_step)
    if may_be_rough and 4 * astray < at_first and 64 * at_first > whole:
        return near, None
    return transport(market, near)


@kernel
def untie(market: Market, start: Array, picks: Array, gap: float) -> Array:
    """Return offsets near `start` at which every row clearly prefers its pick.

    That is by half of `gap`, and by more than rounding.

    The best prices leave rows exactly on borders. Rows that tie alike, and yet pick differently, stay tied.
    """
    _check(market, start)
    choices, costs, offsets = market.choices, market.costs, start.copy()
    require_indices(picks, len(choices), 0, choices.shape[1])
    rows, n_rows, n_sweeps = np.arange(len(choices)), len(choices), min(len(start), 1000) + 2
    for _ in range(n_sweeps):
        n_near, has_changed = 0, False
        for i in rows[:n_rows]:
            own = costs[i, picks[i]] + offsets[choices[i, picks[i]]]
            wanted, is_near = gap + own * 2.0**-46, False
            for j in range(choices.shape[1]):
                margin = costs[i, j] + offsets[choices[i, j]] - own
                if choices[i, j] != choices[i, picks[i]] and margin < 4 * n_sweeps * wanted:
                    is_near = True
                    if margin < wanted / 2:
                        offsets[choices[i, j]] += wanted - margin
                        has_changed = True
            rows[n_near] = i
            n_near += is_near
        n_rows = n_near
        if not has_changed:
            break
    return offsets - offsets.min()
