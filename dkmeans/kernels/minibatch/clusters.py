"""What the clusters learn from a batch: their running means, their prices, and which centres relocate.

Only + - x / and square roots are used, one element at a time, so the bits are the same everywhere.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.checks import require
from dkmeans.kernels.exact.finish import sides
from dkmeans.kernels.exact.limbs import ALL_LIMBS, LOWEST, carry, deposit_float, rounded
from dkmeans.kernels.hashing import uniform
from dkmeans.kernels.jit import inner, kernel, part
from dkmeans.kernels.minibatch.two_nearest import projection
from dkmeans.kernels.parallel.board import parallel
from dkmeans.kernels.rows import normalize
from dkmeans.kernels.simd import get, load, put, splat, sqrt, total

_TINY = 1e-300  # stands in for a divisor of zero
_TASK_VALUES = 1 << 12  # of the means of one task, whose sums stay in a core's own cache


class Clusters(NamedTuple):
    """What the clusters remember of the batches so far. A weight of 1 is that of an average distinct row."""

    means: Array
    masses: Array  # the weight behind each mean
    mass_squares: Array  # the same with squared rates, so that masses^2 / mass_squares is a number of rows
    axes: Array  # float32 of unit length: where each cluster is longest
    stretches: Array  # how far the rows on its two sides pull apart along that axis
    foreseen: Array  # the same by the axis as it was before each batch, which noise does not flatter
    sides: Array  # (clusters, 2): their weights
    losses: Array  # what the cluster's rows would add to the SSE without it
    seen: Array  # the share of those four that is not their initial zero
    final_means: Array  # of the last epoch
    final_masses: Array
    prices: Array  # added to the squared distances, to balance the clusters; empty for none


class Rules(NamedTuple):
    """What holds for all steps. `algorithms/thresholds.py` has the reasons for the last five."""

    rates: Array  # by step: the share of its past that a mean forgets
    relocates: Array  # by step: whether centres may relocate after it
    n_batches: int
    unit: float  # the weight of an average distinct row
    cosine: bool
    share: float  # of the mean weight, by which balanced clusters may differ from it
    least_factor: float
    relocated_one_in: int
    well_seen: float  # a cluster can be judged once `seen` exceeds this,
    partly_seen: float  # or this, if both its sides...
    least_side: float  # ...weigh more than this


class Targets(NamedTuple):
    """The clusters as a batch's rows see them."""

    centers: Array
    factors: Array
    offsets: Array
    middles: Array  # the projection of each mean on its axis


@parallel
def _aim_some(task: int, size: int, now: Clusters, rules: Rules, least_price: float, out: Targets) -> None:
    d = now.means.shape[1]
    for k in range(task * size, min(task * size + size, len(now.means))):
        for j in range(k * d, k * d + d):
            put(out.centers, j, get(now.means, j) + 0.0)
        if rules.cosine and normalize(out.centers[k : k + 1])[0]:
            out.centers[k, 0] = 1.0
        # A mean of n rows is 1 + 1 / n times as far from a new row as the true centre is.
        n = now.masses[k] * now.masses[k] / (now.mass_squares[k] + _TINY)
        out.factors[k] = max(n / (n + 1), rules.least_factor)
        out.offsets[k] = now.prices[k] - least_price if len(now.prices) else 0.0
        out.middles[k] = projection(now.means, k, now.axes, k)


@kernel
def aim(board: Array, now: Clusters, rules: Rules, out: Targets) -> None:
    """Write the targets of the next batch."""
    k, d = now.means.shape
    require(out.centers.shape == now.axes.shape == (k, d))
    least_price, size = np.inf, 4 * _TASK_VALUES // d + 1
    for price in now.prices:
        least_price = min(least_price, price)
    _aim_some(board, -(-k // size), (size, now, rules, least_price, out))


@inner
def _turn(vector: Array, axes: Array, k: int) -> float:
    """Let axis k point along a vector that is padded to 16, and return its length. A zero changes nothing."""
    d, squares = axes.shape[1], splat(0.0, 16)
    for j in range(0, d, 16):
        squares = squares + load(vector, j, 16) * load(vector, j, 16)
    length = sqrt(total(squares))
    if not 0 < length < np.inf:
        return 0.0
    inverse = 1 / length
    for j in range(d):
        put(axes, k * d + j, get(vector, j) * inverse)
    return length


@kernel
def some_axes(n: int, n_columns: int, seed: int) -> Array:
    """Return `n` directions to start from, which are unrelated to the data."""
    axes, vector = np.zeros((n, n_columns), np.float32), np.zeros((n_columns + 15) & -16)
    for k in range(n):
        for j in range(n_columns):
            put(vector, j, uniform(np.uint64(seed), k * n_columns + j) - 0.5)
        _turn(vector, axes, k)
    return axes


@parallel
def _absorb_some(
    task: int,
    size: int,
    first: int,
    sums: Array,
    low: Array,
    now: Clusters,
    rules: Rules,
    step: int,
    found: Array,
) -> None:
    start, d = first + task * size, now.means.shape[1]
    own = sums[2 * task * size : 2 * (task + 1) * size]
    carry(own)
    weights, pulls, stretches = sides(own, low, now.means[start : start + len(own) // 2], rules.unit)
    own.fill(0)
    rate, fresh, vector = rules.rates[step], 1 / rules.n_batches, np.zeros((d + 15) & -16)
    memory, is_last_epoch = 1 - fresh, step >= len(rules.rates) - rules.n_batches
    for i in range(len(weights)):
        k, weight = start + i, weights[i, 0] + weights[i, 1]
        if is_last_epoch:  # the result is the plain mean of what a cluster gets in that epoch
            has_rows, mass = now.final_masses[k] > 0, now.final_masses[k] + weight
            for j in range(d):
                before = now.final_means[k, j] if has_rows else now.means[k, j]
                pull = pulls[i, j] + weight * (now.means[k, j] - before)
                now.final_means[k, j] = before + pull / (mass + _TINY)
            now.final_masses[k] = mass

        keep = 1 - rate * min(weight / 4, 1.0)  # a cluster whose rows are rare does not forget them
        now.masses[k] = keep * now.masses[k] + rate * weight
        now.mass_squares[k] = keep * keep * now.mass_squares[k] + rate * rate * weight
        gain, length = rate / (now.masses[k] + _TINY), memory * now.stretches[k]
        for j in range(d):
            put(now.means, k * d + j, get(now.means, k * d + j) + get(pulls, i * d + j) * gain)

        now.foreseen[k] = memory * now.foreseen[k] + fresh * projection(stretches, i, now.axes, k)
        for j in range(d):
            put(vector, j, get(now.axes, k * d + j) * length + fresh * get(stretches, i * d + j))
        now.stretches[k] = _turn(vector, now.axes, k)
        earlier = now.sides[k, 0] + now.sides[k, 1]
        for side in range(2):
            now.sides[k, side] = memory * now.sides[k, side] + fresh * weights[i, side]
        found[k] = now.sides[k, 0] + now.sides[k, 1] - memory * earlier
        now.seen[k] = memory * now.seen[k] + fresh


@kernel
def absorb(
    board: Array, first: int, sums: Array, low: Array, now: Clusters, rules: Rules, step: int, found: Array
) -> None:
    """Move the means and axes of the clusters from `first` on, by the sums of their two sides in a batch.

    The table `sums` is left zero. `found` gets what the batch has added to each cluster's `sides`.
    """
    n, size = len(sums) // 2, _TASK_VALUES // now.means.shape[1] + 1
    require(0 <= first <= first + n <= len(now.means) == len(found) and 0 <= step < len(rules.rates))
    _absorb_some(board, -(-n // size), (size, first, sums, low, now, rules, step, found))


@part
def _exact_sum(values: Array) -> float:
    """Return the sum rounded once, as `math.fsum` does."""
    limbs = np.zeros((1, ALL_LIMBS, 1), np.int64)
    for value in values:
        deposit_float(limbs, 0, 0, value, LOWEST)
    carry(limbs)
    return rounded(limbs, 0, 0, LOWEST)


@part
def _order(keys: Array) -> Array:
    """Return the order of a stable sort, with NaN last. NumPy's own takes Numba long to compile."""
    n, width = len(keys), 1
    order, merged = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    while width < n:
        for start in range(0, n, 2 * width):
            middle, stop = min(start + width, n), min(start + 2 * width, n)
            a, b = start, middle
            for at in range(start, stop):
                takes_b = a == middle
                if a < middle and b < stop:
                    takes_b = not (keys[order[b]] >= keys[order[a]] or np.isnan(keys[order[b]]))
                merged[at] = order[b] if takes_b else order[a]
                a, b = a + (not takes_b), b + takes_b
        order, merged, width = merged, order, 2 * width
    return order


@part
def _reprice(now: Clusters, found: Array, share: float, left: float) -> None:
    """Move the prices by the weight that each cluster got of a batch, with `left` of the steps to come.

    A price that rises by its rows' mean margin sends most of them away, so that is the unit of a step. Only
    weight beyond the limits moves a price from 0.
    """
    n, margins = len(found), np.empty(len(found))
    for k in range(n):
        margins[k] = now.losses[k] / (now.sides[k, 0] + now.sides[k, 1] + _TINY)
    typical, mean = margins[_order(margins)[n // 2]], _exact_sum(found) / n + _TINY
    for k in range(n):
        margin = min(margins[k], 4 * typical) if now.sides[k, 0] + now.sides[k, 1] > 0 else typical
        step = (0.02 + 0.1 * left) * margin
        price = now.prices[k] + step * min(found[k] / mean - 1, 4.0)
        now.prices[k] = price - min(max(price, -share * step), share * step)


@part
def _relocate(now: Clusters, rules: Rules, seed: int) -> None:
    """Let the centres that would be missed least split the clusters that would gain most, while that pays.

    A side of weight w that pulls with s / 2 has its mean s / 2w from the centre, and gains s^2 / 4w there.
    """
    (n, d), is_priced = now.means.shape, len(now.prices) > 0
    shifts, costs, losses = np.empty((n, 2)), np.empty(n), np.empty(n)  # a cost is minus a gain
    for k in range(n):
        costs[k] = (now.sides[k, 0] + now.sides[k, 1]) / (now.seen[k] + _TINY)
    mean_weight = _exact_sum(costs) / n if is_priced else 0.0
    for k in range(n):
        seen, lighter = now.seen[k], min(now.sides[k, 0], now.sides[k, 1])
        is_known = seen > rules.well_seen or (seen > rules.partly_seen and lighter > rules.least_side)
        can_split = is_known and lighter > 2.0**-40
        for side in range(2):
            shifts[k, side] = now.stretches[k] / (2 * now.sides[k, side] if can_split else np.inf)
        gain = now.foreseen[k] / 2 * (shifts[k, 0] + shifts[k, 1]) / (seen + _TINY)
        losses[k] = now.losses[k] / (seen + _TINY) if is_known else np.inf
        if is_priced:  # a move also evens out two clusters, whose prices go half of the way to 0
            worth = now.prices[k] / 2 * mean_weight
            gain, losses[k] = gain + worth if can_split else -np.inf, losses[k] + worth
        costs[k] = -gain

    movers, hosts, is_taken, n_taken = _order(losses), _order(costs), np.zeros(n, np.bool_), 0
    for at in range(max(1, n // rules.relocated_one_in)):
        mover, host = movers[at], hosts[at]
        if not losses[mover] < -costs[host]:
            break
        if mover == host or is_taken[mover] or is_taken[host]:
            continue
        for side, k in enumerate((mover, host)):  # the host last, as both halves are made from it
            shift = shifts[host, side] * (2 * side - 1)
            for j in range(d):
                now.means[k, j] = now.means[host, j] + shift * now.axes[host, j]
            portion = now.sides[host, side] / (now.sides[host, 0] + now.sides[host, 1])
            now.masses[k], now.mass_squares[k] = now.masses[host] * portion, now.mass_squares[host] * portion
        if is_priced:
            now.prices[mover] = now.prices[host]
        is_taken[mover] = is_taken[host] = True
        n_taken += 2

    axes, at = some_axes(n_taken, d, seed), 0
    for k in range(n):
        if is_taken[k]:
            for j in range(d):
                now.axes[k, j] = axes[at, j]
            now.stretches[k] = now.foreseen[k] = now.losses[k] = now.seen[k] = 0.0
            now.sides[k, 0] = now.sides[k, 1] = 0.0
            at += 1


@kernel
def conclude(totals: Array, low: Array, now: Clusters, rules: Rules, step: int, found: Array) -> float:
    """End a step that all clusters have absorbed: move the prices, and relocate. Returns the batch's SSE.

    `totals` is the table of sums that `scoring.score_rows` has filled. It is left zero.
    """
    require(len(totals) == len(found) == len(now.means) and 0 <= step < len(rules.rates))
    carry(totals)
    errors, fresh = np.empty(len(totals)), 1 / rules.n_batches
    for k in range(len(totals)):
        errors[k] = rounded(totals, k, 0, low[0])
        now.losses[k] = (1 - fresh) * now.losses[k] + fresh * (rounded(totals, k, 1, low[1]) / rules.unit)
    totals.fill(0)
    if len(now.prices):
        _reprice(now, found, rules.share, 1 - step / len(rules.rates))
    if rules.relocates[step]:
        _relocate(now, rules, step + 1)
    return _exact_sum(errors)
