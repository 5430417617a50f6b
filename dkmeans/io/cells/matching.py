"""Finds a model's cells in other data, by the names of the dimensions and by their coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.cells.axes import OtherGridError, aligned
from dkmeans.io.cells.elements import elements_at, positions_of
from dkmeans.io.cells.grid import Cells, FeatureGrid
from dkmeans.io.columns import Catalog, Pick, listing


def picks_of_cells(catalog: Catalog, chosen: tuple[Pick, ...], wanted: FeatureGrid) -> tuple[Pick, ...]:
    """Return the columns that hold a field's cells. `chosen` are the data's own features."""
    own = FeatureGrid.of(catalog.fields, chosen)
    if own is None or not own.is_field:
        return _in_matrix(catalog, chosen, wanted)
    fields = {each.cells.variable: at for at, each in enumerate(catalog.fields) if each.cells}
    if len(wanted.variables) == len(own.variables) == 1:  # whose name does not matter
        fields = {wanted.variables[0]: chosen[0].position}
    picks = []
    for cells in wanted.cells:
        if cells.variable not in fields:
            raise InputError(
                f"{catalog.where} has no variable {cells.variable!r}, which the model needs. Give "
                f"{listing(wanted.variables)} with variable= (--variable)."
            )
        field = catalog.fields[at := fields[cells.variable]]
        assert field.cells is not None
        positions = positions_in(field.cells, cells, catalog.where, "the model")
        picks.append(Pick(at, field.name, field.width, elements_at(positions, field.width)))
    return tuple(picks)


def picks_with_values(picks: Sequence[Pick], with_values: Mapping[int, Array]) -> tuple[Pick, ...]:
    """Return picks without the cells that the mask of their variable does not mark."""
    found = []
    for pick in picks:
        positions = positions_of(pick.elements, pick.width)
        if len(positions := positions[with_values[pick.position][positions]]):
            found.append(replace(pick, elements=elements_at(positions, pick.width)))
    return tuple(found)


def positions_in(given: Cells, wanted: Cells, where: str, owner: str) -> Array:
    """Return the numbers that the wanted cells have in a variable. `owner` says whose they are."""
    try:
        if not (given.axes.is_named and wanted.axes.is_named):
            if given.shape != wanted.shape:
                raise OtherGridError(f"its features have the shape {given.shape}, not {wanted.shape}")
            return wanted.positions
        if {*given.dims} != {*wanted.dims}:
            raise OtherGridError(f"its feature dimensions are {given.dims}, not {wanted.dims}")
        places = aligned(wanted.axes, given.axes, wanted.dims, whole=True)
    except OtherGridError as error:
        raise InputError(
            f"{where} lies on another grid than {owner}: {error}. Bring it to that grid, as with xarray's "
            "sel, interp_like or rename."
        ) from None
    own = wanted.places()
    each = [places[dim][own[dim]] for dim in given.dims]
    return np.asarray(np.ravel_multi_index(each, given.shape)) if each else wanted.positions


def columns_in(given: FeatureGrid, wanted: FeatureGrid, where: str) -> Array:
    """Return the column that each wanted cell is in another model, which `where` names."""
    is_single, found = len(given.variables) == len(wanted.variables) == 1, np.full(wanted.n_columns, -1)
    for cells, own in wanted.columns():
        for other, theirs in given.columns():
            if is_single or other.variable == cells.variable:
                columns = np.full(math.prod(other.shape), -1)
                columns[other.positions] = np.arange(theirs.start, theirs.stop)
                found[own] = np.maximum(found[own], columns[positions_in(other, cells, where, "this fit")])
    if len(absent := np.flatnonzero(found < 0)):
        raise InputError(
            f"{where} has no value for {len(absent):,} of the cells, such as {wanted.name(absent[0])}. Mask "
            "those in the data too, as with xarray's where."
        )
    return found


def not_a_field_error(where: str, wanted: FeatureGrid) -> InputError:
    """Return the error for features whose own labels cannot be matched with a field's coordinates."""
    dims = tuple(wanted.axes.sizes)
    return InputError(
        f"the features of {where} are labelled, but not as the cells of a field along {dims}. Open both "
        f"with feature_dim={dims} (--feature-dim {','.join(dims)}), and unstack any stacked dimension first."
    )


def _in_matrix(catalog: Catalog, chosen: tuple[Pick, ...], wanted: FeatureGrid) -> tuple[Pick, ...]:
    """Find the cells in a table by their names, or by position in a matrix, which may have all cells."""
    fields = [catalog.fields[pick.position] for pick in chosen]
    if any(each.keys or each.labels or each.width is None for each in fields):
        names: Sequence[str] = wanted.names()
        if not {*names} & {*catalog.names(chosen)}:
            raise not_a_field_error(catalog.where, wanted)
        return catalog.picks(catalog.numbers(names, ", which the model needs"))
    if len(chosen) == len(wanted.cells) == 1 and chosen[0].n_columns == math.prod(wanted.cells[0].shape):
        positions = positions_of(chosen[0].elements, chosen[0].width)[wanted.cells[0].positions]
        return (replace(chosen[0], elements=elements_at(positions, chosen[0].width)),)
    return chosen
