"""A local search for offsets at which whole rows fill the clusters within their limits.

The best prices divide some rows between clusters. Where rows are heavy, giving each to one side breaks a
limit, and only other rows at other borders can make up for that.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.balance.transport import Market, _check, _choose
from dkmeans.kernels.hashing import uniform
from dkmeans.kernels.jit import inner, kernel

_ROWS = 8  # one move takes fewer rows than this into a cluster, or out of it


@inner
def _excess(market: Market, k: int, load: float) -> float:
    return max(load - market.high[k], market.low[k] - load, 0.0)


@inner
def _next_best(market: Market, offsets: Array, i: int, k: int) -> int:
    """Return the best choice of row i outside cluster k, or -1 if it knows none."""
    pick, best = -1, np.inf
    for j in range(market.choices.shape[1]):
        score = market.costs[i, j] + offsets[market.choices[i, j]]
        if market.choices[i, j] != k and score < best:
            pick, best = j, score
    return pick


@inner
def _enlist(steps: Array, moves: Array, step: float, row: int, pick: int) -> None:
    """Put a row that makes this pick after this step of an offset among those that come first."""
    at = _ROWS
    while at > 0 and step < steps[at - 1]:
        at -= 1
    for later in range(_ROWS - 1, at, -1):
        steps[later] = steps[later - 1]
        moves[later, 0], moves[later, 1] = moves[later - 1, 0], moves[later - 1, 1]
    if at < _ROWS:
        steps[at], moves[at, 0], moves[at, 1] = step, row, pick


@inner
def _shift(market: Market, loads: Array, urges: Array, k: int, amount: float) -> float:
    """Add to a cluster's weight, and return what that adds to the sum of urge x excess."""
    before = _excess(market, k, loads[k])
    loads[k] += amount
    return urges[k] * (_excess(market, k, loads[k]) - before)


@inner
def _move(market: Market, loads: Array, urges: Array, row: int, old: int, new: int) -> float:
    """Move a row's weight from one choice to another, and return what that costs."""
    leaving = _shift(market, loads, urges, market.choices[row, old], -market.amounts[row])
    return leaving + _shift(market, loads, urges, market.choices[row, new], market.amounts[row])


@kernel
def nudge(
    market: Market, start: Array, places: Array, ends: Array, widest: float, n_sweeps: int, seed: int
) -> Array:
    """Return the offsets of least excess that turn up near `start`.

    `places[ends[k] : ends[k + 1]]` are where cluster k is among the flattened choices, once for each row.

    A sweep moves each offset in turn, past as many rows as lowers the sum of urge x excess most. Chance
    decides a tie, and the place between two rows. It moves an offset by about `widest` at most, or it could
    send rows to a distant group for nothing.

    A cluster's urge grows while it is outside its limits. So in time it passes its excess on to its
    neighbours, until that reaches one with room.
    """
    _check(market, start)
    (n, m), n_clusters, offsets, best = market.choices.shape, len(start), start.copy(), start.copy()
    picks, loads, urges = np.empty(n, np.int64), np.empty(n_clusters), np.ones(n_clusters)
    steps, moves, least = np.empty((2, _ROWS)), np.empty((2, _ROWS, 2), np.int64), np.inf
    n_draws = 0
    for sweep in range(n_sweeps + 1):
        _choose(market, offsets, picks, loads)
        excess = 0.0
        for k in range(n_clusters):
            excess += _excess(market, k, loads[k])
            urges[k] = urges[k] + 1 if _excess(market, k, loads[k]) else 1 + 0.9 * (urges[k] - 1)
        if excess < least:
            best, least = offsets.copy(), excess
        if least == 0 or sweep == n_sweeps:
            break
        for k in range(n_clusters):
            steps.fill(np.inf)  # side 0 has the rows that leave as the offset rises, side 1 those that come
            for place in places[ends[k] : ends[k + 1]]:
                i, j = place // m, place % m
                side = int(market.choices[i, picks[i]] != k)
                other = picks[i] if side else _next_best(market, offsets, i, k)
                if other >= 0:
                    lead = market.costs[i, other] + offsets[market.choices[i, other]]
                    lead -= market.costs[i, j] + offsets[k]
                    _enlist(steps[side], moves[side], -lead if side else lead, i, j if side else other)

            lowest, luckiest, chosen, n_moved = 0.0, uniform(np.uint64(seed), n_draws), 0, 0
            for side in range(2):
                cost, n_tried = 0.0, 0
                while n_tried < _ROWS - 1 and steps[side, n_tried + 1] < np.inf:
                    row, pick = moves[side, n_tried, 0], moves[side, n_tried, 1]
                    cost += _move(market, loads, urges, row, picks[row], pick)
                    n_tried, n_draws = n_tried + 1, n_draws + 1
                    luck = uniform(np.uint64(seed), n_draws)
                    has_room = steps[side, n_tried] - steps[side, n_tried - 1] > abs(offsets[k]) * 2.0**-51
                    wins_tie = cost == lowest and luck > luckiest and steps[side, n_tried - 1] < widest
                    if has_room and (cost < lowest or wins_tie):
                        lowest, luckiest, chosen, n_moved = cost, luck, side, n_tried
                for at in range(n_tried):
                    row, pick = moves[side, at, 0], moves[side, at, 1]
                    _move(market, loads, urges, row, pick, picks[row])

            for at in range(n_moved):
                row, pick = moves[chosen, at, 0], moves[chosen, at, 1]
                _move(market, loads, urges, row, picks[row], pick)
                picks[row] = pick
            near = steps[chosen, n_moved - 1] if n_moved else -min(steps[1, 0], widest)
            far = min(steps[chosen, n_moved], max(near, 0.0) + widest)
            step = near + (far - near) * (0.1 + 0.8 * uniform(np.uint64(seed), n_draws + 1))
            offsets[k] += -step if chosen else step
            n_draws += 2
    return best - best.min()
