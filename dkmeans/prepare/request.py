"""`Prepare`: the public way to say what is done to the rows before they are clustered."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.cells.weights import LabelledWeights
from dkmeans.io.reader import is_instance
from dkmeans.io.values import is_real
from dkmeans.prepare.components import MOST_COMPONENTS
from dkmeans.prepare.preparation import LARGEST

Weight = float | LabelledWeights  # of one column or variable

SCALES = (None, "minmax", "zscore", "robust")
_LISTS = ("exclude", "log", "categories", "dates")


@dataclass(repr=False)
class Prepare:
    """What is done to the rows before they are clustered. Give it to an estimator as `prepare`.

    The steps are taken in this order: dates, fill, log, clip, scale, categories, weights, components. The
    fit learns the medians, quantiles, scales, levels and components within its memory limit. The model keeps
    them, and prepares any rows that it is given in the same way. Where the data has no names, give positions.

    The arguments are also the attributes, which may be changed.

    Attributes
    ----------
    exclude : sequence of str, default=()
        The columns that are no features.
    log : sequence of str, default=()
        The columns in which a value x becomes ``sign(x) log(1 + abs(x))``. That suits a long tail.
    clip : float, default=None
        A share such as 0.01: in each numeric column, values beyond that quantile at either end are moved
        to it.
    fill : "median", float or dict, default=None
        What stands in for a missing value in every numeric column, or in a dict for those that it names.
        Any other gap is left to the estimator's `missing`.
    scale : {"minmax", "zscore", "robust"} or None, default=None
        How each numeric column is scaled, as the estimator's `scale` does it.
    categories : sequence of str, default=()
        The columns whose levels become a column each. Two rows that differ in one are a squared distance
        of 1 apart. Missing values are a level of their own, and rare and unseen levels share one.
    dates : sequence of str, default=()
        The columns of dates or times, or of their text in ISO 8601. Each becomes the days since 1970.
    weights : dict, array or xarray.DataArray, default=None
        Factors on the scaled columns, of at least 0. A dict names some columns. An array has one for each
        of the model's `feature_names_in_`: the numeric columns, then the dates, then the categories. A
        DataArray is broadcast over the feature dimensions by name, and aligned by its coordinates. Among
        several variables, a dict may give each its own.
    components : int or float, default=None
        A count of principal components, or a share of the variance such as 0.9, for the fewest that explain
        it. The rows are clustered by those, and the centres are mapped back to the data's columns.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame(
    ...     {"id": [1, 2, 3, 4], "spend": [9, None, 999, 999], "plan": ["free", "free", "pro", "pro"]}
    ... )
    >>> prepare = dkmeans.Prepare(exclude=["id"], log=["spend"], fill=9, categories=["plan"])
    >>> dkmeans.KMeans(2, prepare=prepare).fit(frame).to_frame().round(2).reset_index()
       cluster  spend  plan=free  plan=pro  plan=(other)
    0        0    9.0        1.0       0.0           0.0
    1        1  999.0        0.0       1.0           0.0
    """

    __module__ = "dkmeans"

    exclude: Any = ()
    log: Any = ()
    clip: float | None = None
    fill: Any = None
    scale: str | None = None
    categories: Any = ()
    dates: Any = ()
    weights: Any = None
    components: float | None = None

    def __post_init__(self) -> None:
        """Check the arguments, and bring them to one form: tuples of text, floats and dicts."""
        for name in _LISTS:
            setattr(self, name, _names(name, getattr(self, name)))
        if self.clip is not None and not (_is_number(self.clip) and 0 <= self.clip < 0.5):
            raise InputError(f"clip= (--clip) must be a share below 0.5, such as 0.01, not {self.clip!r}.")
        if not (self.scale is None or isinstance(self.scale, str)) or self.scale not in SCALES:
            options = ", ".join(map(repr, SCALES))
            raise InputError(f"scale= (--scale) must be one of {options}, not {self.scale!r}.")
        self.clip = None if self.clip is None else float(self.clip)
        if hasattr(self.fill, "items"):
            self.fill = {str(name): _fill(value) for name, value in self.fill.items()}
        elif self.fill is not None:
            self.fill = _fill(self.fill)
        self.weights = _weights(self.weights)
        self.components = _components(self.components)
        self._check_roles()

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in _given(self).items())
        return f"Prepare({', '.join(given)})"

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, which names no private class."""
        return vars(self) | {"weights": _stored_weights(self.weights)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, weights=_restored_weights(state["weights"]))

    def _check_roles(self) -> None:
        """Refuse a column that two arguments want for different things."""
        named = named_columns(self)
        clashes = [("exclude", other) for other in named if other != "exclude"]
        for one, other in [*clashes, *(("categories", other) for other in ("log", "fill", "dates"))]:
            if both := sorted({*named[one]} & {*named[other]}):
                raise InputError(
                    f"column {both[0]!r} is in both {spelt(one)} and {spelt(other)}, which contradict each "
                    "other. Take it out of one."
                )


def checked_prepare(prepare: Any) -> Prepare | None:
    """Check an estimator's `prepare`, which may have been edited, and return a copy."""
    if isinstance(prepare, Prepare):
        return replace(prepare)
    if prepare is None:
        return None
    raise InputError(f"prepare= (--prepare) must be 'auto', a dkmeans.Prepare or None, not {prepare!r}.")


def prepare_body(prepare: Prepare) -> dict[str, Any]:
    """Return the arguments that differ from their defaults, as JSON values."""
    return {name: _stored_weights(value) for name, value in _given(prepare).items()}


def has_labelled_weights(body: Mapping[str, Any]) -> bool:
    """Tell whether a result of `prepare_body` holds the weights of a DataArray."""
    weights = body.get("weights")
    return isinstance(weights, dict) and (_is_body(weights) or any(map(_is_body, weights.values())))


def _given(prepare: Prepare) -> dict[str, Any]:
    values = {one.name: getattr(prepare, one.name) for one in fields(prepare)}
    given = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
    return {name: value for name, value in given.items() if not _is_default(name, value)}


def named_columns(prepare: Prepare) -> dict[str, tuple[str, ...]]:
    """Return the columns that each argument names."""
    dicts = {name: getattr(prepare, name) for name in ("fill", "weights")}
    named = {name: tuple(value) if isinstance(value, dict) else () for name, value in dicts.items()}
    return {name: getattr(prepare, name) for name in _LISTS} | named


def spelt(argument: str) -> str:
    """Name an argument of `Prepare` as both Python and the command line spell it."""
    return f"{argument}= (--{'column-' * (argument == 'weights')}{argument})"


def _is_default(name: str, value: Any) -> bool:
    return value is None or (name in _LISTS and isinstance(value, list) and not value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(float(value)) < LARGEST


def _names(argument: str, names: Any) -> tuple[str, ...]:
    if isinstance(names, bool | Mapping):
        raise InputError(f"{spelt(argument)} must be a list of columns, not {names!r}.")
    if isinstance(names, str) or not isinstance(names, Iterable):
        return () if names is None else (str(names),)
    if isinstance(names, set | frozenset):  # a set's order differs from one process to the next
        names = sorted(map(str, names))
    return tuple(dict.fromkeys(map(str, names)))


def _fill(value: Any) -> float | str:
    if _is_number(value):
        return float(value)
    if isinstance(value, str) and value == "median":
        return "median"
    raise InputError(
        f"fill= (--fill) must be 'median', a finite number, or a dict of those by column, not {value!r}. "
        "For the mean, use missing='mean' (--missing mean)."
    )


def _weights(weights: Any) -> Weight | dict[str, Weight] | tuple[float, ...] | None:
    if weights is None or isinstance(weights := _restored_weights(weights), LabelledWeights):
        return weights
    if hasattr(weights, "items"):
        return {str(name): _weight_of_variable(value) for name, value in weights.items()}
    if is_instance(weights, "xarray", "DataArray") and weights.ndim:
        return _weight_of_variable(weights)
    if np.asarray(weights, object).ndim != 1:
        raise InputError(
            f"{spelt('weights')} must be a dict by column, a plain array with a factor for each column, "
            f"or a DataArray along the feature dimensions, not {weights!r:.60}. For the weights of rows, use "
            "sample_weight= (--weights)."
        )
    return tuple(map(_weight, weights))


def _components(asked: Any) -> float | None:
    if asked is None:
        return None
    if _is_number(asked) and 0 < asked < 1:
        return float(asked)
    # 1.0 could mean one component, or all of the variance.
    if _is_number(asked) and isinstance(asked, numbers.Integral) and 1 <= int(asked) <= MOST_COMPONENTS:
        return int(asked)
    raise InputError(
        f"components= (--components) must be a whole number from 1 to {MOST_COMPONENTS:,}, or a share of the "
        f"variance between 0 and 1 such as 0.9, not {asked!r:.60}."
    )


def _weight_of_variable(value: Any) -> Weight:
    if not is_instance(value, "xarray", "DataArray"):
        return value if isinstance(value, LabelledWeights) else _weight(value)
    from dkmeans.io.arrays.feature_axes import weights_of  # imports Dask

    if not is_real(value.dtype):
        raise InputError(f"{spelt('weights')} must hold numbers, not values of type {value.dtype}.")
    return weights_of(value) if value.ndim else _weight(float(value))


def _stored_weights(weights: Any) -> Any:
    """Return weights with any labelled ones among them as JSON values."""
    if isinstance(weights, dict):
        return {name: _stored_weights(value) for name, value in weights.items()}
    return weights.body() if isinstance(weights, LabelledWeights) else weights


def _restored_weights(stored: Any) -> Any:
    """Undo `_stored_weights`."""
    if _is_body(stored):
        return LabelledWeights.of_body(stored)
    return (
        {name: _restored_weights(value) for name, value in stored.items()} if type(stored) is dict else stored
    )


def _is_body(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("dims"), list) and "values" in value


def _weight(value: Any) -> float:
    if not _is_number(value) or not 0 <= value < math.inf:
        raise InputError(f"{spelt('weights')} must hold finite numbers of at least 0, not {value!r}.")
    return float(value)
