"""The model file. docs/formats.md describes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from dkmeans.algorithms.divisive import Splits
from dkmeans.algorithms.lloyd import Solution
from dkmeans.arrays import Array
from dkmeans.engine.preparation import LARGEST, Preparation
from dkmeans.io.location import Options, PathLike
from dkmeans.model.documents import Format
from dkmeans.model.fitted import DIVISIVE_CLUSTERING, KMEANS, Model
from dkmeans.model.settings import check_stored

FORMAT = Format("model", version=1, limit=2_000_000_000)
_NEVER_NEGATIVE = {"counts", "weights", "histograms", "n_skipped", "n_passes", "method_version"}
_NEVER_NEGATIVE |= {"inertia", "initial_inertia", "history", "errors"}


def save_model(model: Model, path: PathLike, storage_options: Options = None) -> None:
    preparation, solution, splits = model.preparation, model.solution, model.splits
    body = {
        "estimator": model.estimator,
        "method_version": model.method_version,
        "fingerprint": model.fingerprint,
        "settings": model.settings,
        "columns": preparation.columns,
        "n_skipped": model.n_skipped,
        "n_passes": model.n_passes,
        "inertia": solution.inertia,
        "initial_inertia": solution.initial_inertia,
        "converged": solution.converged,
        "history": solution.history,
        "counts": solution.counts,
        "weights": solution.weights,
        "column_means": preparation.means,
        "shift": preparation.shift,
        "divisor": preparation.divisor,
        "scaled_centers": solution.centers,
        "tree": splits and {name: array.tolist() for name, array in vars(splits).items()},
    }
    plain = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in body.items()}
    FORMAT.write(path, plain, storage_options)


def load_model(path: PathLike, storage_options: Options = None) -> Model:
    return FORMAT.read(path, _parse, storage_options)


def _parse(body: Mapping[str, Any]) -> Model:
    k, d = len(body["scaled_centers"]), len(body["scaled_centers"][0])
    settings, columns, estimator = body["settings"], body["columns"], body["estimator"]
    _require(estimator in (KMEANS, DIVISIVE_CLUSTERING), "estimator")
    check_stored(settings, estimator == DIVISIVE_CLUSTERING)
    if columns is not None:
        _require(type(columns) is list and list(map(type, columns)) == [str] * d, "columns")
    scaled = settings["scale"] is not None
    shift, divisor = (_numbers(body, name, (d,)) if scaled else None for name in ("shift", "divisor"))
    _require(d > 0 and (divisor is None or (divisor > 0).all()), "divisor")
    means, cosine = _numbers(body, "column_means", (d,)), settings["metric"] == "cosine"
    preparation = Preparation(columns and tuple(columns), settings["missing"], means, shift, divisor, cosine)
    _require(type(body["converged"]) is bool, "converged")
    solution = Solution(
        _numbers(body, "scaled_centers", (k, d)),
        _numbers(body, "counts", (k,), np.int64),
        _numbers(body, "weights", (k,)),
        float(_numbers(body, "inertia", ())),
        float(_numbers(body, "initial_inertia", ())),
        _numbers(body, "history", (len(body["history"]),)).tolist(),
        body["converged"],
    )
    _require(0 < sum(body["counts"]) < 2**63, "counts")
    _require((np.abs(solution.centers) < LARGEST).all(), "scaled_centers")
    splits = None if body["tree"] is None else _parse_tree(body["tree"], d, settings["n_bins"])
    _require(estimator == KMEANS or (splits is not None and splits.n_leaves == k), "tree")
    sizes = (int(_numbers(body, name, (), np.int64)) for name in ("n_skipped", "n_passes", "method_version"))
    model = Model(estimator, settings, preparation, solution, splits, *sizes)
    _require(model.fingerprint == body["fingerprint"], "fingerprint")
    return model


def _parse_tree(tree: Mapping[str, Any], d: int, n_bins: int) -> Splits:
    s = len(tree["parents"])
    n = 2 * s + 1
    shapes = {
        "counts": (n,),
        "weights": (n,),
        "errors": (n,),
        "means": (n, d),
        "parents": (s,),
        "columns": (s,),
    }
    shapes |= {"axes": (s, d), "bounds": (s, 2), "thresholds": (s,), "otsu": (s,), "histograms": (s, n_bins)}
    whole = ("counts", "parents", "columns")
    splits = Splits(
        **{
            name: _numbers(tree, name, shape, np.int64 if name in whole else np.float64)
            for name, shape in shapes.items()
        }
    )
    parents = splits.parents
    _require(((parents >= 0) & (parents <= 2 * np.arange(s))).all() and len(set(parents)) == s, "parents")
    _require(((splits.columns >= -1) & (splits.columns < d)).all(), "columns")
    return splits


def _numbers(body: Mapping[str, Any], name: str, shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    array = np.array(body[name])
    if 0 in shape and not array.size:
        return np.empty(shape, dtype)
    _require(array.shape == shape and array.dtype.kind in ("i" if dtype is np.int64 else "if"), name)
    _require(name not in _NEVER_NEGATIVE or array.min() >= 0, name)
    return array.astype(dtype)


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"its {name!r} is not valid")
