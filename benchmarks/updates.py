"""A model that takes in new rows: its SSE, the labels that stay, and the time, against a whole fit's."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, sse, timed
from benchmarks.pages import seconds, table
from benchmarks.wide_sets import path_of

_N_CALLS = 40
_N_SEEDS = 3  # of scikit-learn, whose median counts


def many_calls(bench: Bench) -> str:
    """The rows arrive in 40 calls; and 1% more arrive after a whole fit."""
    from sklearn.cluster import MiniBatchKMeans

    k, quality, times = 8 if bench.toy else 100, [], []
    for name, x, shuffled in _sets(bench):
        old, new = np.split(shuffled, [len(x) * 100 // 101])
        orders = {"shuffled": shuffled, "source": x}
        theirs = {
            order: statistics.median(
                _in_calls(MiniBatchKMeans(k, random_state=seed), rows) for seed in range(_N_SEEDS)
            )
            for order, rows in orders.items()
        }
        for title, kind in _estimators(name):
            kind(k).fit(old[: 32 * k]).partial_fit(new)  # loads the kernels
            whole_time, whole = timed(partial(kind(k).fit, x), bench.toy)
            least = sse(x, whole.cluster_centers_)
            for order, rows in orders.items():
                figures = (f"{error / least:.4f}" for error in (_in_calls(kind(k), rows), theirs[order]))
                quality.append([title * (order == "shuffled"), order, *figures])
            took = _update_time(kind(k).fit(old), new, bench.toy)
            times.append([title, seconds(whole_time), seconds(took), f"{took / whole_time:.1%}"])
    heading = [f"{_N_CALLS} calls, K={k}", "Order", "SSE / a whole fit's", "scikit-learn's"]
    return f"{table(heading, quality)}\n\n{table([f'K={k}', 'Whole fit', '1% more rows', 'Share'], times)}"


def twice_the_rows(bench: Bench) -> str:
    """A model of a random half of the rows meets the other half. The labels are those of the first half."""
    k, rows = bench.clusters(512), []
    for name, _, x in _sets(bench):
        old, new = np.array_split(x, 2)
        for title, kind in _estimators(name):
            first, fresh = kind(k).fit(old), kind(k).fit(x)
            least = sse(x, fresh.cluster_centers_)
            ways = {
                "`partial_fit`": copy(first).partial_fit(new),
                "`init=` the model": kind(k, init=first).fit(x),
                "a new fit": copy(fresh),
                "a new fit, `align_to`": fresh,
            }
            fresh.align_to(first)
            for at, (way, model) in enumerate(ways.items()):
                kept = np.mean(model.predict(old) == first.labels_)
                error = sse(x, model.cluster_centers_) if at < 2 else least
                rows.append([title * (at == 0), way, f"{kept:.1%}", f"{error / least:.4f}"])
    return table([f"K={k}", "Way", "Labels that stay", "SSE / a new fit's"], rows)


def _sets(bench: Bench) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each set's name, and its rows in source order and shuffled."""
    for name in filter(bench.wants, ["text256"] if bench.toy else ["text256", "fashion"]):
        x = np.load(path_of(name, bench))
        yield name, x, x[np.random.default_rng(0).permutation(len(x))]


def _estimators(name: str) -> list[tuple[str, Any]]:
    import dkmeans

    return [(f"{name}, `{kind.__name__}`", kind) for kind in (dkmeans.KMeans, dkmeans.MiniBatchKMeans)]


def _in_calls(model: Any, x: np.ndarray) -> float:
    """The SSE of all rows once the model has taken them in, part by part."""
    for part in np.array_split(x, _N_CALLS):
        model.partial_fit(part)
    return sse(x, model.cluster_centers_)


def _update_time(model: Any, new: np.ndarray, toy: bool) -> float:
    """The best of five runs, each on a copy of the model that is made before the clock starts."""
    runs = [partial(copy(model).partial_fit, new) for _ in range(1 if toy else 5)]
    return min(timed(run, toy=True)[0] for run in runs)
