"""Celebi and Kingravi's experiment, on any data."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from dkmeans._floats import default_floats
from dkmeans.algorithms.automatic import resolved
from dkmeans.algorithms.fitting import fit, too_few_rows
from dkmeans.algorithms.seeding import derive
from dkmeans.analysis.study import Study
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import InputError
from dkmeans.estimators.empty_cells import leave_out_empty_cells
from dkmeans.estimators.kmeans import KMeans
from dkmeans.estimators.preparing import Table
from dkmeans.estimators.resources import threads_from
from dkmeans.estimators.training import needs_of, surveyed
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.progress import showing_waits
from dkmeans.model.settings import (
    DIVISIVE,
    KMEANS,
    MAX_BINS,
    PICKED_ROWS,
    RANDOM,
    Settings,
    choice,
    whole_number,
)
from dkmeans.passes.data import Data

PAPER_METHODS = (
    "forgy",
    "macqueen",
    "k-means++",
    "maximin",
    "var-part",
    "pca-part",
    "otsu-var-part",
    "otsu-pca-part",
)
PAPER_BINS = (64, 128, 256, 512, 1024)


@default_floats()
def compare(
    data: Any,
    n_clusters: int | Sequence[int] | Mapping[str, int] | None = None,
    *,
    class_column: str | None = None,
    methods: Sequence[str] = PAPER_METHODS,
    runs: int = 100,
    bins: Sequence[int] = PAPER_BINS,
    tolerance: float | str = 1e-3,
    scale: str | None = "minmax",
    sample_weight: Any = None,
    **arguments: Any,
) -> Study:
    """Compare initialisers of k-means on any data, as Celebi and Kingravi's paper does.

    Each initialiser is followed by Lloyd's iterations, and judged by four criteria: the sum of squared
    errors (SSE) at the start and at the end, the number of iterations, and the CPU time.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset, or a list or dict of these
        One data set or several. A dict gives their names. Each is read and surveyed once for all its runs.
    n_clusters : int, list of int or dict of str to int, default=None
        The number of clusters, K: for all data sets, or for each by position or by name.
    class_column : str, default=None
        A column whose number of distinct values is K, and which is then no feature. Give either this or
        `n_clusters`.
    methods : sequence of str, default=PAPER_METHODS
        Names of initialisers, as for `init` of `KMeans`. The paper's are "forgy", "macqueen", "k-means++",
        "maximin", "var-part", "pca-part", "otsu-var-part" and "otsu-pca-part".
    runs : int, default=100
        How often each random method runs. The others run once.
    bins : sequence of int, default=(64, 128, 256, 512, 1024)
        The values of `n_bins` with which the Otsu methods are run again. It may be empty.
    tolerance : float or "integers", default=1e-3
        The relative difference up to which two figures count as the same in `Study.relative`. "integers"
        compares them after rounding, as the paper does.
    scale : {"minmax", "zscore"} or None, default="minmax"
        How each column is scaled, as in `KMeans`. The default is the paper's.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
    **arguments
        Any other arguments of `KMeans`, except for `init`, `n_init` and `checkpoint`.

    Returns
    -------
    Study
        Every run, and the paper's tables of them.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [2], [10], [12], [46], [50]]
    >>> study = dkmeans.compare({"line": X}, 3, methods=["var-part", "otsu-var-part"], scale=None)
    >>> study.runs[["set", "method", "final_sse", "iterations"]]
        set         method  final_sse  iterations
    0  line       var-part       12.0           2
    1  line  otsu-var-part       12.0           2
    """
    if refused := {"init", "n_init", "checkpoint"} & arguments.keys():
        raise InputError(
            f"compare does not take {min(refused)}=. It has methods= and runs=, and no checkpoint."
        )
    if (n_clusters is None) == (class_column is None):
        raise InputError("give either n_clusters= (-k) or class_column= (--class-column), and not both.")
    if tolerance != "integers" and not (isinstance(tolerance, numbers.Real) and float(tolerance) >= 0):
        raise InputError(
            f"tolerance= (--tolerance) must be a number of at least 0 or 'integers', not {tolerance!r}."
        )
    names = [methods] if isinstance(methods, str) else methods
    if not (
        methods := list(dict.fromkeys(choice("methods", name, (*DIVISIVE, *PICKED_ROWS)) for name in names))
    ):
        raise InputError("methods= (--methods) is empty. Name at least one initialiser.")
    runs, bins = whole_number("runs", runs, 1), [whole_number("bins", n, 2, MAX_BINS) for n in bins]
    if arguments.get("prepare") is not None:
        raise InputError("compare does not take prepare=. Use scale= and missing=, or sweep.")
    with threads_from(arguments), showing_waits(arguments.get("progress", "auto")):
        sets = _named_sets(data)
        jobs = []
        for at, (name, dataset) in enumerate(sets.items()):  # every mistake shows before any work
            k = (
                _k_of(n_clusters, name, at, len(sets))
                if class_column is None
                else dataset._count_distinct(class_column)
            )
            if class_column is not None:
                dataset = open_dataset(dataset, exclude=class_column)
            given = vars(KMeans(k, scale=scale, **arguments))
            each = [
                resolved(Settings.of(KMEANS, given | {"init": init}), dataset.n_features) for init in methods
            ]
            jobs.append((name, dataset, given, each))
            if dataset.n_rows is not None and k > dataset.n_rows:
                raise too_few_rows(k, dataset.n_rows, name)

        records, swept = [], []
        for name, dataset, given, each in jobs:
            k = given["n_clusters"]
            leave_out_empty_cells(table := Table(dataset, sample_weight, given))
            setup = ScanSetup.of(table.dataset, k, weights=sample_weight, missing=given["missing"])
            needs = max((needs_of(method, [k], setup.source) for method in each), key=lambda n: n.largest)
            with surveyed(setup, each[0], needs, given) as found:
                for method in each:
                    where = {"set": name, "k": k, "method": method.init}
                    records += [where | record for record in _runs(found, k, method, runs)]
                    if method.starts_with("otsu-var-part", "otsu-pca-part"):
                        swept += [
                            where | {"n_bins": n} | _run(found, k, replace(method, n_bins=n)) for n in bins
                        ]
    return Study(pd.DataFrame(records), pd.DataFrame(swept), tolerance)


def _runs(data: Data, k: int, method: Settings, runs: int) -> Iterator[dict[str, float]]:
    """Yield the criteria of each run of a method: `runs` of them if it is random, and else one."""
    _run(data, min(k, 2), replace(method, max_iter=1, refine=False))  # so that loading kernels is not timed
    for run in range(runs if method.starts_with(*RANDOM) else 1):
        yield {"run": run} | _run(data, k, replace(method, random_state=derive(method.random_state, run)))


def _run(data: Data, k: int, method: Settings) -> dict[str, float]:
    """Fit once, and return the four criteria."""
    started = data.rows.cpu_seconds()
    solution = fit(data, [k], method)[0].solution
    seconds = data.rows.cpu_seconds() - started
    data.next_round()
    errors = {"initial_sse": solution.initial_inertia, "final_sse": solution.inertia}
    return errors | {"iterations": len(solution.history), "cpu_time": seconds}


def _named_sets(data: Any) -> dict[str, Dataset]:
    """Open the data sets, and name them by their keys or else by their files."""
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):  # an xarray Dataset is a mapping too
        sets = {str(name): open_dataset(one) for name, one in data.items()}
    else:
        several = isinstance(data, list | tuple) and not any(map(_is_row, data))
        datasets = [open_dataset(one) for one in (data if several else [data])]
        names = [os.path.basename(one._reader.name.rstrip("/")).split(".")[0] for one in datasets]
        if len(set(names)) < len(names):
            names = [f"{at + 1}-{name}" for at, name in enumerate(names)]
        sets = dict(zip(names, datasets, strict=True))
    if not sets:
        raise InputError("there is no data to compare on. Give at least one data set.")
    return sets


def _is_row(item: Any) -> bool:
    """Tell whether an item of a list is a row of one data set, as opposed to a data set of its own."""
    return getattr(item, "ndim", 2) < 2 or (
        isinstance(item, list | tuple) and all(isinstance(v, numbers.Number) for v in item)
    )


def _k_of(n_clusters: Any, name: str, at: int, n_sets: int) -> Any:
    """Pick one data set's K from `n_clusters`, unchecked."""
    if isinstance(n_clusters, Mapping):
        if name not in n_clusters:
            raise InputError(f"n_clusters= has no K for the data set {name!r}. Add one.")
        return n_clusters[name]
    if isinstance(n_clusters, list | tuple):
        if len(n_clusters) != n_sets:
            raise InputError(
                f"n_clusters= has {len(n_clusters)} values for {n_sets} data sets. Give one for each."
            )
        return n_clusters[at]
    return n_clusters
