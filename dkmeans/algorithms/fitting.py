"""A whole fit: start, iterate, refine."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.alignment import aligned
from dkmeans.algorithms.balance import balance, merit, trade
from dkmeans.algorithms.divisive import grow_tree
from dkmeans.algorithms.far_rows import serve_far_rows
from dkmeans.algorithms.keeping import lloyd_keeping_labels
from dkmeans.algorithms.lloyd import Iterations, lloyd, settle
from dkmeans.algorithms.minibatch import Batching, descend
from dkmeans.algorithms.missed_limits import meet_limits
from dkmeans.algorithms.recipes import Recipes
from dkmeans.algorithms.refinement import refine
from dkmeans.algorithms.sample_start import SampleStart
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.seeding import SEEDERS, derive
from dkmeans.algorithms.thorough import search
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.model.recipe import Recipe
from dkmeans.model.results import Solution, Splits
from dkmeans.model.settings import DIVISIVE, KMEANS, MINIBATCH, RANDOM, SAMPLE_START, Settings
from dkmeans.passes.data import Data
from dkmeans.passes.lloyd.distances import paired_distances
from dkmeans.passes.minibatch.batches import sort_into_batches
from dkmeans.passes.results.labels import CountIdle
from dkmeans.passes.survey import held


class Fit(NamedTuple):
    """The result for one K."""

    solution: Solution
    tree: Splits | None  # that gave the start, if it was grown on all rows
    recipe: Recipe | None


@dataclass
class Attempts:
    """The best solution for each K after `count` starts, as a checkpoint saves it."""

    best: list[Solution]
    count: int = 0


def fit(data: Data, ks: Sequence[int], settings: Settings) -> list[Fit]:
    """Fit each K. They share one tree and their passes, and each is what it would be alone."""
    if not settings.from_model or settings.balance is not None:  # a model's clusters may stay empty
        _check_enough_rows(data, max(ks))
    recipes, tree = Recipes.begin(data, settings, len(ks)), None
    if settings.from_model:
        solutions = [_fit_from_model(data, settings, recipes)]
    elif settings.sample_size is None or settings.sample_size >= data.n_rows:
        solutions, tree = _fit_all_rows(data, ks, settings, recipes)
    elif settings.estimator == MINIBATCH:
        solutions = list(data.once("lloyd", lambda: _batches_of_sample(data, ks, settings, recipes)))
    else:
        solutions = list(_fit_from_sample(data, ks, settings, recipes))
    for at, k in enumerate(ks):
        solutions[at] = _repaired(data, k, solutions[at], settings, partial(recipes.note, at))
    return [
        Fit(_with_idle_rows(data, solution, None), tree and tree.first(k), recipes.finished(at, solution))
        for at, (k, solution) in enumerate(zip(ks, solutions, strict=True))
    ]


def fit_tree(data: Data, n_clusters: int, settings: Settings) -> Fit:
    """Grow the tree alone, whose leaves are the clusters."""
    _check_enough_rows(data, n_clusters)
    tree = data.once("tree", lambda: grow_tree(data, n_clusters, str(settings.init), settings.n_bins))
    leaves, means = tree.leaves(), tree.centers()
    centers, weights = data.as_centers(means), tree.weights[leaves]
    sse = math.fsum([*tree.errors[leaves], *(weights * paired_distances(means, centers))])  # 0 but for cosine
    solution = Solution(centers, tree.counts[leaves], weights, sse, sse, [], True)
    return Fit(_with_idle_rows(data, solution, tree), tree, Recipe(str(settings.init), method="tree"))


def takes_long(data: Data, n_clusters: int, settings: Settings) -> bool:
    """Tell whether Lloyd's iterations may take a minute on a few cores, and mini-batches a fraction of it."""
    row_values = data.n_values // data.n_rows if data.is_mostly_zeros else data.n_columns
    work = data.n_rows * n_clusters * (row_values + 8) * min(settings.max_iter, 100)
    return (
        work >= 10**13 and settings.max_iter >= 20 and data.n_rows >= thresholds.ROWS_PER_CENTER * n_clusters
    )


def _check_enough_rows(data: Data, n_clusters: int) -> None:
    if n_clusters > data.n_rows:
        raise too_few_rows(n_clusters, data.n_rows, data.name, data.n_skipped + data.n_idle)


def too_few_rows(n_clusters: int, n_rows: int, name: str, unusable: int = 0) -> InputError:
    """Return the error for more clusters than usable rows."""
    others = f", beside {unusable:,} that are incomplete or have weight 0" if unusable else ""
    return InputError(
        f"n_clusters={n_clusters} (-k) is more than the {n_rows:,} usable row{'s' * (n_rows != 1)} of {name} "
        f"(n_samples={n_rows}{others}). Ask for fewer clusters, or give more rows."
    )


def _fit_all_rows(
    data: Data, ks: Sequence[int], settings: Settings, recipes: Recipes
) -> tuple[list[Solution], Splits | None]:
    """Start, iterate and refine for each K. Also returns the tree, if one gave the starts."""
    tree = None
    if settings.starts_with(*DIVISIVE):
        tree = data.once("tree", lambda: grow_tree(data, max(ks), str(settings.init), settings.n_bins))
    solutions = list(data.once("lloyd", lambda: _best_of_attempts(data, data, ks, settings, tree, recipes)))
    for at, k in enumerate(ks):
        solutions[at] = _with_refinements(data, k, solutions[at], settings, partial(recipes.note, at))
    return solutions, tree


def _fit_from_model(data: Data, settings: Settings, recipes: Recipes) -> Solution:
    """Iterate on all rows from a model's centres, which keep their numbers.

    No centre is relocated, as an empty cluster, mini-batches and the start of balance would otherwise do.
    Refinement is asked to move centres, so its result is numbered after the start.
    """
    start = data.as_centers(_start(data, k := settings.n_clusters, settings, None, 0))
    if settings.balance is None:
        found = data.once("lloyd", lambda: lloyd_keeping_labels(data, start, settings.max_iter, settings.tol))
    else:
        (found,) = _balanced(data, [Iterations(start, prices=np.zeros(k))], settings)
    if not settings.refine or data.n_rows < k:
        return found
    found = _with_refinements(data, k, found, settings, partial(recipes.note, 0))
    return found.reordered(aligned(found.centers, start)[0])


def _with_refinements(
    data: Data, k: int, found: Solution, settings: Settings, note: Callable[..., None]
) -> Solution:
    note(refinements=(refinements := _refinements(data, found, settings)))
    if refinements:
        found = data.once(f"refine {k}", partial(_refined, data, found, settings))
    if "swaps" in refinements:
        found = data.once(f"search {k}", partial(search, data, found, settings.max_iter, settings.tol))
    return found


def _repaired(data: Data, k: int, found: Solution, settings: Settings, note: Callable[..., None]) -> Solution:
    """Return the method's result, or if that is absurd, a repair of it."""
    if settings.balance is not None:
        may_move = settings.max_iter > 0
        fault, repair = "missed limits", partial(meet_limits, data, found, settings.balance, may_move)
    elif settings.estimator == MINIBATCH and settings.max_iter and not settings.from_model:
        fault, repair = "far rows", partial(serve_far_rows, data, found, settings)
    else:
        return found
    if (better := data.once(f"repair {k}", repair)) is None:
        return found
    note(repair=fault)
    return better


def _refinements(data: Data, found: Solution, settings: Settings) -> tuple[str, ...]:
    """Name the searches for a lower SSE that follow the iterations."""
    if not settings.max_iter:
        return ()
    if settings.balance is None:
        return {False: (), True: ("split and merge",), "thorough": ("split and merge", "swaps")}[
            settings.refine
        ]
    # Balanced clusters have many poor optima, so the tree's one start is refined wherever that is quick.
    is_quick = data.n_rows * max(len(found.centers), 8) <= thresholds.QUICK_TRADE_WORK
    is_unasked = is_quick and settings.estimator == KMEANS and settings.starts_with(*DIVISIVE)
    return ("trades",) if settings.refine or is_unasked else ()


def _refined(data: Data, found: Solution, settings: Settings) -> Solution:
    if settings.balance is None:
        return refine(data, found, settings.max_iter, settings.tol, settings.n_bins)
    n_tries = min(thresholds.TRADES_PER_CENTER * len(found.centers), thresholds.MOST_TRADES)
    n_tries *= thresholds.THOROUGH_TRADES if settings.refine == "thorough" else 1
    return trade(data, found, settings.balance, n_tries, settings.max_iter, settings.tol)


def _best_of_attempts(
    data: Data, sample: Data, ks: Sequence[int], settings: Settings, tree: Splits | None, recipes: Recipes
) -> list[Solution]:
    """Iterate from each start in turn, and keep the best solution for each K.

    Starts and mini-batches come from `sample`, which may be `data` itself.
    """
    n_distinct = n_even = data.n_rows
    if settings.estimator == MINIBATCH:
        with data.phase("minibatch"):
            # The name of this step is part of the checkpoint's format.
            n_distinct, n_even = data.once("deal", lambda: sort_into_batches(sample))
    for at, k in enumerate(ks if settings.starts_with(SAMPLE_START) else ()):
        recipes.note(at, start=SampleStart.of(k, data.n_columns).name(sample, n_distinct))
    rank, seeded = partial(merit, data, settings.balance), sample if _starts_from_sample(settings) else data
    with data.resumed("Attempts", Attempts([])) as attempts:
        while attempts.count < (settings.n_init if settings.starts_with(*RANDOM) else 1):
            seed = derive(settings.random_state, attempts.count)
            starts = [
                data.once(f"start {k}", partial(_start, seeded, k, settings, tree, seed, n_distinct))
                for k in ks
            ]
            if settings.estimator == MINIBATCH:
                found, choices = _by_batches(data, sample, starts, settings, n_distinct, n_even)
            else:
                found, choices = _iterated(data, starts, settings), [{} for _ in ks]
            pairs = zip(attempts.best or found, found, strict=True)
            attempts.best = [min(pair, key=rank) for pair in pairs]
            for at, best in enumerate(attempts.best):
                recipes.note(at, **(choices[at] if best is found[at] else {}))
            attempts.count += 1
            data.next_round()
    return attempts.best


def _iterated(data: Data, starts: Sequence[Array], settings: Settings) -> list[Solution]:
    if settings.balance is None:
        return lloyd(data, starts, settings.max_iter, settings.tol)
    return _balanced(data, [Iterations(start) for start in starts], settings)


def _balanced(data: Data, ends: Sequence[Iterations], settings: Settings) -> list[Solution]:
    assert settings.balance is not None
    return [
        data.once(
            f"balance {at}", partial(balance, data, end, settings.balance, settings.max_iter, settings.tol)
        )
        for at, end in enumerate(ends)
    ]


def _by_batches(
    data: Data, sample: Data, starts: Sequence[Array], settings: Settings, n_distinct: int, n_even: int
) -> tuple[list[Solution], list[dict[str, Any]]]:
    """Run mini-batches where they pay, and else Lloyd's iterations. Also returns what each start got.

    Either runs on `sample`, and the clusters are then those of `data`.
    """
    ends, choices = [], list[dict[str, Any]]()
    with data.phase("minibatch"):
        for at, start in enumerate(starts):
            if obstacle := SampleStart.of(*start.shape).obstacle(sample, n_distinct, n_even):
                epochs = partial(_without_batches, sample, start, settings)
                choices.append({"fallback": obstacle})
            else:
                batching = Batching.of(sample, start, n_distinct)
                epochs = partial(descend, sample, start, settings.max_iter, batching, settings.balance)
                how = {"scoring": batching.units.scoring, "search": batching.units.search}
                choices.append({"method": "minibatch", "n_batches": batching.n_batches, **how})
            ends.append(data.once(f"epochs {at}", epochs))
            if sample is not data:
                ends[at] = data.once(
                    f"carried {at}", partial(_carried_over, data, sample, ends[at], settings)
                )
        return settle(data, ends) if settings.balance is None else _balanced(data, ends, settings), choices


def _without_batches(data: Data, start: Array, settings: Settings) -> Iterations:
    """Stand in for mini-batches where they do not pay, with Lloyd's iterations."""
    if settings.balance is not None:  # its own iterations follow
        return Iterations(start)
    (found,) = lloyd(data, [start], settings.max_iter, settings.tol)
    return Iterations(found.centers, found.history, found.converged)


def _carried_over(data: Data, sample: Data, end: Iterations, settings: Settings) -> Iterations:
    """Turn where the epochs on a sample ended into a start for the last passes over all rows."""
    if settings.balance is not None:  # rounds on the sample spare up to half of those on all rows
        (found,) = _balanced(sample, [end], settings)
        assert found.offsets is not None
        end = Iterations(found.centers, found.history, prices=found.offsets - np.median(found.offsets))
    factor = float(data.moments.weights()[0] / sample.moments.weights()[0])
    return replace(end, history=[factor * sse for sse in end.history])


def _start(
    data: Data, k: int, settings: Settings, tree: Splits | None, seed: int, n_distinct: int = 0
) -> Array:
    """Return the starting centres: the tree's, the caller's, or those of the method that `init` names."""
    if tree is not None:
        return tree.first(k).centers()
    if not isinstance(settings.init, str):
        return data.scaled_start(settings.init)
    with data.phase("seeding"):
        if settings.init == SAMPLE_START:
            return SampleStart.of(k, data.n_columns).centers(data, n_distinct, settings.n_bins)
        return SEEDERS[settings.init](data, k, seed)


def _starts_from_sample(settings: Settings) -> bool:
    """Tell whether the start comes from any sample. Given centres and the first rows do not."""
    return isinstance(settings.init, str) and settings.init != "first"


def _batches_of_sample(data: Data, ks: Sequence[int], settings: Settings, recipes: Recipes) -> list[Solution]:
    """Start and run the epochs on one sample, which is the same for any K, and then finish on all rows."""
    size, tree = settings.sample_size, None
    assert size is not None
    for at in range(len(ks)):
        recipes.note(at, sample_size=size)
    with ExitStack() as stack:
        with data.phase("sample"):
            drawn = draw_sample(data, size, min(size, thresholds.ROUGH_CLUSTERS))
            sample = stack.enter_context(held(data, *drawn, sum(ks), data.cosine))
        ks = [min(k, sample.n_rows) for k in ks]
        if settings.starts_with(*DIVISIVE):
            tree = data.once("tree", lambda: grow_tree(sample, max(ks), str(settings.init), settings.n_bins))
        return _best_of_attempts(data, sample, ks, settings, tree, recipes)


def _fit_from_sample(data: Data, ks: Sequence[int], settings: Settings, recipes: Recipes) -> list[Solution]:
    """Start and refine on a sample, and then iterate on all rows."""
    with data.phase("sample"):
        starts = [
            data.once(
                f"sample {k}", partial(_start_from_sample, data, k, settings, partial(recipes.note, at))
            )
            for at, k in enumerate(ks)
        ]
    solutions = data.once("lloyd", lambda: _iterated(data, starts, settings))
    if settings.refine != "thorough":
        return solutions
    # What suits the sample better may suit all rows worse.
    refined = data.once(
        "refined", lambda: _fit_from_sample(data, ks, replace(settings, refine=True), Recipes(None))
    )
    return [
        min(pair, key=partial(merit, data, settings.balance)) for pair in zip(refined, solutions, strict=True)
    ]


def _start_from_sample(data: Data, k: int, settings: Settings, note: Callable[..., None]) -> Array:
    size = settings.sample_size
    assert size is not None
    x, weights = draw_sample(data, size, k)
    settings = replace(settings, sample_size=None)
    if not _starts_from_sample(settings):
        settings = replace(settings, init=_start(data, k, settings, None, 0))
    with held(data, x, weights, k, data.cosine) as sample:
        (solution,), _ = _fit_all_rows(sample, [min(k, sample.n_rows)], settings, Recipes(None))
        note(sample_size=size, refinements=_refinements(sample, solution, settings))
    return solution.centers


def _with_idle_rows(data: Data, solution: Solution, splits: Splits | None) -> Solution:
    """Add the idle rows, which are those of weight zero, to the clusters' counts."""
    if not data.n_idle:
        return solution
    centers = solution.centers
    with data.phase("labels"):
        idle = data.reduce(CountIdle(splits.labeller(centers) if splits else solution.labeller()))
    return replace(solution, counts=solution.counts + idle)
