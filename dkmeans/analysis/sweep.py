"""Fits and scores many K in shared passes, and suggests one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dkmeans._floats import default_floats
from dkmeans.analysis.suggestion import suggest, with_one_beyond
from dkmeans.errors import InputError
from dkmeans.estimators.kmeans import KMeans
from dkmeans.estimators.loading import estimator_of
from dkmeans.estimators.minibatch import MiniBatchKMeans
from dkmeans.estimators.training import trained
from dkmeans.explain import markup
from dkmeans.explain.text import table
from dkmeans.model.settings import ALGORITHMS, MAX_CLUSTERS, choice, whole_number
from dkmeans.passes.results.scores import score

_SCORES = ("silhouette", "calinski_harabasz", "davies_bouldin")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `sweep`: a model and its scores for each number of clusters K, and a suggested K.

    Printing it shows the table and the suggestion, and `dkmeans.plot.sweep` draws them.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each K, which is the index. The columns are ``sse`` (the sum of squared errors),
        ``silhouette`` (by squared distance), ``calinski_harabasz``, ``davies_bouldin``, ``n_clusters``
        (the number found), ``n_iter`` and ``converged``. A score is NaN where it is not defined.
    models : dict of int to KMeans or MiniBatchKMeans
        The fitted estimator of each K. It is what a separate fit would give, but without `labels_`.
    suggested_k : int
        The K with the greatest Calinski-Harabasz score. So that a poor optimum does not hide a good K,
        each is also judged by what merging clusters of a larger fit gives. If some K have no error at
        all, it is the least of those.
    reason : str
        Why that K is suggested, what the other scores prefer, and any doubts.
    n_passes : int
        The number of scans of all rows, for the whole sweep.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [1], [2], [20], [21], [22], [50], [51], [52]]
    >>> result = dkmeans.sweep(X, range(2, 6))
    >>> result
    <dkmeans.Sweep: K from 2 to 5, suggested 3>
    >>> result.table["sse"].to_dict()
    {2: 606.0, 3: 6.0, 4: 4.5, 5: 3.0}
    """

    __module__ = "dkmeans"

    table: pd.DataFrame
    models: dict[int, KMeans | MiniBatchKMeans]
    suggested_k: int
    reason: str
    n_passes: int

    def __str__(self) -> str:
        return f"{table(self._rows())}\n\nSuggested K: {self.suggested_k}. {self.reason}"

    def __repr__(self) -> str:
        ks = self.table.index
        return f"<dkmeans.Sweep: K from {ks[0]} to {ks[-1]}, suggested {self.suggested_k}>"

    def _repr_html_(self) -> str:
        marked = 1 + list(self.table.index).index(self.suggested_k)
        advice = markup.tag("p", markup.tag("b", f"Suggested K: {self.suggested_k}. "), self.reason)
        return markup.panel(
            "dkmeans.Sweep", markup.table([row[:-1] for row in self._rows()], (), marked), advice
        )

    def _rows(self) -> list[list[str]]:
        """Return the table as text, with a heading, and a last column that marks the suggested K."""
        rows = [["K", "SSE", "silhouette (sq.)", "Calinski-Harabasz", "Davies-Bouldin", "iterations", ""]]
        for row in self.table.itertuples():
            scores = f"{row.silhouette:.4f}", f"{row.calinski_harabasz:,.1f}", f"{row.davies_bouldin:.4f}"
            iterations = f"{row.n_iter}{'' if row.converged else '+'}"
            mark = "<-" if row.Index == self.suggested_k else ""
            rows.append([str(row.Index), f"{row.sse:,.7g}", *scores, iterations, mark])
        return rows


@default_floats()
def sweep(
    data: Any, ks: Iterable[int], *, sample_weight: Any = None, algorithm: str = "lloyd", **arguments: Any
) -> Sweep:
    """Fit and score many numbers of clusters K, and suggest one.

    The fits share their scans of the data, and one tree gives all their starts. Each model equals that of
    a separate fit.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        The rows to cluster: anything that `open_dataset` takes or returns.
    ks : iterable of int
        The values of K, such as ``range(2, 21)``.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
    algorithm : {"lloyd", "minibatch"}, default="lloyd"
        Whether the models are `KMeans` or `MiniBatchKMeans`.
    **arguments
        Any other arguments of that estimator, such as `scale` or `refine`.

    Returns
    -------
    Sweep
        The models, a table of their scores, and the suggested K with its reason.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [1], [2], [20], [21], [22], [50], [51], [52]]
    >>> result = dkmeans.sweep(X, range(2, 6))
    >>> result.suggested_k
    3
    >>> result.models[3].cluster_centers_.tolist()
    [[1.0], [51.0], [21.0]]
    """
    if isinstance(ks, str) or not isinstance(ks, Iterable) or not (ks := list(ks)):
        raise InputError(f"ks must hold at least one K, such as range(2, 21), not {ks!r}.")
    ks = sorted({whole_number("n_clusters", k, 1, MAX_CLUSTERS) for k in ks})
    kind = KMeans if choice("algorithm", algorithm, ALGORITHMS) == "lloyd" else MiniBatchKMeans
    with trained(data, sample_weight, kind._estimator, vars(kind(ks[-1], **arguments)), ks) as (
        models,
        found,
    ):
        scores = score(found, [model.labeller for model in models])
        solutions = with_one_beyond(found, {k: model.solution for k, model in zip(ks, models, strict=True)})
    columns = {
        "sse": [model.solution.inertia for model in models],
        **{name: [getattr(one, name) for one in scores] for name in _SCORES},
        "n_clusters": [len(model.solution.centers) for model in models],
        "n_iter": [len(model.solution.history) for model in models],
        "converged": [model.solution.converged for model in models],
    }
    frame = pd.DataFrame(columns, index=pd.Index(ks, name="k"))
    fitted: dict[int, Any] = {k: estimator_of(model) for k, model in zip(ks, models, strict=True)}
    return Sweep(frame, fitted, *suggest(frame, solutions, found.n_copies), found.rows.reporter.n_passes)
