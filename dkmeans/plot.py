"""Figures of models, trees, sweeps and studies. They need matplotlib.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes; `center_maps` needs a whole
figure. A cluster has the same colour in all of them. Those that take data read it in passes, under the
model's `memory_limit` and on the active Dask cluster if there is one, so it may be of any size.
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
    from numpy.typing import NDArray

__all__ = [
    "center_maps",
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
    """Draw a tree's cuts over data of two columns. Letters give their order, if there are up to 12.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        Rows with the columns of the fit. Named columns are matched by name.
    model : Tree, KMeans, MiniBatchKMeans or DivisiveClustering
        A tree, or a fitted estimator that has a `tree_`. The leaves of the tree of a `KMeans` are where
        its fit started, not its final clusters.
    n_cuts : int, default=None
        How many of the first cuts to draw, by default all.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> ax = dkmeans.plot.cuts(X, model)
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('x0', 'x1')
    >>> ax.figure.savefig("cuts.png")
    """
    from dkmeans.explain.figures.tree import cuts

    tree = _tree(model)
    if (d := tree._splits.means.shape[1]) != 2:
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
    """Draw the histogram of the rows along one split's axis, with their mean and Otsu's threshold.

    Parameters
    ----------
    model : Tree, KMeans, MiniBatchKMeans or DivisiveClustering
        A tree, or a fitted estimator that has a `tree_`. The leaves of the tree of a `KMeans` are where
        its fit started, not its final clusters.
    split : int, default=0
        The index of the split in `Tree.splits`.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> dkmeans.plot.histogram(model).get_title("left")
    "Split 0: the mean and Otsu's threshold"
    """
    from dkmeans.explain.figures.tree import histogram

    return histogram(_tree(model), split, ax)


def dendrogram(model: Clusterer | Tree, *, ax: Axes | None = None) -> Axes:
    """Draw a tree, with each split at the height of the sum of squared errors (SSE) that it divides.

    Of a larger tree, the splits that make the first 128 leaves are drawn.

    Parameters
    ----------
    model : Tree, KMeans, MiniBatchKMeans or DivisiveClustering
        A tree, or a fitted estimator that has a `tree_`. The leaves of the tree of a `KMeans` are where
        its fit started, not its final clusters.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> dkmeans.plot.dendrogram(model).get_ylabel()
    'SSE of the cluster that is split'
    """
    from dkmeans.explain.figures.tree import dendrogram

    return dendrogram(_tree(model), ax)


def convergence(model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """Draw the sum of squared errors (SSE) of each of a fit's iterations or epochs.

    Draw several models on one `ax` to compare them.

    Parameters
    ----------
    model : KMeans or MiniBatchKMeans
        A fitted estimator that made at least one iteration or epoch.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> ax = dkmeans.plot.convergence(dkmeans.KMeans(2).fit(X))
    >>> ax = dkmeans.plot.convergence(dkmeans.KMeans(2, init="first").fit(X), ax=ax)
    >>> [line.get_label() for line in ax.lines]
    ['otsu-pca-part: 4 after 2 iterations', 'first: 100 after 3 iterations']
    """
    from dkmeans.explain.figures.curves import convergence

    return convergence(_fitted(model), ax)


def density(data: Any, model: Clusterer, *, sample_weight: Any = None, ax: Axes | None = None) -> Axes:
    """Draw all rows in their clusters' colours, on the plane along which the centres vary most.

    Two columns are shown as they are, and one as a histogram. Few rows without weights are drawn as points,
    and others are counted into an image.

    Parameters
    ----------
    data : array, frame, path, URL or Dataset
        Rows with the columns of the fit. Named columns are matched by name.
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator.
    sample_weight : array of shape (n_rows,) or str, default=None
        A weight for each row, or the name of the column that holds them, which is then no feature.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
    >>> model = dkmeans.KMeans(2).fit(X)
    >>> ax = dkmeans.plot.density(X, model)
    >>> ax.get_title("left")
    'Clusters'
    >>> ax.figure.savefig("clusters.png")
    """
    from dkmeans.explain.figures.density import density

    fitted, predictor = _fitted(model), model._predictor()
    with (
        resources_from(vars(model)) as resources,
        predictor.surveyed(data, sample_weight, resources) as found,
    ):
        return density(found, fitted, ax)


def profiles(model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """Draw the centres by column name, coloured by their distance from the mean in scaled units.

    Of more than 24 columns, those are shown in which the centres differ most.

    Parameters
    ----------
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"depth": [0, 0, 10, 10], "salt": [0, 2, 0, 2]})
    >>> ax = dkmeans.plot.profiles(dkmeans.KMeans(2).fit(frame))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['depth', 'salt']
    """
    from dkmeans.explain.figures.profiles import profiles

    return profiles(_fitted(model), None, ax)


def label_map(data: Any, model: Clusterer, *, ax: Axes | None = None) -> Axes:
    """Draw the cluster of each point of a grid, such as an image, as a map.

    It shows the grid's last two dimensions, at the first index of any others. A side of more than 800 grid
    points is thinned evenly. Where coordinates tell, north is up, east is to the right, and the map has their
    proportions.

    Parameters
    ----------
    data : Dataset, or anything that `open_dataset` opens as a grid
        The grid, with the features of the fit.
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        A fitted estimator.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import numpy as np
    >>> import dkmeans
    >>> image = dkmeans.open_dataset(np.arange(60.0).reshape(3, 4, 5), feature_dim=0)
    >>> ax = dkmeans.plot.label_map(image, dkmeans.KMeans(2).fit(image))
    >>> ax.images[0].get_size()
    (4, 5)
    """
    from dkmeans.explain.figures.label_map import label_map

    fitted, predictor = _fitted(model), model._predictor()
    with resources_from(vars(model)) as resources, predictor.streamed(data, resources) as rows:
        return label_map(rows, fitted, ax)


def center_maps(model: Clusterer, *, anomaly: bool = True) -> NDArray[Any]:
    """Draw the centres of a field on a new pyplot figure, as a map for each cluster. It needs xarray.

    A map's title has its cluster's name and share. North is up, east is to the right, and cells that the
    fit left out are grey. All maps of a variable have one colour scale.

    Parameters
    ----------
    model : KMeans, MiniBatchKMeans or DivisiveClustering
        An estimator that was fitted with two dimensions as `feature_dim`.
    anomaly : bool, default=True
        Whether to draw each centre less the mean of all rows, red above it and blue below. Otherwise the
        maps are those of `to_xarray`.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes of each cluster. With several variables the shape is (n_variables, n_clusters).

    Raises
    ------
    InputError
        If the model's features are no field of two dimensions.

    Examples
    --------
    >>> import xarray as xr
    >>> import dkmeans
    >>> maps = [[[3, 0], [0, 0]], [[3, 0], [0, 0]], [[0, 0], [0, 3]]]
    >>> field = xr.DataArray(maps, {"lat": [50, 60], "lon": [-30, 10]}, ("time", "lat", "lon"))
    >>> days = dkmeans.open_dataset(field, feature_dim=("lat", "lon"))
    >>> axes = dkmeans.plot.center_maps(dkmeans.KMeans(2, init=[[3, 0, 0, 0], [0, 0, 0, 3]]).fit(days))
    >>> axes[0].get_title().split()
    ['0:', 'high', 'at', '50°N', '30°W,', 'low', 'at', '60°N', '10°E', '(67%)']
    >>> axes[0].figure.savefig("centres.png")
    """
    from dkmeans.explain.figures.center_maps import center_maps

    return center_maps(_fitted(model), bool(anomaly), None)


def sweep(result: Sweep, *, ax: Axes | None = None) -> Axes:
    """Draw a sweep's sum of squared errors (SSE) and three scores by the number of clusters K.

    Each is rescaled to run from 0 to 1, and the suggested K is marked.

    Parameters
    ----------
    result : Sweep
        The result of `dkmeans.sweep`.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [1], [2], [20], [21], [22], [50], [51], [52]]
    >>> result = dkmeans.sweep(X, range(2, 6))
    >>> dkmeans.plot.sweep(result).get_title("left")
    'Suggested K: 3'
    """
    from dkmeans.explain.figures.curves import sweep_curves

    _expect(result, Sweep, "the result of dkmeans.sweep")
    return sweep_curves(result.table, result.suggested_k, ax)


def study(result: Study, criterion: str = "final_sse", *, ax: Axes | None = None) -> Axes:
    """Draw a box plot of one criterion for each initialiser of a study, as multiples of the best.

    A box spans the method's means on the data sets, or its runs if there is only one set.

    Parameters
    ----------
    result : Study
        The result of `dkmeans.compare`.
    criterion : {"initial_sse", "final_sse", "iterations", "cpu_time"}, default="final_sse"
        The sum of squared errors (SSE) at the start or at the end, the number of iterations, or the CPU
        time.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. By default they are those of a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import dkmeans
    >>> X = [[0], [2], [10], [12], [46], [50]]
    >>> study = dkmeans.compare({"line": X}, 3, methods=["var-part", "otsu-var-part"], scale=None)
    >>> dkmeans.plot.study(study, "initial_sse").get_ylabel()
    'times the best'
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
    """Return the model of an argument that must be a fitted estimator."""
    _expect(model, Clusterer, "a fitted dkmeans model")
    if not hasattr(model, "_model"):
        raise InputError(f"this {type(model).__name__} is not fitted yet. Call fit first.")
    return model._model


def _tree(model: Any) -> Tree:
    """Return the tree of an argument that must be one, or an estimator that has one."""
    if isinstance(model, Tree):
        return model
    if _fitted(model).splits is None:
        raise InputError(
            "this model has no tree. Fit it with a divisive init, such as the default, "
            "and without sample_size. partial_fit and align_to drop the tree."
        )
    return model.tree_
