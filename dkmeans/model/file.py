"""The model's document, which files and pickles hold. docs/reference/formats.md describes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from io import BytesIO
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from dkmeans._floats import default_floats
from dkmeans.arrays import Array
from dkmeans.errors import DkmeansError, InputError, StoreError
from dkmeans.io.cells.stored import grid_body, grid_of
from dkmeans.io.locations.files import opened, read_rest, replacing
from dkmeans.io.locations.location import Options, PathLike, display
from dkmeans.model.archive import HEADER, SIGNATURE, read_archive, write_archive
from dkmeans.model.documents import Body, Format
from dkmeans.model.fitted import Model
from dkmeans.model.recipe import recipe_body, recipe_of
from dkmeans.model.results import Solution, Splits
from dkmeans.model.settings import DIVISIVE, DIVISIVE_CLUSTERING, MAX_CLUSTERS, MINIBATCH, Settings
from dkmeans.model.steps import steps_body, steps_of
from dkmeans.prepare.components import Components
from dkmeans.prepare.preparation import LARGEST, Preparation
from dkmeans.prepare.request import has_labelled_weights


def _least_version(body: Body) -> int:
    """Return the earliest version of the format that holds a body.

    Version 2 adds the offsets of balanced clusters, without which a reader of version 1 would label rows.
    Version 3 adds the `sample_size` of mini-batches, which a reader of version 2 would take for damage. It
    also adds `keys`, without which that reader would take reordered features by position.
    Version 4 adds `prepare` with its steps, and robust scaling.
    Version 5 adds fields, whose cells an earlier reader would take by position, the weights of a
    DataArray, and `components`.
    """
    settings = body.get("settings", {})
    is_field = len(body.get("feature_grid", {}).get("dims", ())) > 1
    if "components" in body or is_field or has_labelled_weights(settings.get("prepare", {})):
        return 5
    if "steps" in body or "prepare" in settings or settings.get("scale") == "robust":
        return 4
    if "keys" in body or (body.get("estimator") == MINIBATCH and "sample_size" in settings):
        return 3
    return 2 if "offsets" in body else 1


FORMAT = Format(
    "model",
    [lambda body: body | {"offsets": None}, dict, dict, dict],
    2_000_000_000,
    "Save it under a name that ends in .npz.",
    least_version=_least_version,
)
_DIGITS = 22  # bytes of JSON for a float64 that uses all its bits

# By stored name: the attribute of `Splits`, and its shape in nodes, splits, columns and bins.
_TREE = {
    "counts": ("counts", "n"),
    "weights": ("weights", "n"),
    "errors": ("errors", "n"),
    "means": ("means", "nd"),
    "parents": ("parents", "s"),
    "columns": ("columns", "s"),
    "axes": ("axes", "sd"),
    "bounds": ("extents", "s2"),
    "thresholds": ("thresholds", "s"),
    "otsu": ("otsu", "s"),
    "histograms": ("histograms", "sb"),
}
TREE_NAMES = {stored: attribute for stored, (attribute, _) in _TREE.items()}
_COUNTS = ("n_skipped", "n_passes", "method_version")
_WHOLE = {"counts", "parents", "columns", *_COUNTS}
_SSES = ("inertia", "initial_inertia", "history", "errors", "mean_error")
_NEVER_NEGATIVE = {"counts", "weights", "histograms", "offsets", *_SSES, *_COUNTS}


@default_floats()
def save_model(model: Model, path: PathLike, storage_options: Options = None, overwrite: bool = True) -> None:
    """Write a model: as an archive if the name ends in .npz, and else as JSON."""
    components = model.preparation.components
    check_size(path, model.settings, model.solution.centers.shape, len(components.axes) if components else 0)
    with replacing(path, storage_options, overwrite=overwrite) as stream:
        if _is_archive(path):
            write_archive(FORMAT, body_of(model), stream)
        else:
            stream.write(FORMAT.to_json(body_of(model)))


@default_floats()
def load_model(path: PathLike, storage_options: Options = None) -> Model:
    """Read a model from an archive or from JSON. The content tells which, since JSON may have any name."""
    with FORMAT.reading(name := display(path)), opened(path, storage_options) as stream:
        if (start := stream.read(len(SIGNATURE))) != SIGNATURE:
            return model_of(FORMAT.from_json(start + read_rest(stream, FORMAT.limit, name), name))
        whole = stream if stream.seekable() else BytesIO(start + stream.read())
        return model_of(read_archive(FORMAT, whole, name))


def check_size(path: PathLike, settings: Settings, shape: tuple[int, ...], n_projected: int = 0) -> None:
    """Refuse JSON for a model that would be too large for it.

    Its settings and the `shape` of its centres tell that before it is fitted. If the centres are of
    components, `n_projected` is the length of their axes.
    """
    (k, d), start = shape, settings.init
    if not isinstance(start, str):
        n_bytes = 2 * _DIGITS * k * d
    elif start in DIVISIVE and not settings.sample_size:  # the tree has two means and an axis a leaf
        n_bytes = k * (d * (3 * _DIGITS + (_DIGITS if "pca" in start else 4)) + 5 * settings.n_bins)
    else:
        n_bytes = _DIGITS * k * d
    n_bytes += _DIGITS * n_projected * d
    if n_bytes > FORMAT.limit and not _is_archive(path):
        width = f"{d:,} components of {n_projected:,}" if n_projected else f"{d:,}"
        raise InputError(
            f"a model of {k:,} clusters and {width} columns takes about {n_bytes:,} bytes of JSON, and the "
            f"limit for that is {FORMAT.limit:,}. {FORMAT.advice}"
        )


def is_model(path: PathLike, storage_options: Options = None) -> bool:
    """Tell whether a file is a model, as opposed to data.

    Where the content does not tell, the name does, so that reading names the fault.
    """
    try:
        with opened(path, storage_options) as stream:
            if (start := stream.read(1 << 16)).startswith(SIGNATURE):
                return HEADER in ZipFile(stream).namelist()
            if b'"dkmeans-' in start[:64]:
                return True
            if b"\n{" in start:  # JSON Lines
                return False
    except StoreError:  # which says nothing of the file
        raise
    except (DkmeansError, BadZipFile):
        pass
    return display(path).lower().endswith((".json", ".npz"))


def _is_archive(path: PathLike) -> bool:
    return display(path).lower().endswith(".npz")


def body_of(model: Model) -> Body:
    """Return the body of a model's document."""
    settings, solution, is_balanced = model.settings, model.solution, model.solution.offsets is not None
    return {
        "estimator": settings.estimator,
        "method_version": model.method_version,
        "fingerprint": model.fingerprint,
        "settings": {
            name: value for name, value in settings.stored().items() if is_balanced or name != "balance"
        },
        **({"automatic": list(settings.automatic)} if settings.automatic else {}),
        **({"recipe": recipe_body(model.recipe)} if model.recipe else {}),
        **({"from_model": True} if settings.from_model else {}),
        **({"room": model.room} if model.room else {}),
        **({"notes": [list(note) for note in model.notes]} if model.notes else {}),
        **({} if model.updated_error is None else {"mean_error": model.updated_error}),
        **({"names": list(model.assigned_names)} if model.assigned_names else {}),
        "n_skipped": model.n_skipped,
        "n_passes": model.n_passes,
        "inertia": solution.inertia,
        "initial_inertia": solution.initial_inertia,
        "converged": solution.converged,
        "history": solution.history,
        "counts": solution.counts,
        "weights": solution.weights,
        "scaled_centers": solution.centers,
        **({"offsets": solution.offsets} if is_balanced else {}),
        **tree_body(model.splits, model.preparation),
    }


def tree_body(splits: Splits | None, preparation: Preparation) -> Body:
    """Return the part of a document that holds the tree, and says how a row is prepared."""
    return {
        "columns": preparation.columns and list(preparation.columns),
        **(
            {"keys": [k if isinstance(k, str) else list(k) for k in preparation.keys]}
            if preparation.keys
            else {}
        ),
        **({"feature_grid": grid_body(preparation.feature_grid)} if preparation.feature_grid else {}),
        "column_means": preparation.means,
        "shift": preparation.shift,
        "divisor": preparation.divisor,
        **({} if preparation.steps is None else {"steps": steps_body(preparation.steps)}),
        **(
            {} if preparation.components is None else {"components": _components_body(preparation.components)}
        ),
        "tree": splits and {stored: getattr(splits, attribute) for stored, attribute in TREE_NAMES.items()},
    }


def model_of(body: Mapping[str, Any]) -> Model:
    """Check the body of a document, and return its model. It is the inverse of `body_of`."""
    settings = Settings.from_stored(body["settings"], body.get("automatic", ()))
    _require((estimator := body["estimator"]) == settings.estimator, "estimator")
    splits, preparation = tree_of(body, settings.stored() | {"scale": settings.scaling})
    k = len(body["scaled_centers"])
    d = len(
        preparation.components or (preparation.steps.factors if preparation.steps else body["column_means"])
    )
    asked = settings.prepare and settings.prepare.components
    _require((asked is None) == (preparation.components is None), "components")
    _require(type(body["converged"]) is bool, "converged")
    is_balanced = settings.balance is not None
    _require(is_balanced == (body.get("offsets") is not None), "offsets")
    solution = Solution(
        _numbers(body, "scaled_centers", (k, d)),
        _numbers(body, "counts", (k,)),
        _numbers(body, "weights", (k,)),
        float(_numbers(body, "inertia", ())),
        float(_numbers(body, "initial_inertia", ())),
        _numbers(body, "history", (len(body["history"]),)).tolist(),
        body["converged"],
        _numbers(body, "offsets", (k,)) if is_balanced else None,
    )
    _require(sum(solution.counts.tolist()) < 2**63, "counts")
    _require(-LARGEST < solution.centers.min() <= solution.centers.max() < LARGEST, "scaled_centers")
    _require(estimator != DIVISIVE_CLUSTERING or (splits is not None and splits.n_leaves == k), "tree")
    n_skipped, n_passes, method = (int(_numbers(body, name, ())) for name in _COUNTS)
    recipe = recipe_of(body["recipe"]) if "recipe" in body else None
    if "from_model" in body:
        _require(body["from_model"] is True and not isinstance(settings.init, str), "from_model")
        settings = replace(settings, from_model=True)
    _require(type(room := body.get("room", 0)) is int and 0 <= room <= MAX_CLUSTERS, "room")
    error = float(_numbers(body, "mean_error", ())) if "mean_error" in body else None
    notes = tuple((str(name), str(text)) for name, text in body.get("notes", ()))
    model = Model(settings, preparation, solution, splits, n_skipped, n_passes, recipe, method)
    model = replace(model, room=room, notes=notes, updated_error=error)
    _require(model.fingerprint == body["fingerprint"], "fingerprint")
    _require(type(names := body.get("names", [])) is list and len(names) <= k, "names")
    return model.with_names(dict(enumerate(names))) if names else model


def tree_of(body: Mapping[str, Any], settings: Mapping[str, Any]) -> tuple[Splits | None, Preparation]:
    """Check and return the tree and the preparation in a body. It is the inverse of `tree_body`.

    `settings` has n_bins, scale, metric and missing.
    """
    n_stored = len(body["column_means"])
    steps = steps_of(body["steps"], n_stored) if "steps" in body else None
    d, n_converted = (len(steps.factors), len(steps.conversion.names)) if steps else (n_stored, 0)
    if (columns := body["columns"]) is not None:
        _require(type(columns) is list and list(map(type, columns)) == [str] * n_stored, "columns")
    scaled = settings["scale"] is not None
    shift, divisor = (_numbers(body, name, (d,)) if scaled else None for name in ("shift", "divisor"))
    _require(d > 0 and (divisor is None or (divisor > 0).all()), "divisor")
    means, cosine = _numbers(body, "column_means", (n_stored,)), settings["metric"] == "cosine"
    preparation = Preparation(
        columns and tuple(columns),
        settings["missing"],
        means,
        shift,
        divisor,
        cosine,
        _keys(body, n_stored - n_converted),
        steps,
        _components(body["components"], d) if "components" in body else None,
    )
    if "feature_grid" in body:
        preparation = replace(preparation, feature_grid=(grid := grid_of(body["feature_grid"])))
        _require(grid.n_columns == n_stored - n_converted > 0, "feature_grid")
    d = len(preparation.components) if preparation.components else d
    if (tree := body["tree"]) is None:
        return None, preparation
    s = len(tree["parents"])
    sizes = {"n": 2 * s + 1, "s": s, "d": d, "b": settings["n_bins"], "2": 2}
    shapes = {stored: tuple(sizes[axis] for axis in axes) for stored, (_, axes) in _TREE.items()}
    splits = Splits(**{ours: _numbers(tree, stored, shapes[stored]) for stored, ours in TREE_NAMES.items()})
    parents = splits.parents
    _require(
        ((parents >= 0) & (parents <= 2 * np.arange(s))).all() and len(np.unique(parents)) == s, "parents"
    )
    _require(((splits.columns >= -1) & (splits.columns < d)).all(), "columns")
    return splits, preparation


def _components_body(components: Components) -> Body:
    return {field.name: getattr(components, field.name) for field in fields(components)}


def _components(body: Mapping[str, Any], d: int) -> Components:
    n, k = len(body["columns"]), len(body["explained"])
    shapes = {"mean": (d,), "columns": (n,), "deviations": (n,), "axes": (n, k), "explained": (k,)}
    found = Components(**{name: _numbers(body, name, shape) for name, shape in shapes.items()})
    _require(0 < k <= n and (np.diff(found.columns, prepend=-1, append=d) > 0).all(), "components")
    return found


def _keys(body: Mapping[str, Any], d: int) -> tuple[Any, ...] | None:
    if (stored := body.get("keys")) is None:
        return None
    keys = tuple(tuple(key) if type(key) is list else key for key in stored)
    are_texts = all(type(text) is str for key in keys for text in key)
    _require(type(stored) is list and are_texts and len(keys) == len(set(keys)) == d, "keys")
    return keys


def _numbers(body: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Array:
    """Return a stored value as an array, after checking its shape, type and range."""
    array, dtype = np.asarray(body[name]), np.int64 if name in _WHOLE else np.float64
    if 0 in shape and not array.size:
        return np.empty(shape, dtype)
    _require(array.shape == shape and array.dtype.kind in ("i" if name in _WHOLE else "if"), name)
    _require(np.isfinite(array).all() and (name not in _NEVER_NEGATIVE or array.min() >= 0), name)
    return np.require(array, dtype, ["C", "W", "E"])


def _require(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"its {name!r} is not valid")
