"""Everything that a fit found. It refers to no data and no cluster."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dkmeans._floats import default_floats
from dkmeans._version import METHOD_VERSION
from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.kernels.rows import normalize
from dkmeans.model.columns import Columns
from dkmeans.model.field_names import FieldNaming
from dkmeans.model.labeller import Labeller
from dkmeans.model.named_tree import NamedTree
from dkmeans.model.names import Assigned, Naming, checked_names
from dkmeans.model.recipe import Recipe
from dkmeans.model.results import Solution, Splits
from dkmeans.model.settings import DIVISIVE_CLUSTERING, MINIBATCH, Settings, check_agreement
from dkmeans.model.steps import steps_digest
from dkmeans.prepare.preparation import Preparation

Notes = tuple[tuple[str, str], ...]  # lines of a summary, each as a name and a text


@dataclass(frozen=True)
class Model:
    """A fitted estimator as plain data."""

    settings: Settings
    preparation: Preparation
    solution: Solution  # in scaled units
    splits: Splits | None
    n_skipped: int
    n_passes: int
    recipe: Recipe | None  # None if it was not recorded, or if the centres were assigned without a fit
    method_version: int = METHOD_VERSION
    room: int = 0  # clusters that were asked for, and that an update adds once it has rows for them
    notes: Notes = ()  # what prepare="auto" chose and why, or advice to use it
    updated_error: float | None = None  # `mean_error` after an update, whose SSE is only that of its rows
    assigned_names: Assigned = ()

    @property
    def n_features(self) -> int:
        """The width of the stored rows that the model takes."""
        assert self.preparation.means is not None
        return len(self.preparation.means)

    @property
    def n_columns(self) -> int:
        """The width of `centers`: with a column for each level, and before any projection."""
        components = self.preparation.components
        return self.solution.centers.shape[1] if components is None else len(components.mean)

    @cached_property
    @default_floats()
    def scaled_centers(self) -> Array:
        """The centres in the scaled columns, by which they are explained even if components found them."""
        return self.preparation.in_columns(self.solution.centers)

    @cached_property
    @default_floats()
    def centers(self) -> Array:
        """The centres in the data's own units, read-only."""
        centers = self.preparation.unscaled(self.solution.centers)
        centers.flags.writeable = False
        return centers.view()  # which, unlike its base, cannot be made writeable again

    @property
    def n_rows(self) -> int:
        """The number of rows in the fit, skipped ones too."""
        return int(self.solution.counts.sum()) + self.n_skipped

    @property
    def mean_error(self) -> float:
        """The weighted mean of the squared distances from their centres, over all rows so far."""
        if self.updated_error is not None:
            return self.updated_error
        return self.solution.inertia / total if (total := math.fsum(self.solution.weights)) else 0.0

    @property
    def is_scaled(self) -> bool:
        """Whether distances are in other units than the data's own."""
        return self.preparation.axes() is not None

    @property
    def ran_epochs(self) -> bool:
        """Whether the history is of mini-batches' epochs. Without a recipe, that is a guess."""
        if self.recipe is None:
            return self.settings.estimator == MINIBATCH and not self.solution.converged
        return self.recipe.method == "minibatch"

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.preparation.names(self.n_columns)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.preparation, self.n_columns)

    @cached_property
    @default_floats()
    def naming(self) -> Naming:
        solution = replace(self.solution, centers=self.scaled_centers)
        measures = solution, self.centers, self.columns, self.mean_error
        return FieldNaming(*measures, self.preparation) if self.preparation.field else Naming(*measures)

    @cached_property
    @default_floats()
    def names(self) -> tuple[str, ...]:
        """Each cluster's name: the assigned one, or else what sets it apart."""
        return self.naming.names(self.assigned_names)

    @property
    def tree(self) -> NamedTree | None:
        return None if self.splits is None else NamedTree(self.splits, self.preparation)

    @property
    def shares(self) -> Array:
        """Each cluster's share of the weight. They are equal if no weight is known."""
        weights = self.solution.weights
        return weights / total if (total := weights.sum()) else np.full(len(weights), 1 / len(weights))

    @cached_property
    def labeller(self) -> Labeller:
        """What labels prepared rows: the tree for `DivisiveClustering`, and else the centres."""
        centers = self.solution.centers
        by_descent = self.settings.estimator == DIVISIVE_CLUSTERING
        return self.splits.labeller(centers) if self.splits and by_descent else self.solution.labeller()

    @cached_property
    @default_floats()
    def fingerprint(self) -> str:
        """A digest of the centres, the preparation and any offsets, which is equal for equal results."""
        centers, preparation = self.solution.centers, self.preparation
        digest = hashlib.sha256(np.array(centers.shape, "<i8").tobytes())
        for array in (preparation.shift, preparation.divisor, centers, self.solution.offsets):
            if array is not None:
                digest.update((array + 0.0).astype("<f8", copy=False).data)
        if preparation.steps is not None:
            digest.update(steps_digest(preparation.steps))
        if (components := preparation.components) is not None:
            for array in components.mean, components.columns, components.axes:
                digest.update((array + 0.0).astype("<f8", copy=False).data)
        return digest.hexdigest()[:16]

    def with_missing(self, missing: str) -> Model:
        """Return the model with another rule for incomplete rows than the fit had."""
        if missing == self.preparation.missing:
            return self
        check_agreement(replace(self.settings, missing=missing))
        if missing == "mean" and not self.n_passes:
            raise InputError("these centres were assigned, not fitted, so there are no means to fill in.")
        preparation = replace(self.preparation, missing=missing)
        return replace(self, settings=replace(self.settings, missing=missing), preparation=preparation)

    def with_centers(self, centers: Array) -> Model:
        """Return the model with other centres, in the data's own units. Old ones keep their sizes."""
        old, scaled = self.solution, self.preparation.scaled(centers) + 0.0
        if self.preparation.cosine:
            normalize(scaled)
        counts, weights = np.zeros(len(centers), np.int64), np.zeros(len(centers))
        offsets = None if old.offsets is None else np.zeros(len(centers))
        names, assigned = {}, dict(enumerate(self.assigned_names))
        places: dict[bytes, list[int]] = {}
        for at, center in enumerate(self.centers):
            places.setdefault(center.tobytes(), []).append(at)
        for at, center in enumerate(centers):
            if same := places.get(center.tobytes()):
                was = same.pop(0)
                scaled[at], counts[at], weights[at] = old.centers[was], old.counts[was], old.weights[was]
                names[at] = assigned.get(was)
                if offsets is not None and old.offsets is not None:
                    offsets[at] = old.offsets[was]
                    continue
            if self.settings.balance is not None:
                raise InputError(
                    "balanced clusters have an offset for each centre, and a new centre has none. Fit with "
                    "init=centres and max_iter=0, which finds offsets and moves no centre."
                )
        solution = replace(old, centers=scaled, counts=counts, weights=weights, offsets=offsets)
        room = self.room if len(centers) == len(old.centers) else 0
        return replace(self, solution=solution, room=room, assigned_names=()).with_names(names)

    def with_names(self, names: Any) -> Model:
        """Return the model with assigned names: a list, a dict that changes only some, or None."""
        k = len(self.solution.centers)
        return replace(self, assigned_names=checked_names(names, k, self.assigned_names))

    def renumbered(self, order: Array) -> Model:
        """Return the model whose cluster k is cluster `order[k]` of this one.

        A tree numbers its leaves by the order of its splits, so it is dropped if any number changes.
        """
        if (order == np.arange(len(order))).all():
            return self
        names = [*map(dict(enumerate(self.assigned_names)).get, order.tolist())]
        return replace(self, solution=self.solution.reordered(order), splits=None).with_names(names)
