"""Mini-batch k-means: each step assigns one batch of rows, moves the centres, and may relocate a few.

`descend` has the steps. An epoch is one step for each batch, and so sees every row once. To relocate is to
let a centre that would be little missed split another cluster, after the idea of Bessa and others' e-means
(arXiv 2611.09501).

Lloyd's fixed points are poor when rows are wide and clusters small, as each row pulls its own centre towards
itself. Here a centre is a running mean, which has all but forgotten a row by the time that row comes again.
Only + - x / and square roots are used, one element at a time, so the bits are the same everywhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import Iterations
from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.minibatch.batches import Batch, Sides, along, some_axes, turned
from dkmeans.passes.minibatch.scoring import Scorer, Units, regrouped

_TINY = 1e-300  # stands in for a divisor of zero


@dataclass
class Running:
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
    guides: Array | None = None  # the means of groups of centres, if there are many
    n_steps: int = 0
    history: list[float] = field(default_factory=list)  # the SSE of each epoch, while its centres moved
    prices: Array | None = None  # added to the squared distances, to balance the clusters


@dataclass(frozen=True)
class Batching:
    """How the steps from one start divide the rows, and score the centres."""

    n_batches: int  # in an epoch
    n_distinct: int  # rows
    units: Units

    @staticmethod
    def of(data: Data, start: Array, n_distinct: int) -> Batching:
        """Choose the number of batches and the way of scoring for this start."""
        full = n_distinct // (thresholds.ROWS_PER_CENTER * len(start))
        n_batches = max(thresholds.FEWEST_BATCHES, min(full, thresholds.MOST_BATCHES, data.most_batches))
        return Batching(n_batches, n_distinct, Units.of(data, start, n_distinct))


def descend(data: Data, start: Array, n_epochs: int, batching: Batching, balance: float | None) -> Iterations:
    """Take a mini-batch step for each batch of so many epochs.

    Returns the centres, and the SSE of each epoch.
    """
    n_batches, units = batching.n_batches, batching.units
    n_steps = n_epochs * n_batches
    first_rate, last_rate = thresholds.FIRST_RATE, thresholds.LAST_RATE_BY_EPOCH / n_batches
    initial = _initial(start, batching.n_distinct / n_batches, n_batches)
    initial.prices = np.zeros(len(start)) if balance is not None and n_epochs else None
    with data.resumed("Running", initial) as now:
        while now.n_steps < n_steps:
            epoch, number = divmod(now.n_steps, n_batches)
            data.announce(epoch + 1, now.history[epoch - 1] if epoch else None)
            # 1. Assign a batch. A mean of n rows is 1 + 1 / n times as far from a new row as the true centre.
            centers, n = data.as_centers(now.means), now.masses * now.masses / (now.mass_squares + _TINY)
            grouping = regrouped(centers, now.guides, units)
            offsets = None if now.prices is None else now.prices - now.prices.min()
            scorer = Scorer(
                centers, np.maximum(n / (n + 1), thresholds.LEAST_FACTOR), units, grouping, offsets
            )
            batch = Batch(data, number, n_batches, scorer, now.means, now.axes)
            # 2. Move the centres, at a rate that falls until they remember most of an epoch.
            rate = first_rate + (last_rate - first_rate) * now.n_steps / n_steps
            new = _blank(now, is_last := epoch == n_epochs - 1)
            batch.for_each(partial(_absorb, now, new, rate, 1 / n_batches, is_last))
            if balance is not None:
                new.prices = _repriced(now, new, 1 / n_batches, balance, 1 - now.n_steps / n_steps)
            # 3. Now and then, let a centre that is little missed split another cluster.
            if not is_last and (now.n_steps + 1) % thresholds.RELOCATE_EVERY == 0:
                _relocate(new)
            new.history = [*now.history[:epoch], sum(now.history[epoch:]) + batch.sse]
            new.guides, new.n_steps = grouping and grouping[1], now.n_steps + 1
            vars(now).update(vars(new))
    return Iterations(now.final_means, now.history, prices=now.prices)


def _initial(start: Array, batch_weight: float, n_batches: int) -> Running:
    """Return the state before the first step, in which the start counts for a tenth of a batch."""
    (k, d), masses = start.shape, np.full(len(start), batch_weight / len(start) / 10)
    zeros, axes = np.zeros(k), some_axes(k, d, 0)
    return Running(
        start, masses, masses / n_batches, axes, zeros, zeros, np.zeros((k, 2)), zeros, zeros, start, zeros
    )


def _blank(now: Running, is_last: bool) -> Running:
    """Copy the state with new arrays for what a step changes, since a checkpoint may hold the old ones."""
    arrays = {name: value for name, value in vars(now).items() if isinstance(value, np.ndarray)}
    changed = [
        name
        for name in arrays
        if name not in ("guides", "prices") and (is_last or not name.startswith("final"))
    ]
    return replace(now, **{name: np.empty_like(arrays[name]) for name in changed})  # type: ignore[arg-type]


def _absorb(
    old: Running, new: Running, rate: float, fresh: float, is_last: bool, some: slice, batch: Sides
) -> None:
    """Update some clusters' running means, axes and losses by what they got of a batch."""
    weights = batch.weights[:, 0] + batch.weights[:, 1]
    keep = 1 - rate * np.minimum(weights / 4, 1)  # a cluster whose rows are rare does not forget them
    new.masses[some] = masses = keep * old.masses[some] + rate * weights
    new.mass_squares[some] = keep * keep * old.mass_squares[some] + rate * rate * weights
    new.means[some] = old.means[some] + batch.pull * (rate / (masses + _TINY))[:, None]

    axes, memory = old.axes[some], 1 - fresh
    new.axes[some], new.stretches[some] = turned(axes, memory * old.stretches[some], batch.stretch, fresh)
    new.foreseen[some] = memory * old.foreseen[some] + fresh * along(batch.stretch, axes)
    new.sides[some] = memory * old.sides[some] + fresh * batch.weights
    new.losses[some] = memory * old.losses[some] + fresh * batch.losses
    new.seen[some] = memory * old.seen[some] + fresh

    if is_last:
        new.final_masses[some] = masses = old.final_masses[some] + weights
        before = np.where(old.final_masses[some, None] > 0, old.final_means[some], old.means[some])
        pull = batch.pull + weights[:, None] * (old.means[some] - before)
        new.final_means[some] = before + pull / (masses + _TINY)[:, None]


def _repriced(old: Running, new: Running, fresh: float, share: float, left: float) -> Array:
    """Return the prices after a step: higher for the heavy clusters, and lower for the light ones.

    A row's margin is its second-best score less its best. A price that rises by its rows' mean margin sends
    most of them away, so that is the unit of a step.

    Only weight beyond the limits moves a price from 0.
    """
    assert old.prices is not None
    lately = new.sides[:, 0] + new.sides[:, 1]
    weights = lately - (1 - fresh) * (old.sides[:, 0] + old.sides[:, 1])  # of this batch
    margins = new.losses / (lately + _TINY)
    typical = np.sort(margins)[len(margins) // 2]
    steps = (0.02 + 0.1 * left) * np.where(lately > 0, np.minimum(margins, 4 * typical), typical)
    surplus = weights / (math.fsum(weights) / len(weights) + _TINY) - 1
    prices = old.prices + steps * surplus.clip(max=4)
    return prices - prices.clip(-share * steps, share * steps)


def _relocate(now: Running) -> None:
    """Move the centres of least loss to split the clusters of greatest gain, for as long as that pays.

    A side of weight w that pulls with s / 2 has its mean s / 2w from the centre, and gains s^2 / 4w there.
    """
    (k, d), seen = now.means.shape, now.seen + _TINY
    is_known = (now.seen > 0.7) | ((now.seen > 0.32) & (now.sides.min(axis=1) > 0.25))
    can_split = is_known & (now.sides.min(axis=1) > 2.0**-40)
    shifts = now.stretches[:, None] / np.where(can_split[:, None], 2 * now.sides, np.inf)
    gains = now.foreseen / 2 * (shifts[:, 0] + shifts[:, 1]) / seen
    losses = np.where(is_known, now.losses / seen, np.inf)
    if now.prices is not None:  # a move also evens out two clusters, whose prices go half of the way to 0
        worth = now.prices / 2 * (math.fsum((now.sides[:, 0] + now.sides[:, 1]) / seen) / k)
        gains, losses = np.where(can_split, gains + worth, -np.inf), losses + worth
    least_missed = np.argsort(losses, kind="stable")[: max(1, k // thresholds.RELOCATED_ONE_IN)].tolist()
    is_taken = np.zeros(k, bool)
    for mover, host in zip(least_missed, np.argsort(-gains, kind="stable").tolist(), strict=False):
        if not losses[mover] < gains[host]:
            break
        if mover != host and not is_taken[pair := [mover, host]].any():
            shares = now.sides[host] / (now.sides[host, 0] + now.sides[host, 1])
            now.means[pair] = now.means[host] + (shifts[host] * [-1, 1])[:, None] * now.axes[host]
            now.masses[pair], now.mass_squares[pair] = (
                now.masses[host] * shares,
                now.mass_squares[host] * shares,
            )
            if now.prices is not None:
                now.prices[mover] = now.prices[host]
            is_taken[pair] = True
    now.axes[is_taken] = some_axes(int(is_taken.sum()), d, now.n_steps + 1)
    for running in (now.stretches, now.foreseen, now.sides, now.losses, now.seen):
        running[is_taken] = 0
