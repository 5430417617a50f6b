"""A whole fit: start, iterate, refine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from dkmeans.algorithms.balance import balance, merit, trade
from dkmeans.algorithms.divisive import DIVISIVE, grow_tree
from dkmeans.algorithms.lloyd import Iterations, lloyd, settle
from dkmeans.algorithms.minibatch import FEWEST_BATCHES, ROWS_PER_CENTER, descend
from dkmeans.algorithms.refinement import refine
from dkmeans.algorithms.sample_start import SAMPLE_START, SampleStart
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.seeding import RANDOM, SEEDERS, derive
from dkmeans.algorithms.thorough import search
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.model.results import Solution, Splits
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.minibatch.batches import sort_into_batches
from dkmeans.passes.results.labels import CountIdle
from dkmeans.passes.survey import held


@dataclass(frozen=True)
class Method:
    """The settings that shape a result, but for K and the preparation of rows."""

    init: str | Array = "otsu-pca-part"  # an array is in the data's own units
    max_iter: int = 100
    tol: float = 1e-6
    n_bins: int = 256
    n_init: int = 1
    seed: int = 0
    refine: bool | Literal["thorough"] = False
    sample_size: int | None = None
    algorithm: str = "lloyd"  # or "minibatch"
    balance: float | None = None

    def starts_with(self, *names: str) -> bool:
        return isinstance(self.init, str) and self.init in names


Fit = tuple[Solution, Splits | None]  # with the tree that gave the start, if it was grown on all rows


@dataclass
class Attempts:
    best: list[Solution]
    count: int = 0


def fit(data: Data, ks: Sequence[int], method: Method) -> list[Fit]:
    """One fit for each K. They share one tree and their passes, and each is what it would be alone."""
    _check_enough_rows(data, max(ks))
    fits: list[Fit]
    if method.sample_size is not None and method.sample_size < data.n_rows:
        fits = [(solution, None) for solution in _fit_from_sample(data, ks, method)]
    else:
        fits = _fit_all_rows(data, ks, method)
    return [(_with_idle_rows(data, solution, None), tree) for solution, tree in fits]


def fit_tree(data: Data, n_clusters: int, method: Method) -> Fit:
    """The tree alone: its leaves are the clusters."""
    _check_enough_rows(data, n_clusters)
    tree = data.once("tree", lambda: grow_tree(data, n_clusters, str(method.init), method.n_bins))
    leaves, means = tree.leaves(), tree.centers()
    centers, weights = data.as_centers(means), tree.weights[leaves]
    sse = math.fsum([*tree.errors[leaves], *(weights * paired_distances(means, centers))])  # 0 but for cosine
    solution = Solution(centers, tree.counts[leaves], weights, sse, sse, [], True)
    return _with_idle_rows(data, solution, tree), tree


def takes_long(data: Data, n_clusters: int, method: Method) -> bool:
    """Whether Lloyd's iterations may well take a minute on a few cores, and mini-batches a fraction of it."""
    row_values = data.n_values // data.n_rows if data.is_mostly_zeros else data.n_columns
    work = data.n_rows * n_clusters * (row_values + 8) * min(method.max_iter, 100)
    return work >= 10**13 and method.max_iter >= 20 and data.n_rows >= ROWS_PER_CENTER * n_clusters


def _check_enough_rows(data: Data, n_clusters: int) -> None:
    if n_clusters > data.n_rows:
        raise too_few_rows(n_clusters, data.n_rows, data.name, data.n_skipped + data.n_idle)


def too_few_rows(n_clusters: int, n_rows: int, name: str, unusable: int = 0) -> InputError:
    others = f", beside {unusable:,} that are incomplete or have weight 0" if unusable else ""
    return InputError(
        f"n_clusters={n_clusters} (-k) is more than the {n_rows:,} usable row{'s' * (n_rows != 1)} of {name} "
        f"(n_samples={n_rows}{others}). Ask for fewer clusters, or give more rows."
    )


def _fit_all_rows(data: Data, ks: Sequence[int], method: Method) -> list[Fit]:
    tree = None
    if method.starts_with(*DIVISIVE):
        tree = data.once("tree", lambda: grow_tree(data, max(ks), str(method.init), method.n_bins))
    solutions = data.once("lloyd", lambda: _best_of_attempts(data, ks, method, tree))
    if method.max_iter:
        solutions = [
            data.once(f"refine {k}", partial(_refined, data, solution, method))
            if method.refine or method.balance is not None
            else solution
            for k, solution in zip(ks, solutions, strict=True)
        ]
    if method.refine == "thorough" and method.max_iter and method.balance is None:
        solutions = [
            data.once(f"search {k}", partial(search, data, solution, method.max_iter, method.tol))
            for k, solution in zip(ks, solutions, strict=True)
        ]
    return [(solution, tree and tree.first(k)) for k, solution in zip(ks, solutions, strict=True)]


def _refined(data: Data, found: Solution, method: Method) -> Solution:
    if method.balance is None:
        return refine(data, found, method.max_iter, method.tol, method.n_bins)
    # Balanced clusters have many poor optima, so the tree's one start is refined wherever that is quick.
    is_quick = method.algorithm == "lloyd" and data.n_rows * max(len(found.centers), 8) <= 1 << 15
    if not method.refine and not (is_quick and method.starts_with(*DIVISIVE)):
        return found
    n_tries = min(3 * len(found.centers), 24) * (4 if method.refine == "thorough" else 1)
    return trade(data, found, method.balance, n_tries, method.max_iter, method.tol)


def _best_of_attempts(data: Data, ks: Sequence[int], method: Method, tree: Splits | None) -> list[Solution]:
    n_distinct = n_even = data.n_rows
    if method.algorithm == "minibatch":
        with data.phase("minibatch"):
            n_distinct, n_even = data.once("deal", lambda: sort_into_batches(data))
    with data.resumed("Attempts", Attempts([])) as attempts:
        while attempts.count < (method.n_init if method.starts_with(*RANDOM) else 1):
            seed = derive(method.seed, attempts.count)
            starts = [
                data.once(f"start {k}", partial(_start, data, k, method, tree, seed, n_distinct)) for k in ks
            ]
            if method.algorithm == "minibatch":
                found = _by_batches(data, starts, method, n_distinct, n_even)
            else:
                found = _iterated(data, starts, method)
            pairs = zip(attempts.best or found, found, strict=True)
            attempts.best = [min(pair, key=partial(merit, data, method.balance)) for pair in pairs]
            attempts.count += 1
            data.next_round()
    return attempts.best


def _iterated(data: Data, starts: Sequence[Array], method: Method) -> list[Solution]:
    if method.balance is None:
        return lloyd(data, starts, method.max_iter, method.tol)
    return _balanced(data, [Iterations(start) for start in starts], method)


def _balanced(data: Data, ends: Sequence[Iterations], method: Method) -> list[Solution]:
    assert method.balance is not None
    return [
        data.once(f"balance {at}", partial(balance, data, end, method.balance, method.max_iter, method.tol))
        for at, end in enumerate(ends)
    ]


def _by_batches(
    data: Data, starts: Sequence[Array], method: Method, n_distinct: int, n_even: int
) -> list[Solution]:
    def epochs(start: Array) -> Iterations:
        if SampleStart.of(*start.shape).suits(n_distinct, n_even) and data.most_batches >= FEWEST_BATCHES:
            return descend(data, start, method.max_iter, n_distinct, method.balance)
        if method.balance is not None:
            return Iterations(start)
        (found,) = lloyd(data, [start], method.max_iter, method.tol)
        return Iterations(found.centers, found.history, found.converged)

    with data.phase("minibatch"):
        ends = [data.once(f"epochs {at}", partial(epochs, one)) for at, one in enumerate(starts)]
        return settle(data, ends) if method.balance is None else _balanced(data, ends, method)


def _start(data: Data, k: int, method: Method, tree: Splits | None, seed: int, n_distinct: int = 0) -> Array:
    if tree is not None:
        return tree.first(k).centers()
    if not isinstance(method.init, str):
        return data.scaled_start(method.init)
    with data.phase("seeding"):
        if method.init == SAMPLE_START:
            return SampleStart.of(k, data.n_columns).centers(data, n_distinct, method.n_bins)
        return SEEDERS[method.init](data, k, seed)


def _fit_from_sample(data: Data, ks: Sequence[int], method: Method) -> list[Solution]:
    with data.phase("sample"):
        starts = [data.once(f"sample {k}", partial(_start_from_sample, data, k, method)) for k in ks]
    solutions = data.once("lloyd", lambda: _iterated(data, starts, method))
    if method.refine != "thorough":
        return solutions
    # What suits the sample better may suit all rows worse.
    refined = data.once("refined", lambda: _fit_from_sample(data, ks, replace(method, refine=True)))
    return [
        min(pair, key=partial(merit, data, method.balance)) for pair in zip(refined, solutions, strict=True)
    ]


def _start_from_sample(data: Data, k: int, method: Method) -> Array:
    assert method.sample_size is not None
    x, weights = draw_sample(data, method.sample_size, k)
    method = replace(method, sample_size=None)
    if not isinstance(method.init, str) or method.init == "first":  # these do not come from the sample
        method = replace(method, init=_start(data, k, method, None, 0))
    with held(data, x, weights, k, data.cosine) as sample:
        ((solution, _),) = _fit_all_rows(sample, [min(k, sample.n_rows)], method)
    return solution.centers


def _with_idle_rows(data: Data, solution: Solution, splits: Splits | None) -> Solution:
    if not data.n_idle:
        return solution
    centers = solution.centers
    with data.phase("labels"):
        idle = data.reduce(CountIdle(splits.labeller(centers) if splits else solution.labeller()))
    return replace(solution, counts=solution.counts + idle)
