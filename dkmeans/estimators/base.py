"""The methods that all estimators share: fitting, applying the model to rows, saving and pickling."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.estimators.describing import described, write_report
from dkmeans.estimators.predictor import Predictor, checked_n_nearest
from dkmeans.estimators.resources import resources_from, threads_from
from dkmeans.estimators.training import trained
from dkmeans.estimators.tree import Tree
from dkmeans.explain.notebook import model_html
from dkmeans.explain.summary import summary
from dkmeans.io.cells.labelled import labelled_centers
from dkmeans.io.dataset import open_dataset
from dkmeans.io.locations.files import may_hold_credentials
from dkmeans.io.locations.location import Options, PathLike
from dkmeans.io.locations.places import check_no_input
from dkmeans.io.outputs.labels.formats import open_writer
from dkmeans.model.file import save_model
from dkmeans.model.fitted import Model
from dkmeans.model.pickles import pack_model, unpack_model
from dkmeans.model.settings import MISSING, checked_seed, choice
from dkmeans.passes.results.scores import inertia
from dkmeans.prepare.request import checked_prepare

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_NOT_PICKLED = ("cluster_centers_", "tree_", "recipe_", "prepare_", "_make_labels", "_is_mapped", "_inputs")


class Clusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """The base of the estimators. A subclass names its method, and takes its arguments in `__init__`."""

    _estimator: ClassVar[str]  # as `Settings` names it
    missing: str
    prepare: Any
    _model: Model
    _labels: Any = None
    _make_labels: Callable[[], Any] | None = None  # if the rows are not in memory
    _is_mapped = False  # whether such rows are a memory-mapped array
    _inputs: tuple[str, ...] = ()  # the paths of the fit's rows

    @default_floats()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters of some rows.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            The rows to cluster: anything that `open_dataset` takes or returns.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (n_rows,) or str, default=None
            A weight for each row, or the name of the column that holds them, which is then no feature.
            A row of weight 0 affects nothing, but gets a label. On a grid, a DataArray is broadcast over
            the rows' dimensions by name.

        Returns
        -------
        self
            The estimator, fitted.

        Raises
        ------
        InputError
            If an argument is wrong, the data cannot be read, or it has fewer usable rows than `n_clusters`.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> dkmeans.KMeans(2).fit(X).cluster_centers_.tolist()
        [[0.0, 1.0], [10.0, 1.0]]
        >>> dkmeans.KMeans(2).fit(X, sample_weight=[3, 1, 1, 1]).cluster_centers_.tolist()
        [[0.0, 0.5], [10.0, 1.0]]
        """
        return self._learn(X, trained(X, sample_weight, self._estimator, dict(vars(self))))

    def _learn(self, X: Any, work: AbstractContextManager[tuple[list[Model], Any]]) -> Self:
        """Run a fit or an update on `X`. The estimator takes its model and labels only once all is done."""
        with work as ((model,), data):
            rows, predictor = data.rows, Predictor.of(model)
            labels = predictor.labels_of(rows) if rows.source.in_memory else None
            found = None if isinstance(X, np.ndarray) else predictor.labels_by_components(rows)
        self._adopt(model)
        self._inputs = (*rows.source.paths, *rows.source.stamps.files)
        self._labels, self._make_labels, self._is_mapped = labels, None, isinstance(X, np.ndarray)
        if labels is None and self._is_mapped:  # NumPy labels, but only if asked for
            quiet = replace(rows.resources, listener=None)
            self._make_labels = partial(predictor.mapped_labels, X, rows.source.stamps, quiet)
        elif found is not None:
            self._make_labels = found
        elif labels is None:
            source, plan = rows.source.reopen or partial(replace, rows.source), rows.plan.read
            self._make_labels = lambda: predictor.lazy_labels(source(), plan)
        return self

    @property
    def labels_(self) -> Any:
        """The cluster of each row of the fit.

        It can be assigned. Saving a model drops its labels, and pickling drops lazy ones. Call `predict`
        then.

        Returns
        -------
        array of shape (n_rows,)
            int32, and -1 for a skipped row. It is a NumPy array for data in memory or a `numpy.memmap`, and
            else a lazy Dask array. For a grid it is an xarray DataArray of the grid's shape.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.labels_.tolist()
        [0, 0, 1, 1]
        """
        if self._labels is None:
            check_is_fitted(self)
            if self._make_labels is None:
                raise AttributeError(
                    "this model does not refer to its data, so it has no labels_. Call predict."
                )
            with threads_from(vars(self)):
                self._labels = self._make_labels()
        return self._labels

    @labels_.setter
    def labels_(self, labels: Any) -> None:
        self._labels, self._make_labels = labels, None

    @property
    def cluster_centers_(self) -> Array:
        """The centres of the clusters, in the data's own units.

        The array is read-only, but a `KMeans` or `MiniBatchKMeans` can be assigned another one, fitted or
        not. That changes what it predicts, scores and saves. A centre that the fit found keeps its `counts_`
        and `weights_` wherever it moves in the array, and any other gets 0. As in scikit-learn, `labels_`
        and `inertia_` stay those of the fit. Balanced centres keep their offsets, so they can be reordered
        or dropped, but not replaced. With `scale` or ``missing="mean"``, a fit must come first.

        Returns
        -------
        ndarray of shape (n_clusters_, n_features_in_)
            float64, with cluster k in row k. A category of `prepare` has a column for each level, and
            `to_frame` names them.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.cluster_centers_.tolist()
        [[0.0, 1.0], [10.0, 1.0]]

        Number the clusters the other way round:

        >>> model.cluster_centers_ = model.cluster_centers_[::-1]
        >>> model.predict(X).tolist()
        [1, 1, 0, 0]
        """
        check_is_fitted(self)
        return self._model.centers

    @cluster_centers_.setter
    def cluster_centers_(self, centers: Any) -> None:
        with default_floats():
            self._adopt(self._with_centers(centers))

    @property
    def names_(self) -> tuple[str, ...]:
        """A name for each cluster, such as "high spend, few visits". No two are alike.

        An automatic name tells the columns in which the centre is most unlike all rows, and changes with the
        centres. A later release may name clusters better.

        Assign a list of your own, a dict that renames some clusters by number, or None for the automatic
        names. Assigned names are saved, and stay with their clusters until the next `fit`.

        Returns
        -------
        tuple of str
            The names, by cluster number.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"spend": [10, 12, 90, 95], "visits": [30, 28, 2, 3]})
        >>> model = dkmeans.KMeans(2, scale="zscore").fit(frame)
        >>> model.names_
        ('low spend, many visits', 'high spend, few visits')
        >>> model.names_ = {0: "browsers"}
        >>> model.names_
        ('browsers', 'high spend, few visits')
        """
        check_is_fitted(self)
        return self._model.names

    @names_.setter
    def names_(self, names: Any) -> None:
        check_is_fitted(self)
        self._model = self._model.with_names(names)

    def to_frame(self) -> pd.DataFrame:
        """Return the centres as a table, in the data's own units.

        Returns
        -------
        pandas.DataFrame
            A copy of `cluster_centers_`, with the index ``cluster``. The columns have the data's names, or
            else x0, x1 and so on, and a field's are such as ``lat=50 lon=10``.
            A category has one for each level, such as ``plan=free``, which holds that
            level's share of the cluster. The table can be passed as `init`.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"depth": [0, 0, 10, 10], "salt": [0, 2, 0, 2]})
        >>> dkmeans.KMeans(2).fit(frame).to_frame().to_dict("list")
        {'depth': [0.0, 10.0], 'salt': [1.0, 1.0]}
        """
        import pandas as pd

        centers = self.cluster_centers_.copy()
        return pd.DataFrame(
            centers, pd.RangeIndex(len(centers), name="cluster"), list(self._model.column_names)
        )

    def to_xarray(self) -> xr.DataArray | xr.Dataset:
        """Return the centres with the dimensions and coordinates of their features, in the data's own units.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            A copy of `cluster_centers_` over ``cluster`` and the feature dimensions, with their coordinates
            and attributes. It is a Dataset if there are several variables. Cells that the fit left out are
            NaN. The columns of a table or a plain array lie along ``feature``. It can be passed as `init`.

        Examples
        --------
        >>> import xarray as xr
        >>> import dkmeans
        >>> maps = [[[1, 2], [3, float("nan")]], [[3, 4], [5, float("nan")]]]
        >>> field = xr.DataArray(maps, {"lat": [50, 60], "lon": [0, 10]}, ("time", "lat", "lon"))
        >>> days = dkmeans.open_dataset(field, feature_dim=("lat", "lon"))
        >>> dkmeans.KMeans(1).fit(days).to_xarray().sel(cluster=0, lat=60).values.tolist()
        [4.0, nan]
        """
        centers, prepared = self.cluster_centers_, self._model.preparation
        return labelled_centers(centers, prepared.feature_grid, prepared.labels(centers.shape[1]))

    def _with_centers(self, centers: Any) -> Model:
        """Return the model with assigned centres, if this kind of estimator can use them."""
        raise AttributeError(
            "a tree labels rows by its cuts, so other cluster_centers_ would have no effect. "
            "Assign them to a KMeans."
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns of `transform`.

        Parameters
        ----------
        input_features : sequence of str, default=None
            The names of the input's columns, which are only checked. They may include columns that the fit
            left out, and name an embedding column in place of its elements.

        Returns
        -------
        ndarray of shape (n_clusters_,)
            The class's name in lower case, followed by each cluster's number.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.get_feature_names_out().tolist()
        ['kmeans0', 'kmeans1']
        """
        if input_features is not None and hasattr(self, "feature_names_in_"):
            given = set(map(str, input_features))
            if all(name in given or name.rpartition("[")[0] in given for name in self.feature_names_in_):
                input_features = None
        return super().get_feature_names_out(input_features)

    def predict(self, X: Any) -> Any:
        """Return the cluster of each row.

        That is the cluster of its nearest centre, allowing for any `offsets_`. For `DivisiveClustering` it
        is the leaf that the row reaches.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        array of shape (n_rows,)
            int32, and -1 for a skipped row. It is a NumPy array for data in memory or a `numpy.memmap`, and
            else a lazy Dask array. For a grid it is an xarray DataArray of the grid's shape.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.predict([[1, 1], [9, 3]]).tolist()
        [0, 1]

        The labels of stored rows are lazy:

        >>> import numpy as np
        >>> np.save("rows.npy", X)
        >>> model.predict("rows.npy").compute().tolist()
        [0, 0, 1, 1]
        """
        with resources_from(vars(self)) as resources:
            return self._predictor().labels(X, resources)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Find the clusters of some rows, and return each row's cluster.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            The rows to cluster: anything that `open_dataset` takes or returns.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (n_rows,) or str, default=None
            A weight for each row, or the name of the column that holds them, which is then no feature.
            A row of weight 0 affects nothing, but gets a label.

        Returns
        -------
        array of shape (n_rows,)
            The `labels_` of the fit.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> dkmeans.KMeans(2).fit_predict(X).tolist()
        [0, 0, 1, 1]
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    def transform(self, X: Any) -> Any:
        """Return each row's distance from each centre.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        array of shape (n_rows, n_clusters_)
            Euclidean distances as float64, in scaled units and without any `offsets_`. Those of a skipped
            row are NaN. For stored data it is a lazy Dask array.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.transform([[4, 1]]).tolist()
        [[4.0, 6.0]]
        """
        with resources_from(vars(self)) as resources:
            return self._predictor().distances(X, resources)

    def nearest_centers(self, data: Any, n: int) -> tuple[Any, Any]:
        """Return each row's `n` best centres, and its distances from them.

        The first is the cluster that `predict` gives, and the nearest others follow, allowing for any
        `offsets_`. Of centres that tie, the lower number comes first.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        n : int
            The number of centres for each row, from 1 to `n_clusters_`.

        Returns
        -------
        labels : array of shape (n_rows, n)
            int32, and -1 for a skipped row.
        distances : array of shape (n_rows, n)
            Those that `transform` gives for these centres. For stored data both are lazy Dask arrays, and
            ``dask.compute(labels, distances)`` reads the rows once.

        Examples
        --------
        >>> import dkmeans
        >>> model = dkmeans.KMeans(3, init="first").fit([[0], [10], [30]])
        >>> labels, distances = model.nearest_centers([[8], [29]], 2)
        >>> labels.tolist(), distances.tolist()
        ([[1, 0], [2, 1]], [[2.0, 8.0], [1.0, 19.0]])
        """
        with resources_from(vars(self)) as resources:
            return self._predictor().nearest_centers(data, n, resources)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return minus the sum of squared errors (SSE) of some rows, so that higher is better.

        Parameters
        ----------
        X : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        y : None, default=None
            Ignored. It is there for scikit-learn's pipelines.
        sample_weight : array of shape (n_rows,) or str, default=None
            A weight for each row, or the name of the column that holds them, which is then no feature.

        Returns
        -------
        float
            Minus the weighted sum of the rows' squared distances from the centres of their clusters, in
            scaled units.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.score(X)
        -4.0
        """
        predictor = self._predictor()
        with resources_from(vars(self)) as resources, predictor.surveyed(X, sample_weight, resources) as data:
            return -inertia(data, predictor.labeller)

    def write_labels(
        self,
        data: Any,
        path: PathLike,
        *,
        distance: bool = False,
        n_nearest: int = 1,
        names: bool = False,
        keep: Sequence[str] = (),
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write each row's cluster to a file or store, in the rows' order, without holding them in memory.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        path : str or path
            A path or URL whose suffix picks the format: ``.zarr``, ``.parquet``, ``.csv``, ``.npy``, or
            ``.tif`` for a grid. The last two hold the labels alone. A skipped row has the label -1.
        distance : bool, default=False
            Whether to add each row's distance from its centre, in scaled units.
        n_nearest : int, default=1
            How many of `nearest_centers` to write. The further ones are the columns ``label_2``, ``label_3``
            and so on, and with `distance` also ``distance_2`` and so on. In ``.npy`` they are a last axis.
        names : bool, default=False
            Whether to add the column ``name``, from `names_`. A skipped row has none.
        keep : sequence of str, default=()
            Columns of `data` to carry over, such as a key, or "*" for all.
        overwrite : bool, default=False
            Whether to replace an existing output. The input is never replaced.
        storage_options : mapping, default=None
            Options for the fsspec file system of `path`. By default they are those of `data`, if both are
            in the same kind of store.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"site": ["a", "b", "c", "d"], "depth": [0.0, 1.0, 5.0, 40.0]})
        >>> data = dkmeans.open_dataset(frame, columns="depth")
        >>> model = dkmeans.KMeans(2).fit(data)
        >>> model.write_labels(data, "labels.parquet", distance=True, keep=["site"])
        >>> pd.read_parquet("labels.parquet")
           label  distance site
        0      0       2.0    a
        1      0       1.0    b
        2      0       3.0    c
        3      1       0.0    d
        """
        with resources_from(vars(self)) as resources:
            predictor, dataset = self._predictor(), open_dataset(data)
            writer = open_writer(
                path,
                dataset,
                distance=distance,
                n_nearest=checked_n_nearest(n_nearest, self.n_clusters_),
                names=names,
                keep=keep,
                overwrite=overwrite,
                storage_options=storage_options,
            )
            predictor.write(dataset, writer, resources)

    def write_clusters(
        self,
        data: Any,
        path: PathLike,
        *,
        keep: Sequence[str] = (),
        features: bool = False,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write the rows as Parquet, with a folder for each cluster and its most typical rows first.

        The folders are ``cluster=0/``, ``cluster=1/`` and so on, and ``cluster=-1/`` for skipped rows. A
        cluster without rows has none. The columns are ``row``, which is the row's number in `data`, and
        ``distance``, from its centre in scaled units. Each file is sorted by distance, then row.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        path : str or path
            The path or URL of the folder to write.
        keep : sequence of str, default=()
            Columns of `data` to carry over, such as a key, or "*" for all.
        features : bool, default=False
            Whether to add the model's columns, unscaled.
        overwrite : bool, default=False
            Whether to replace an existing output. The input is never replaced.
        storage_options : mapping, default=None
            Options for the fsspec file system of `path`. By default they are those of `data`, if both are
            in the same kind of store.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"site": ["a", "b", "c", "d"], "depth": [0.0, 1.0, 5.0, 40.0]})
        >>> data = dkmeans.open_dataset(frame, columns="depth")
        >>> model = dkmeans.KMeans(2).fit(data)
        >>> model.write_clusters(data, "by-cluster", keep=["site"])
        >>> pd.read_parquet("by-cluster/cluster=0")
           row  distance site
        0    1       1.0    b
        1    0       2.0    a
        2    2       3.0    c
        """
        from dkmeans.io.outputs.clusters.writer import open_cluster_writer

        with resources_from(vars(self)) as resources:
            predictor, dataset = self._predictor(), open_dataset(data)
            keep, picks = predictor.preparation.as_stored(dataset, keep) if features else (keep, ())
            writer = open_cluster_writer(
                path,
                dataset,
                keep=keep,
                features=picks,
                overwrite=overwrite,
                storage_options=storage_options,
            )
            predictor.write_clusters(dataset, writer, resources)

    def nearest_rows(
        self, data: Any, n: int = 5, *, keep: Sequence[str] = (), farthest: bool = False
    ) -> pd.DataFrame:
        """Return each cluster's most typical rows: those nearest to its centre. It takes one pass.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        n : int, default=5
            The number of rows for each cluster. A smaller cluster gives all its rows.
        keep : sequence of str, default=()
            Columns of `data` to show, such as a title, or "*" for all.
        farthest : bool, default=False
            Whether to return the least typical rows instead, the farthest first.

        Returns
        -------
        pandas.DataFrame
            The columns are ``cluster``, ``rank`` (from 0), ``row`` (its number in `data`), ``distance`` (in
            scaled units), and those in `keep`. Of rows at the same distance, the earlier comes first.
            Skipped rows are left out.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"site": ["a", "b", "c", "d"], "depth": [0.0, 1.0, 5.0, 40.0]})
        >>> data = dkmeans.open_dataset(frame, columns="depth")
        >>> model = dkmeans.KMeans(2).fit(data)
        >>> model.nearest_rows(data, 2, keep=["site"])
           cluster  rank  row  distance site
        0        0     0    1       1.0    b
        1        0     1    0       2.0    a
        2        1     0    3       0.0    d
        """
        with resources_from(vars(self)) as resources:
            table = self._predictor().nearest(data, n, keep, farthest, resources)
        return table.to_pandas(integer_object_nulls=True)  # as floats, long ids would lose digits

    def sample_rows(
        self, data: Any, n: int, *, keep: Sequence[str] = (), random_state: Any = 0
    ) -> pd.DataFrame:
        """Return a random sample of each cluster's rows. It takes one pass.

        A row is drawn by a hash of its features, so the same rows are drawn in whatever order they come.
        Rows with equal features are drawn together, the earlier first.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        n : int
            The number of rows for each cluster. A smaller cluster gives all its rows.
        keep : sequence of str, default=()
            Columns of `data` to show, such as a title, or "*" for all.
        random_state : int, NumPy generator or None, default=0
            The seed. With None, each call draws other rows.

        Returns
        -------
        pandas.DataFrame
            The columns of `nearest_rows`. ``rank`` is the order of the draw, so a larger `n` only adds rows.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"depth": [0.0, 1.0, 5.0, 40.0]})
        >>> dkmeans.KMeans(2).fit(frame).sample_rows(frame, 2)["cluster"].tolist()
        [0, 0, 1]
        """
        with resources_from(vars(self)) as resources:
            table = self._predictor().nearest(
                data, n, keep, False, resources, checked_seed(random_state, True)
            )
        return table.to_pandas(integer_object_nulls=True)

    def describe(self, data: Any, *, sample_weight: Any = None) -> pd.DataFrame:
        """Return what each cluster's rows are like, in the data's own units.

        The values are exact, for data of any size, and take several passes. They are those of the rows as
        stored: nothing is filled in, logged or clipped. On new rows they show how the clusters have drifted.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            Rows with the columns of the fit. Named columns are matched by name.
        sample_weight : array of shape (n_rows,) or str, default=None
            A weight for each row, or the name of the column that holds them. Skipped rows and those of
            weight 0 are left out.

        Returns
        -------
        pandas.DataFrame
            A row for each cluster, with its ``name``, its number of ``rows``, its ``share`` of the weight,
            and its rows' root mean square ``distance`` from the centre, in scaled units. Then come the
            model's columns: the median of each numeric one and each date, and the commonest level of each
            category, as text. A column with one of those four names gets ``input_`` before it.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"spend": [1, 2, 6, 90], "plan": ["free", "free", "pro", "pro"]})
        >>> model = dkmeans.KMeans(2, prepare=dkmeans.Prepare(categories=["plan"])).fit(frame)
        >>> model.describe(frame).round(2).reset_index()
           cluster        name  rows  share  distance  spend  plan
        0        0   low spend     3   0.75      2.21    2.0  free
        1        1  high spend     1   0.25      0.00   90.0   pro
        """
        with resources_from(vars(self)) as resources:
            return described(self._current_model(), data, sample_weight, resources)

    def report(self, data: Any, path: PathLike, *, keep: Sequence[str] = (), overwrite: bool = False) -> None:
        """Write one self-contained HTML page that says what each cluster is. It needs matplotlib.

        Parameters
        ----------
        data : array, frame, path, URL or Dataset
            The rows to describe and draw, with the columns of the fit. Named columns are matched by name.
        path : str or path
            The path or URL of the page.
        keep : sequence of str, default=()
            Columns of `data` to show for each cluster's five most typical rows, or "*" for all. Without any,
            the page shows no rows.
        overwrite : bool, default=False
            Whether to replace an existing file. The input is never replaced.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"depth": [0, 0, 10, 10], "salt": [0, 2, 0, 2]})
        >>> dkmeans.KMeans(2).fit(frame).report(frame, "report.html", keep="*")
        >>> from pathlib import Path
        >>> "high depth" in Path("report.html").read_text("utf-8")
        True
        """
        with resources_from(vars(self)) as resources:
            model, dataset = self._current_model(), open_dataset(data)
            write_report(model, dataset, path, keep=keep, overwrite=overwrite, resources=resources)

    def save(self, path: PathLike, *, storage_options: Options = None) -> None:
        """Write the model to a file that `dkmeans.load` reads.

        The file holds the settings that shape the result, the scaling, the centres, any tree and any
        assigned names. It holds no labels, and does not refer to the data.

        Parameters
        ----------
        path : str or path
            A path or URL. A name that ends in ``.npz`` gets NumPy's binary arrays, which suit large models,
            and any other gets JSON. An existing file is replaced in one step, unless it was the fit's input.
        storage_options : mapping, default=None
            Options for the fsspec file system of a URL, such as credentials.

        Examples
        --------
        >>> import dkmeans
        >>> X = [[0, 0], [0, 2], [10, 0], [10, 2]]
        >>> model = dkmeans.KMeans(2).fit(X)
        >>> model.save("model.json")
        >>> dkmeans.load("model.json").fingerprint_ == model.fingerprint_
        True
        """
        if self._inputs:
            check_no_input(path, self._inputs, storage_options)
        save_model(self._current_model(), path, storage_options)

    @default_floats()
    def summary(self) -> str:
        """Describe the fitted model as text.

        Returns
        -------
        str
            The method, the sum of squared errors (SSE) and why the fit stopped, and the clusters' names,
            sizes and centres. Of many clusters or columns, it shows only some.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> frame = pd.DataFrame({"depth": [0, 0, 10, 10], "salt": [0, 2, 0, 2]})
        >>> print(dkmeans.KMeans(2).fit(frame).summary())  # doctest: +ELLIPSIS
        clusters     2
        rows         4
        columns      2
        method       otsu-pca-part
        recipe       start from otsu-pca-part, 2 Lloyd iterations
        SSE          4 (at the start 4)
        stopped      converged after 2 iterations (tol 1e-06)
        passes       ...
        fingerprint  ...
        <BLANKLINE>
        number  name
             0  low depth
             1  high depth
        <BLANKLINE>
        cluster  rows  share  depth  salt
              0     2  50.0%      0     1
              1     2  50.0%     10     1
        """
        check_is_fitted(self)
        return summary(self._model)

    def _repr_html_(self) -> str | None:
        return self._repr_mimebundle_().get("text/html")

    @default_floats()
    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        """Return a notebook's display: the summary once fitted, and before that scikit-learn's diagram."""
        if not hasattr(self, "_model") or get_config()["display"] != "diagram":
            return super()._repr_mimebundle_(**kwargs)
        return {"text/plain": repr(self), "text/html": model_html(self._model)}

    def _adopt(self, model: Model) -> Self:
        """Take a model as this estimator's own, and set the fitted attributes from it."""
        solution, columns = model.solution, model.preparation.columns
        self.fingerprint_, self._model = model.fingerprint, model  # first what takes time
        self.n_clusters_, self.n_features_in_ = len(solution.centers), model.n_features
        self._n_features_out = self.n_clusters_
        self.inertia_ = solution.inertia
        self.counts_, self.weights_ = solution.counts.copy(), solution.weights.copy()
        self.n_skipped_ = model.n_skipped
        self.tree_ = model.splits and Tree(model.splits, model.preparation)
        self.recipe_ = model.recipe
        self.prepare_ = checked_prepare(model.settings.prepare)
        self.n_passes_ = model.n_passes
        if columns is not None:
            self.feature_names_in_ = np.array(columns, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _current_model(self) -> Model:
        """Return the model with the present value of `missing`, which may be changed after the fit."""
        check_is_fitted(self)
        return self._model.with_missing(choice("missing", self.missing, MISSING))

    def _predictor(self) -> Predictor:
        return Predictor.of(self._current_model())

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with the model as its document.

        What follows from the model, or refers to the data, is left out.
        """
        state = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        if "_model" in state:
            state["_model"] = pack_model(self._model)
        if self._make_labels is not None:  # joblib maps large arrays unasked, so those count as in memory
            state["_labels"] = None
            with suppress(InputError):  # the file has changed
                state["_labels"] = self.labels_ if self._is_mapped else None
        if callable(state["progress"]):
            state["progress"] = "auto"
        if "_model" in state and may_hold_credentials(state["checkpoint"]):
            state["checkpoint"] = None  # without them, the same URL might mean another store
        return state

    @default_floats()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled state. An argument that the pickle's release did not have gets its default."""
        arguments = inspect.signature(type(self).__init__).parameters.values()
        self.__dict__.update({one.name: one.default for one in arguments if one.default is not one.empty})
        if "_model" in state:
            self._adopt(unpack_model(state["_model"]))
            centers = state.get("cluster_centers_")  # in 0.1.0 they could differ from the model's
            if centers is not None and not np.array_equal(centers, self.cluster_centers_):
                with suppress(AttributeError, InputError):
                    self.cluster_centers_ = centers
        self.__dict__.update({name: state[name] for name in state.keys() - {"_model", *_NOT_PICKLED}})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        fills = isinstance(self.prepare, str) or getattr(self.prepare, "fill", None) is not None
        tags.input_tags.allow_nan = self.missing != "raise" or fills
        tags.input_tags.sparse = True
        return tags
