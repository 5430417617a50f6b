"""Figures. Each draws on `ax`, or on a new pyplot figure, and returns the axes. They need matplotlib.

A cluster has the same colour in all of them. Those that take data read it in passes, under the model's
`memory_limit` and on the active Dask cluster if there is one, so it may be of any size.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dkmeans.analysis.study import Study
from dkmeans.analysis.sweep import Sweep
from dkmeans.errors import InputError
from dkmeans.estimators.base import Clusterer
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.tree import Tree
from dkmeans.model.fitted import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "cuts",
    "dendrogram",
    "density",
    "histogram",
    "label_map",
    "profiles",
    "study",
    "sweep",
]


def cuts(data: Any, model: Clusterer | Tree, n_cuts: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The tree's first `n_cuts` cuts, by default all, over data of two columns. Letters give their order."""
    from dkmeans.explain.figures.tree import cuts

    tree = _tree(model)
    if (d := tree.centers.shape[1]) != 2:
        raise InputError(
            f"cuts can be drawn over two columns, and this tree has {d}. "
            "Use plot.histogram or plot.dendrogram."
        )
    if n_cuts is not None:
        if n_cuts not in range(tree.n_clusters):
            raise InputError(f"n_cuts must be from 0 to {tree.n_clusters - 1} for this tree, not {n_cuts!r}.")
        tree = tree.cut(int(n_cuts) + 1)
    predictor = tree._predictor()
    with resources_from(vars(model)) as resources, predictor.surveyed(data, None, resources) as found:
        return cuts(found, tree, ax)


def histogram(model: Clusterer | Tree, split: int = 0, *, ax: Axes | None = None) -> Axes:
    """The histogram of `tree.splits[split]`, with the mean and Otsu's threshold."""
    from dkmeans.explain.figures.tree import histogram

    return histogram(_tree(model), split, ax)


def dendrogram(model: Clusterer | Tree, *, ax: Axes | None = None) -> Axes:
    """The tree, with each split at the height of the SSE that it divides. At most 128 leaves are drawn."""
    from dkmeans.explain.figures.tree import dendrogram

    return dendrogram(_tree(model), ax)


def convergence(model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """The SSE of each of Lloyd's iterations. Draw several models on one `ax` to compare them."""
    from dkmeans.explain.figures.curves import convergence

    return convergence(_fitted(model), ax)


def density(data: Any, model: Clusterer, *, sample_weight: Any = None, ax: Axes | None = None) -> Axes:
    """All rows in their clusters' colours, on the plane along which the centres vary most.

    Two columns are shown as they are, and one as a histogram.
    """
    from dkmeans.explain.figures.density import density

    fitted, predictor = _fitted(model), model._predictor()
    with (
        resources_from(vars(model)) as resources,
        predictor.surveyed(data, sample_weight, resources) as found,
    ):
        return density(found, fitted, ax)


def profiles(model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """The centres by column name, coloured by their distance from the mean in scaled units.

    Of more than 24 columns, those are shown in which the centres differ most.
    """
    from dkmeans.explain.figures.profiles import profiles

    return profiles(_fitted(model), None, ax)


def label_map(data: Any, model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """The labels of a grid's last two dimensions, at the first index of any others.

    A side of more than 800 grid points is thinned evenly.
    """
    from dkmeans.explain.figures.label_map import label_map

    _fitted(model)
    predictor = model._predictor()
    with resources_from(vars(model)) as resources, predictor.streamed(data, resources) as rows:
        return label_map(rows, predictor.labeller, ax)


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """The SSE and the three scores of `dkmeans.sweep` by K, with the suggested K marked."""
    from dkmeans.explain.figures.curves import sweep_curves

    _expect(result, Sweep, "the result of dkmeans.sweep")
    return sweep_curves(result.table, result.suggested_k, ax)


def study(result: Study, criterion: str = "final_sse", *, ax: Axes | None = None) -> Axes:
    """A box for each method of `dkmeans.compare`: over the data sets, or over the runs if there is one set.

    `criterion` is "initial_sse", "final_sse", "iterations" or "cpu_time", as a multiple of the best.
    """
    from dkmeans.explain.figures.boxes import boxes

    _expect(result, Study, "the result of dkmeans.compare")
    return boxes(result.runs, result.normalized, criterion, ax)


def __dir__() -> list[str]:
    return __all__


def _expect(value: Any, kind: type, description: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"this figure takes {description}, not {type(value).__name__}.")


def _fitted(model: Any) -> Model:
    _expect(model, Clusterer, "a fitted dkmeans model")
    if not hasattr(model, "_model"):
        raise InputError(f"this {type(model).__name__} is not fitted yet. Call fit first.")
    return model._model


def _tree(model: Any) -> Tree:
    if isinstance(model, Tree):
        return model
    if _fitted(model).splits is None:
        raise InputError(
            "this model has no tree. Fit it with a divisive init, such as the default, "
            "and without sample_size."
        )
    return model.tree_
