"""A whole fit: start, iterate, refine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dkmeans.algorithms.divisive import DIVISIVE, Splits, grow_tree
from dkmeans.algorithms.lloyd import Solution, as_centers, lloyd_together
from dkmeans.algorithms.refinement import refine
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.seeding import RANDOM, SEEDERS, derive
from dkmeans.arrays import Array, frozen
from dkmeans.engine.checkpoint import resumable
from dkmeans.engine.memory import Needs
from dkmeans.errors import InputError
from dkmeans.kernels.distances import own_distances
from dkmeans.kernels.limbs import ALL_LIMBS
from dkmeans.kernels.nearest import bounds_bytes
from dkmeans.passes.labels import CountIdle, Labeller
from dkmeans.passes.survey import Data, survey


@dataclass(frozen=True)
class Method:
    """The settings that shape a result, but for K and the preparation of rows."""

    init: str | Array = "otsu-pca-part"  # an array is in the data's own units
    max_iter: int = 100
    tol: float = 1e-6
    n_bins: int = 256
    n_init: int = 1
    seed: int = 0
    refine: bool = False
    sample_size: int | None = None

    def starts_with(self, *names: str) -> bool:
        return isinstance(self.init, str) and self.init in names

    def needs(self, ks: Sequence[int], n_columns: int) -> Needs:
        d, k = n_columns, sum(ks)
        summaries = [16 * ALL_LIMBS * d, 32 * k * (d + 1)]  # the survey's, and Lloyd's
        if self.starts_with(*DIVISIVE) or self.refine:
            summaries.append(16 * self.n_bins)
        if self.starts_with("pca-part", "otsu-pca-part") or self.refine:
            summaries.append(8 * (d + 1) * (d + 2))
        if self.starts_with("k-means||"):
            summaries.append(320 * max(ks) * (d + 1))
        summaries.append(8 * (self.sample_size or 0) * (d + 2))
        return Needs(sum(bounds_bytes(k, d) for k in ks), max(summaries))


@resumable
@dataclass(frozen=True)
class Fit:
    solution: Solution
    splits: Splits | None  # the tree that gave the start, if it was grown on all rows


@resumable
@dataclass
class Attempts:
    best: list[Solution]
    count: int = 0


def fit(data: Data, ks: Sequence[int], method: Method) -> list[Fit]:
    """One fit for each K. They share one tree and their passes, and each is what it would be alone."""
    check_enough_rows(data, max(ks))
    once = data.rows.checkpoint.once
    if method.sample_size is not None and method.sample_size < data.n_rows:
        with data.rows.phase("sample"):
            starts = [once(f"sample {k}", partial(_start_from_sample, data, k, method)) for k in ks]
        solutions = once("lloyd", lambda: lloyd_together(data, starts, method.max_iter, method.tol))
        fits = [Fit(solution, None) for solution in solutions]
    else:
        fits = _fit_all_rows(data, ks, method)
    return [replace(found, solution=_with_idle_rows(data, found.solution, None)) for found in fits]


def fit_tree(data: Data, n_clusters: int, method: Method) -> Fit:
    """The tree alone: its leaves are the clusters."""
    check_enough_rows(data, n_clusters)
    splits = data.rows.checkpoint.once(
        "tree", lambda: grow_tree(data, n_clusters, str(method.init), method.n_bins)
    )
    leaves, means = splits.leaves(), splits.centers()
    centers, weights = as_centers(data, means), splits.weights[leaves]
    offsets = own_distances(frozen(means), centers, np.arange(len(means), dtype=np.int32))  # 0 but for cosine
    sse = math.fsum([*splits.errors[leaves], *(weights * offsets)])
    solution = Solution(centers, splits.counts[leaves], weights, sse, sse, [], True)
    return Fit(_with_idle_rows(data, solution, splits), splits)


def check_enough_rows(data: Data, n_clusters: int) -> None:
    if n_clusters > data.n_rows:
        unusable = data.n_skipped + data.n_idle
        raise too_few_rows(n_clusters, data.n_rows, data.rows.source.name, unusable)


def too_few_rows(n_clusters: int, n_rows: int, name: str, unusable: int = 0) -> InputError:
    others = f", beside {unusable:,} that are incomplete or have weight 0" if unusable else ""
    return InputError(
        f"n_clusters={n_clusters} (-k) is more than the {n_rows:,} usable row{'s' * (n_rows != 1)} of {name} "
        f"(n_samples={n_rows}{others}). Ask for fewer clusters, or give more rows."
    )


def _fit_all_rows(data: Data, ks: Sequence[int], method: Method) -> list[Fit]:
    once, tree = data.rows.checkpoint.once, None
    if method.starts_with(*DIVISIVE):
        tree = once("tree", lambda: grow_tree(data, max(ks), str(method.init), method.n_bins))
    solutions = once("lloyd", lambda: _best_of_attempts(data, ks, method, tree))
    if method.refine and method.max_iter:
        limits = method.max_iter, method.tol, method.n_bins
        solutions = [
            once(f"refine {k}", partial(refine, data, solution, *limits))
            for k, solution in zip(ks, solutions, strict=True)
        ]
    return [Fit(solution, tree and tree.first(k)) for k, solution in zip(ks, solutions, strict=True)]


def _best_of_attempts(data: Data, ks: Sequence[int], method: Method, tree: Splits | None) -> list[Solution]:
    checkpoint = data.rows.checkpoint
    with checkpoint.working(Attempts([])) as attempts:
        while attempts.count < (method.n_init if method.starts_with(*RANDOM) else 1):
            seed = derive(method.seed, attempts.count)
            starts = [checkpoint.once(f"start {k}", partial(_start, data, k, method, tree, seed)) for k in ks]
            found = lloyd_together(data, starts, method.max_iter, method.tol)
            pairs = zip(attempts.best or found, found, strict=True)
            attempts.best = [min(pair, key=lambda solution: solution.inertia) for pair in pairs]
            attempts.count += 1
            checkpoint.end_round()
    return attempts.best


def _start(data: Data, k: int, method: Method, tree: Splits | None, seed: int) -> Array:
    if tree is not None:
        return tree.first(k).centers()
    if not isinstance(method.init, str):
        centers = data.rows.preparation.scaled(method.init)
        data.check_centers(centers, "the centres of init= (--init)")
        return centers
    with data.rows.phase("seeding"):
        return SEEDERS[method.init](data, k, seed)


def _start_from_sample(data: Data, k: int, method: Method) -> Array:
    assert method.sample_size is not None
    rows = data.rows
    x, weights = draw_sample(data, method.sample_size, k)
    method = replace(method, sample_size=None)
    if not isinstance(method.init, str) or method.init == "first":  # these do not come from the sample
        method = replace(method, init=_start(data, k, method, None, 0))
    with rows.held(x, weights, method.needs([k], data.n_columns), k) as held:
        sample = survey(held, cosine=rows.preparation.cosine)
        return _fit_all_rows(sample, [min(k, sample.n_rows)], method)[0].solution.centers


def _with_idle_rows(data: Data, solution: Solution, splits: Splits | None) -> Solution:
    if not data.n_idle:
        return solution
    with data.rows.phase("labels"):
        idle = data.rows.reduce(CountIdle(Labeller(solution.centers, splits)))
    return replace(solution, counts=solution.counts + idle)
