"""Mini-batch k-means: each step assigns one batch of rows, moves the centres, and may relocate a few.

An epoch is one step for each batch, and so sees every row once. A step has three parts:

1. Each row of the batch goes to the centre that scores best, and to one side of that cluster's axis.
2. Each centre moves towards its rows, at a rate that falls until it remembers most of an epoch. Its axis
   turns towards where its two sides pull apart. With balance, its price follows its weight.
3. Now and then, a centre that would be little missed *relocates*: it splits a cluster along its axis. That
   is after the idea of Bessa and others' e-means (arXiv 2611.09501).

This module sets the rates and the rules. `kernels/minibatch/steps.py` is a step as a loop, and
`kernels/minibatch/clusters.py` has the formulas of the last two parts.

Lloyd's fixed points are poor when rows are wide and clusters small, as each row pulls its own centre towards
itself. Here a centre is a running mean, which has all but forgotten a row by the time that row comes again.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.lloyd import Iterations
from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.minibatch.scoring import Units
from dkmeans.passes.minibatch.steps import Clusters, Rules, Steps, some_axes


@dataclass
class Running:
    """Where the steps stand. `Clusters` describes the arrays that it has too."""

    means: Array
    masses: Array
    mass_squares: Array
    axes: Array
    stretches: Array
    foreseen: Array
    sides: Array
    losses: Array
    seen: Array
    final_means: Array
    final_masses: Array
    guides: Array | None = None  # the means of groups of centres, if there are many
    n_steps: int = 0
    history: list[float] = field(default_factory=list)  # the SSE of each epoch, while its centres moved
    prices: Array | None = None

    @property
    def clusters(self) -> Clusters:
        arrays = vars(self) | {"prices": np.empty(0) if self.prices is None else self.prices}
        return Clusters(*(arrays[name] for name in Clusters._fields))

    @clusters.setter
    def clusters(self, clusters: Clusters) -> None:
        vars(self).update(clusters._asdict(), prices=clusters.prices if len(clusters.prices) else None)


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
    """Take a step for each batch of so many epochs. Returns the centres, and the SSE of each epoch."""
    n_batches, rules = batching.n_batches, _rules(data, n_epochs, batching, balance)
    initial = _initial(start, batching.n_distinct / n_batches, n_batches)
    initial.prices = np.zeros(len(start)) if balance is not None and n_epochs else None
    with data.resumed("Running", initial) as now:
        steps = Steps(data, now.clusters, now.guides, rules, batching.units)
        while now.n_steps < n_epochs * n_batches:
            epoch, number = divmod(now.n_steps, n_batches)
            data.announce(epoch + 1, now.history[epoch - 1] if epoch else None)
            sses, history = steps.take(now.n_steps, n_batches - number), now.history
            for sse in sses:
                history = [*history[:epoch], sum(history[epoch:]) + sse]
            now.clusters, now.guides, now.history = steps.clusters(), steps.guides, history
            now.n_steps += len(sses)
    return Iterations(now.final_means, now.history, prices=now.prices)


def _rules(data: Data, n_epochs: int, batching: Batching, balance: float | None) -> Rules:
    n_batches, steps = batching.n_batches, np.arange(n_epochs * batching.n_batches)
    first_rate, last_rate = thresholds.FIRST_RATE, thresholds.LAST_RATE_BY_EPOCH / n_batches
    return Rules(
        rates=first_rate + (last_rate - first_rate) * steps / len(steps),
        relocates=((steps + 1) % thresholds.RELOCATE_EVERY == 0) & (steps < len(steps) - n_batches),
        n_batches=n_batches,
        unit=batching.units.weight,
        cosine=data.cosine,
        share=balance or 0.0,
        least_factor=thresholds.LEAST_FACTOR,
        relocated_one_in=thresholds.RELOCATED_ONE_IN,
        well_seen=thresholds.WELL_SEEN,
        partly_seen=thresholds.PARTLY_SEEN,
        least_side=thresholds.LEAST_SIDE,
    )


def _initial(start: Array, batch_weight: float, n_batches: int) -> Running:
    """Return the state before the first step, in which the start counts for a tenth of a batch."""
    (k, d), masses = start.shape, np.full(len(start), batch_weight / len(start) / 10)
    zeros, axes = np.zeros(k), some_axes(k, d, 0)
    return Running(
        start, masses, masses / n_batches, axes, zeros, zeros, np.zeros((k, 2)), zeros, zeros, start, zeros
    )
