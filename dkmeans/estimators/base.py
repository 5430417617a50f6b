"""What all estimators do once they are fitted."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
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
from dkmeans.estimators.predictor import Predictor
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.training import trained
from dkmeans.estimators.tree import Tree
from dkmeans.explain.notebook import model_html
from dkmeans.explain.summary import summary
from dkmeans.io.dataset import open_dataset
from dkmeans.io.locations.location import Options, PathLike
from dkmeans.io.outputs.labels.formats import open_writer
from dkmeans.model.file import save_model
from dkmeans.model.fitted import Model
from dkmeans.model.pickles import pack_model, unpack_model
from dkmeans.model.settings import MISSING, choice
from dkmeans.passes.results.scores import inertia

if TYPE_CHECKING:
    import pandas as pd

_NOT_PICKLED = ("cluster_centers_", "tree_", "recipe_", "_make_labels", "_is_mapped")


class Clusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    _estimator: ClassVar[str]  # as `Settings` names it
    missing: str
    _model: Model
    _labels: Any = None
    _make_labels: Callable[[], Any] | None = None  # if the rows are not in memory
    _is_mapped = False  # whether such rows are a memory-mapped array

    @default_floats()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Cluster `X`: a path, URL, array, frame or `open_dataset` result.

        `sample_weight` is a number for each row, or the name of a column. `y` is ignored.
        """
        with trained(X, sample_weight, self._estimator, dict(vars(self))) as ((model,), data):
            rows, predictor = data.rows, Predictor.of(model)
            labels = predictor.labels_of(rows) if rows.source.in_memory else None
        self._adopt(model)
        self._labels, self._make_labels, self._is_mapped = labels, None, isinstance(X, np.ndarray)
        if labels is None and self._is_mapped:  # NumPy labels, but only if asked for
            self._make_labels = partial(predictor.labels, X, replace(rows.resources, listener=None))
        elif labels is None:
            self._make_labels = partial(predictor.lazy_labels, rows.source, rows.plan.read)
        return self

    @property
    def labels_(self) -> Any:
        """int32, -1 if skipped.

        NumPy for data in memory or a `numpy.memmap`, else a lazy Dask array; a DataArray for a grid.
        """
        if self._labels is None:
            check_is_fitted(self)
            if self._make_labels is None:
                raise AttributeError(
                    "this model does not refer to its data, so it has no labels_. Call predict."
                )
            self._labels = self._make_labels()
        return self._labels

    @labels_.setter
    def labels_(self, labels: Any) -> None:
        self._labels, self._make_labels = labels, None

    @property
    def cluster_centers_(self) -> Array:
        """In the data's own units. The array is read-only, but `KMeans` can be assigned another one."""
        check_is_fitted(self)
        return self._model.centers

    @cluster_centers_.setter
    def cluster_centers_(self, centers: Any) -> None:
        with default_floats():
            self._adopt(self._with_centers(centers))

    def _with_centers(self, centers: Any) -> Model:
        raise AttributeError(
            "a tree labels rows by its cuts, so other cluster_centers_ would have no effect. "
            "Assign them to a KMeans."
        )

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`. `input_features` may name columns that the fit left out,
        and an embedding column in place of its elements."""
        if input_features is not None and hasattr(self, "feature_names_in_"):
            given = set(map(str, input_features))
            if all(name in given or name.rpartition("[")[0] in given for name in self.feature_names_in_):
                input_features = None
        return super().get_feature_names_out(input_features)

    def predict(self, X: Any) -> Any:
        """Each row's cluster, in the same form as `labels_`. Named columns are matched by name."""
        with resources_from(vars(self)) as resources:
            return self._predictor().labels(X, resources)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).labels_

    def transform(self, X: Any) -> Any:
        """Each row's distance from each centre, in scaled units; NaN if skipped. Lazy for stored data."""
        with resources_from(vars(self)) as resources:
            return self._predictor().distances(X, resources)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the SSE of `X` about the centres of its labels, in scaled units."""
        predictor = self._predictor()
        with resources_from(vars(self)) as resources, predictor.surveyed(X, sample_weight, resources) as data:
            return -inertia(data, predictor.labeller)

    def write_labels(
        self,
        data: Any,
        path: PathLike,
        *,
        distance: bool = False,
        keep: Sequence[str] = (),
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Stream one label for each row to a `.zarr`, `.parquet`, `.csv`, `.npy` or `.tif` path.

        `distance` adds each row's distance from its centre, and `keep` names columns to carry over.
        `storage_options` are by default those of `data`, if both are in the same kind of store.
        """
        predictor, dataset = self._predictor(), open_dataset(data)
        writer = open_writer(
            path, dataset, distance=distance, keep=keep, overwrite=overwrite, storage_options=storage_options
        )
        with resources_from(vars(self)) as resources:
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
        """Write the rows as Parquet under `cluster=0/`, `cluster=1/` and so on, sorted by distance, then row.

        The columns are `row` (its number in `data`), `distance`, those named in `keep`, and with `features`
        the features. Skipped rows are under `cluster=-1/`. The rest is as for `write_labels`.
        """
        from dkmeans.io.outputs.clusters.writer import open_cluster_writer

        predictor, dataset = self._predictor(), open_dataset(data)
        writer = open_cluster_writer(
            path,
            dataset,
            keep=keep,
            features=dataset._select(predictor.preparation.columns, None, ()).features if features else (),
            overwrite=overwrite,
            storage_options=storage_options,
        )
        with resources_from(vars(self)) as resources:
            predictor.write_clusters(dataset, writer, resources)

    def nearest_rows(
        self, data: Any, n: int = 5, *, keep: Sequence[str] = (), farthest: bool = False
    ) -> pd.DataFrame:
        """Each cluster's `n` most typical rows, or with `farthest` its least typical ones, in one pass.

        The columns are `cluster`, `rank` (from 0), `row` (its number in `data`), `distance`, and those named
        in `keep`. Of rows at the same distance, the earlier comes first.
        """
        with resources_from(vars(self)) as resources:
            table = self._predictor().nearest(data, n, keep, farthest, resources)
        return table.to_pandas(integer_object_nulls=True)  # as floats, long ids would lose digits

    def save(self, path: PathLike, *, storage_options: Options = None) -> None:
        """Write the model, replacing any file at `path` in one step. `dkmeans.load` reads it.

        A name that ends in .npz gets NumPy's arrays, which suit large models, and any other gets JSON.
        """
        save_model(self._current_model(), path, storage_options)

    @default_floats()
    def summary(self) -> str:
        """Cluster sizes, centres by column name, the SSE and why the fit stopped."""
        check_is_fitted(self)
        return summary(self._model)

    def _repr_html_(self) -> str | None:
        return self._repr_mimebundle_().get("text/html")

    @default_floats()
    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        """Once fitted, the summary takes the place of scikit-learn's diagram."""
        if not hasattr(self, "_model") or get_config()["display"] != "diagram":
            return super()._repr_mimebundle_(**kwargs)
        return {"text/plain": repr(self), "text/html": model_html(self._model)}

    def _adopt(self, model: Model) -> Self:
        solution, columns = model.solution, model.preparation.columns
        self._model = model
        self.n_clusters_, self.n_features_in_ = len(solution.centers), model.n_features
        self._n_features_out = self.n_clusters_
        self.inertia_ = solution.inertia
        self.counts_, self.weights_ = solution.counts.copy(), solution.weights.copy()
        self.n_skipped_ = model.n_skipped
        self.tree_ = model.splits and Tree(model.splits, model.preparation)
        self.recipe_ = model.recipe
        self.n_passes_ = model.n_passes
        self.fingerprint_ = model.fingerprint
        if columns is not None:
            self.feature_names_in_ = np.array(columns, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _current_model(self) -> Model:
        """`missing` may be changed after the fit."""
        check_is_fitted(self)
        return self._model.with_missing(choice("missing", self.missing, MISSING))

    def _predictor(self) -> Predictor:
        return Predictor.of(self._current_model())

    def __getstate__(self) -> dict[str, Any]:
        """The model goes as its document. What follows from it, or refers to the data, is left out."""
        state = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        if "_model" in state:
            state["_model"] = pack_model(self._model)
        if self._make_labels is not None:  # joblib maps large arrays unasked, so those count as in memory
            state["_labels"] = self.labels_ if self._is_mapped else None
        if callable(state["progress"]):
            state["progress"] = "auto"
        return state

    @default_floats()
    def __setstate__(self, state: dict[str, Any]) -> None:
        """An argument that the pickle's release did not have gets its default."""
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
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags
