"""Weights of columns that lie along named dimensions, as a DataArray gives them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.cells.axes import Axes, OtherGridError, aligned, places_in
from dkmeans.io.cells.grid import Cells
from dkmeans.io.cells.stored import Json, axes_body, axes_of, floats_body


@dataclass(frozen=True, eq=False, repr=False)
class LabelledWeights:
    """The values and coordinates of a DataArray of weights. A model that holds them needs no xarray."""

    axes: Axes
    values: Array  # float64, and not yet checked, as those of left-out cells may be anything

    @staticmethod
    def of_body(body: Mapping[str, Any]) -> LabelledWeights:
        """Check and return weights. It is the inverse of `body`."""
        axes = axes_of(body)
        return LabelledWeights(axes, np.array(body["values"], np.float64).reshape([*axes.sizes.values()]))

    def body(self) -> Json:
        """Return the weights as JSON values."""
        return axes_body(self.axes) | {"values": floats_body(self.values)}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LabelledWeights) and self.body() == other.body()

    def __hash__(self) -> int:
        return hash(self.values.shape)

    def __repr__(self) -> str:
        return f"<weights along {', '.join(f'{dim}: {size}' for dim, size in self.axes.sizes.items())}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype)

    def at(self, cells: Cells) -> Array:
        """Return the weight of each of these cells, or raise `OtherGridError`.

        A dimension of the weights may also be a coordinate along one of the cells', as a stacked level is.
        """
        own, grid = cells.places(), cells.axes
        found = aligned(grid, self.axes, [dim for dim in self.axes.sizes if dim in own], whole=False)
        places = []
        for dim, size in self.axes.sizes.items():
            level, index = grid.coords.get(dim), self.axes.index(dim)
            if dim in own:
                places.append(found[dim][own[dim]])
            elif level and index and len(level.dims) == 1 and level.dims[0] in own:
                places.append(places_in(index, level, dim)[own[level.dims[0]]])
            elif size == 1:
                places.append(np.zeros(len(cells.positions), np.intp))
            else:
                raise OtherGridError(f"its {dim!r} is not among the feature dimensions {cells.dims}")
        return np.asarray(self.values[tuple(places)])
