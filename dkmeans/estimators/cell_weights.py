"""Spreads the weights of a `Prepare` over the cells of a grid."""

from __future__ import annotations

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.cells.axes import OtherGridError
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.cells.weights import LabelledWeights
from dkmeans.io.columns import listing
from dkmeans.prepare.preparation import LARGEST
from dkmeans.prepare.request import spelt

_ARGUMENT = spelt("weights")


def cell_weights(
    weights: LabelledWeights, grid: FeatureGrid | None, variable: str | None, where: str
) -> tuple[Array, Array]:
    """Return the columns of one variable, or else of all, and the weight of each. `where` names the data."""
    if grid is None or not grid.axes.is_named:
        raise InputError(
            f"{_ARGUMENT} has a DataArray, but the features of {where} lie along no named dimension. Give a "
            "dict by column, or a plain array with a factor for each. For the weights of rows, use "
            "sample_weight= (--weights)."
        )
    if variable is not None and variable not in grid.variables:
        raise InputError(
            f"{_ARGUMENT} names {variable!r}, but the variables among the features of {where} are "
            f"{listing(filter(None, grid.variables))}."
        )
    factors, is_chosen = np.ones(grid.n_columns), np.zeros(grid.n_columns, bool)
    for cells, columns in grid.columns():
        if variable in (None, cells.variable):
            try:
                factors[columns] = weights.at(cells)
            except OtherGridError as error:
                is_one = len(grid.variables) == 1
                raise InputError(
                    f"{_ARGUMENT} does not lie on the grid of {'' if is_one else f'{cells.variable!r} of '}"
                    f"{where}: {error}. Make it from the data's own coordinates"
                    f"{'' if is_one else ', or give a dict by variable'}. For the weights of rows, use "
                    "sample_weight= (--weights)."
                ) from None
            is_chosen[columns] = True
    if len(bad := np.flatnonzero(~((factors >= 0) & (factors < LARGEST)))):
        raise InputError(
            f"{_ARGUMENT} must hold finite numbers of at least 0 where the data has values, but is "
            f"{factors[bad[0]]:g} at {grid.name(bad[0])}"
            + f", and at fault in {len(bad):,} cells in all"
            * (len(bad) > 1)
            + ". Use 0 for a cell that should not count. At a pole, cos(latitude) can round to less than 0, "
            "so write np.sqrt(np.cos(np.deg2rad(lat)).clip(0))."
        )
    return np.flatnonzero(is_chosen), factors[is_chosen]
