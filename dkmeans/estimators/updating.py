"""Runs an update: from a model, an estimator's arguments and new rows to the next model."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.updating import remembered, update, way_to_split
from dkmeans.engine.memory.plan import Needs
from dkmeans.errors import InputError
from dkmeans.estimators.predictor import Predictor
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.starts import without_start
from dkmeans.estimators.training import trained
from dkmeans.io.source import Source
from dkmeans.model.fitted import Model
from dkmeans.model.recipe import Recipe
from dkmeans.model.settings import DIVISIVE_CLUSTERING, KMEANS, MAX_CLUSTERS, Settings, whole_number
from dkmeans.passes import costs
from dkmeans.passes.data import Data

_FROM_MODEL = "Fit again on all rows, old and new, with init=model (--init MODEL), which keeps the numbers."
_LASTING = ("n_clusters", "scale", "metric", "prepare", "balance")  # the arguments that no update can change


@contextmanager
def updated(
    model: Model | None,
    data: Any,
    weights: Any,
    estimator: str,
    arguments: Mapping[str, Any],
    forget: Any,
    add: Any,
) -> Iterator[tuple[list[Model], Data]]:
    """Take rows into a model, or into none. Yields the new model and the rows, as `trained` does."""
    if isinstance(forget, bool) or not isinstance(forget, numbers.Real) or not 0 <= float(forget) <= 1:
        raise InputError(
            "forget= (--forget) must be a share from 0 to 1, such as 0.1 to drop a tenth of the old rows' "
            f"weight, not {forget!r}."
        )
    add = whole_number("add", add, 0, MAX_CLUSTERS)
    if model is not None:
        model = _with_arguments(model, arguments, add)
    elif add:
        _check_kind(without_start(estimator, arguments))
    if model is None or not model.n_passes:
        with _first(model, data, weights, estimator, arguments) as ((model,), found):
            if not add:
                yield [model], found
                return
        forget = 1  # or these rows would count twice
    with _next(model, data, weights, arguments, float(forget), add) as result:
        yield result


@contextmanager
def _first(
    assigned: Model | None, data: Any, weights: Any, estimator: str, arguments: Mapping[str, Any]
) -> Iterator[tuple[list[Model], Data]]:
    """Fit the first rows, from any centres that were assigned without a fit."""
    if assigned is not None:
        arguments = {**arguments, "init": assigned, "n_clusters": len(assigned.centers), "sample_size": None}
    with trained(data, weights, estimator, arguments, leaves_room=True) as ((model,), found):
        if assigned is not None:
            model = replace(model, settings=assigned.settings, assigned_names=assigned.assigned_names)
        yield [model], found


@contextmanager
def _next(
    model: Model, data: Any, weights: Any, arguments: Mapping[str, Any], forget: float, add: int
) -> Iterator[tuple[list[Model], Data]]:
    k = len(model.solution.centers)
    if (wanted := k + model.room + add) > MAX_CLUSTERS:
        raise InputError(f"add= (--add) would make {wanted:,} clusters, and the limit is {MAX_CLUSTERS:,}.")
    needs = partial(_needs, model, wanted)
    with (
        resources_from(arguments) as resources,
        Predictor.of(model).surveyed(data, weights, resources, needs) as found,
    ):
        solution, mean_error = update(found, model, forget, wanted - k)
        n_updates = 1 + (model.recipe.n_updates if model.recipe else 0)
        after = replace(
            model,
            solution=solution,
            splits=None,
            n_skipped=int(remembered(model.n_skipped, forget)) + found.n_skipped,
            n_passes=found.rows.reporter.n_passes,
            recipe=Recipe("model", n_iter=len(solution.history), n_updates=n_updates),
            room=wanted - len(solution.centers),
            updated_error=mean_error,
            notes=model.notes if model.settings.prepare else (),  # advice was of the old rows
        )
        yield [after], found


def _needs(model: Model, k: int, source: Source) -> Needs:
    """Return the memory of an update that ends with k clusters. To add some, it cuts others."""
    n_old, d = model.solution.centers.shape
    n_bins = model.settings.n_bins if k > n_old else None
    settings = Settings(KMEANS, k, init="first" if n_bins is None else way_to_split(d), n_bins=n_bins or 2)
    rows = costs.as_prepared(source, model.preparation.components)
    needs = costs.of_fit([k], d, rows, settings, thresholds.FOR_PASSES)
    return replace(needs, table_bytes=needs.table_bytes + 8 * k * d)  # the old centres


def _check_kind(settings: Settings) -> None:
    if settings.estimator == DIVISIVE_CLUSTERING:
        raise InputError(f"a DivisiveClustering labels rows by cuts, which cannot be updated. {_FROM_MODEL}")
    if settings.balance is not None:
        raise InputError(
            f"a model with balance={settings.balance:g} cannot be updated, as its clusters cannot be kept "
            f"even without the old rows. {_FROM_MODEL}"
        )


def _with_arguments(model: Model, arguments: Mapping[str, Any], add: int) -> Model:
    """Return the model with the present `max_iter` and `tol`. Refuse one that cannot be updated as asked."""
    _check_kind(old := model.settings)
    now, k = without_start(old.estimator, arguments), len(model.solution.centers) + model.room
    if now.n_clusters in (k, k + add) or old.n_clusters < now.n_clusters < k:  # raised along with an `add`
        now = replace(now, n_clusters=old.n_clusters)
    fitted, asked = old.stored(), now.stored()
    if "prepare" in now.automatic:
        asked["prepare"] = fitted.get("prepare") if "prepare" in old.automatic else "auto"
    for name in _LASTING:
        if (value := asked.get(name)) != (before := fitted.get(name)):
            way = "For more clusters use add=" if name == "n_clusters" else "Set it back"
            raise InputError(
                f"{name}={value!r:.80} differs from the {before!r:.80} that the model was fitted with, and "
                f"partial_fit cannot change it. {way}, or call fit."
            )
    return replace(model, settings=replace(old, max_iter=now.max_iter, tol=now.tol))
