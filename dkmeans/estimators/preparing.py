"""Applies a `Prepare` to a data set's columns, and finds the levels, which fix a prepared row's width."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import InputError, counted
from dkmeans.estimators.cell_weights import cell_weights
from dkmeans.estimators.resources import resources_from
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.cells.weights import LabelledWeights
from dkmeans.io.columns import Pick, check_width
from dkmeans.io.conversion.levels import OTHER_LEVELS, Level, level_order
from dkmeans.io.conversion.parts import Conversion
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.passes.prepare.groups import UsableRows
from dkmeans.passes.prepare.learning import Draft
from dkmeans.passes.prepare.levels import LEVEL_BYTES, Levels, weigh_levels
from dkmeans.passes.results.kept import with_kept_bytes
from dkmeans.prepare.request import Prepare, named_columns, spelt
from dkmeans.prepare.steps import LEVEL_FACTOR, Steps


@dataclass
class Table:
    """The data of a fit, for the passes that come before its memory can be planned."""

    dataset: Dataset
    weights: Any  # of the rows
    arguments: Mapping[str, Any]  # the estimator's, for the resources
    n_passes: int = 0  # so far

    @contextmanager
    def rows(self, needs: Needs, conversion: Conversion, **selection: Any) -> Iterator[Rows]:
        """Yield some of the columns as rows, and count the passes over them."""
        setup = ScanSetup.of(self.dataset, 1, conversion, weights=self.weights, quiet=True, **selection)
        setup = replace(setup, source=with_kept_bytes(setup.source))
        with resources_from(self.arguments) as resources, Rows(setup, needs, resources) as rows:
            rows.reporter.scanned = self.n_passes
            with rows.reporter.phase("survey"):
                yield rows
            self.n_passes = rows.reporter.n_passes

    def kept_rows(
        self, names: Sequence[str], amounts: Conversion | None = None
    ) -> AbstractContextManager[Rows]:
        """Give rows that keep these columns, and are not cached. They have features only for a conversion."""
        features = () if amounts is None and self.dataset._reader.named else None
        selection = {"features": features, "keep": names, "n_converted": len(names)}
        return self.rows(Needs(reread=False, result_bytes=LEVEL_BYTES), amounts or Conversion(), **selection)

    def features(self, conversion: Conversion) -> list[str]:
        """Return the names or positions of the numeric features that a conversion leaves."""
        return list(self.dataset._catalog.names(self._picks(conversion)))

    def feature_grid(self, conversion: Conversion) -> FeatureGrid | None:
        """Return where those features lie, if they lie along dimensions."""
        return FeatureGrid.of(self.dataset._reader.fields, self._picks(conversion))

    def _picks(self, conversion: Conversion) -> tuple[Pick, ...]:
        by_name = self.weights if isinstance(self.weights, str) else None
        return conversion.narrowed(self.dataset)._select(None, by_name, ()).features


def drafted(table: Table, prepare: Prepare, missing: str) -> Draft | None:
    """Return the steps that `prepare` asks for, or None if it only scales, projects and excludes by name.

    It leaves the table without the excluded columns.
    """
    _check_columns(table, prepare)
    is_named = table.dataset._reader.named
    table.dataset = open_dataset(table.dataset, exclude=prepare.exclude or None)
    dropped = () if is_named or table.dataset._field else prepare.exclude  # a model knows its cells
    if not dropped and replace(prepare, exclude=(), scale=None, components=None) == Prepare():
        return None
    conversion = Conversion(prepare.dates, dict.fromkeys(prepare.categories, ()), dropped)
    amounts = [*table.features(conversion), *prepare.dates]
    stored = [*amounts, *prepare.categories]
    places = _Places(table.dataset, stored)
    steps, medians = Steps.none(len(amounts)), np.zeros(len(stored), bool)
    fill = np.full(len(stored), np.nan)
    for at, value in places.values("fill", prepare.fill, len(amounts)):
        medians[at], fill[at] = (True, 0.0) if value == "median" else (False, value)
    for at, _ in places.values("log", dict.fromkeys(prepare.log), len(amounts)):
        steps.logged[at] = True
    factors = _factors(places, prepare.weights, table.feature_grid(conversion))
    if prepare.categories:
        required = np.isnan(fill[: len(amounts)]) if missing == "skip" else None
        conversion = replace(conversion, levels=_levels(table, conversion, required))
    factors[len(amounts) :] *= LEVEL_FACTOR
    widths = [1] * len(amounts) + [len(levels) + 1 for levels in conversion.levels.values()]
    if prepare.categories:
        check_width(sum(widths), f"with a column for each level, {table.dataset._reader.name}")
    steps = replace(steps, conversion=conversion, fill=fill, factors=np.repeat(factors, widths))
    return Draft(steps, medians, prepare.clip)


def _check_columns(table: Table, prepare: Prepare) -> None:
    """Refuse a name that the data lacks, or that the data set or the rows' weights have another use for."""
    dataset = table.dataset
    for argument, names in named_columns(prepare).items():
        dataset._catalog.find_all(names, f" for {spelt(argument)}")
        for name in sorted({*names} & {*(dataset._exclude or ())}) if argument != "exclude" else ():
            raise InputError(
                f"column {name!r} is in both exclude= (--exclude) and {spelt(argument)}, which contradict "
                "each other. Take it out of one."
            )
        if argument != "exclude" and isinstance(table.weights, str) and table.weights in names:
            raise InputError(
                f"column {table.weights!r} holds the rows' weights, so it is no feature. Take it out of "
                f"{spelt(argument)}."
            )


class _Places:
    """Finds the columns that an argument names among those of a stored row."""

    def __init__(self, dataset: Dataset, stored: Sequence[str]) -> None:
        self._catalog, self.n_columns = dataset._catalog, len(stored)
        self.where = dataset._reader.name
        self._places = {name: at for at, name in enumerate(stored)}

    def values(self, argument: str, given: Any, n_columns: int) -> list[tuple[int, Any]]:
        """Return places with their values: those that a dict names, or else the first `n_columns`."""
        if not isinstance(given, dict):
            return [] if given is None else [(at, given) for at in range(n_columns)]
        return [(at, value) for name, value in given.items() for at in self._of(name, argument)]

    def _of(self, name: str, argument: str) -> list[int]:
        """Return the place of a column, or those of an embedding's elements."""
        if name in self._places:
            return [self._places[name]]
        position, element = self._catalog.find(name)
        field = self._catalog.fields[position]
        elements = field.column_names() if element is None else ()
        if places := [self._places[each] for each in elements if each in self._places]:
            return places
        if field.dtype is None:
            raise InputError(
                f"column {name!r} is not numeric ({field.left_out or 'an index'}), so {spelt(argument)} "
                "cannot take it. If it has a few levels, name it in categories= (--categories); if it holds "
                "dates, in dates= (--dates); if it spells amounts, in columns= (--columns) too; or else "
                "leave it out."
            )
        raise InputError(
            f"column {name!r} is in {spelt(argument)}, but is not among the features. Choose it with "
            "columns= (--columns), or take it out."
        )


def _factors(places: _Places, weights: Any, grid: FeatureGrid | None) -> Array:
    """Return the weight of each stored column."""
    factors = np.ones(places.n_columns)
    if isinstance(weights, tuple):
        if len(weights) != len(factors):
            raise InputError(
                f"{spelt('weights')} has {counted(len(weights), 'factor')}, but there are {len(factors):,} "
                "columns. Give one for each, with dates and categories last, or give a dict by name."
            )
        factors[:] = weights
    else:
        named = {None: weights} if isinstance(weights, LabelledWeights) else weights or {}
        for name, value in named.items():
            if isinstance(value, LabelledWeights):
                columns, values = cell_weights(value, grid, name, places.where)
                factors[columns] = values
            else:
                factors[[at for at, _ in places.values("weights", {name: value}, 0)]] = value
    if len(factors) and not factors.any():
        raise InputError(f"{spelt('weights')} is 0 for every column. At least one must be positive.")
    return factors


def _levels(table: Table, conversion: Conversion, required: Array | None) -> dict[str, tuple[Level, ...]]:
    """Read the levels. `required` marks the amounts in which a gap skips a row, if any does."""
    names = tuple(conversion.levels)
    amounts = None if required is None else Conversion(conversion.dates, dropped=names)
    with table.kept_rows(names, amounts) as rows:
        found = weigh_levels(rows, names, thresholds.MOST_LEVELS, UsableRows(required))
    return {name: _own_columns(name, levels) for name, levels in zip(names, found, strict=True)}


def _own_columns(name: str, levels: Levels) -> tuple[Level, ...]:
    """Choose the levels that get a column of their own, and sort them."""
    weighed = levels.heaviest_first()
    total, present = sum(weight for _, weight in weighed), [one for one in weighed if one[0] is not None]
    common = [level for level, weight in present if weight * thresholds.RARE_ONE_IN >= total]
    if levels.weights is None:
        fault = f"more than {levels.most:,} levels, or very long ones"
    elif len(present) == levels.n_filled > 2:
        fault = f"another level in each of its {levels.n_filled:,} rows"
    elif not common and len(present) > thresholds.MOST_LEVEL_COLUMNS:
        fault = f"{len(present):,} levels, and all are rare"
    else:
        missing = [None] * (len(present) < len(weighed))
        own = [level for level in common if level != OTHER_LEVELS][: thresholds.MOST_LEVEL_COLUMNS]
        return tuple(sorted([*own, *missing], key=level_order))
    raise InputError(
        f"column {name!r} has {fault}, so it is an id or free text, and no category. Move it from "
        "categories= (--categories) to exclude= (--exclude), or group its values into fewer levels first."
    )
