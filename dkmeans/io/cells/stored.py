"""Axes and grids as JSON values, which models and checkpoints hold."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkmeans.arrays import Array
from dkmeans.io.cells.axes import Axes, Coordinate
from dkmeans.io.cells.elements import Elements
from dkmeans.io.cells.grid import Cells, FeatureGrid
from dkmeans.io.limits import LIMITS

Json = dict[str, Any]


def grid_body(grid: FeatureGrid) -> Json:
    """Return a grid as JSON values. Each coordinate is there once, and chosen cells are there as ranges."""
    variables = [
        {"name": each.variable, "dims": list(each.dims), "attributes": dict(each.attributes)}
        | ({} if each.elements is None else {"cells": _ranges(each.positions)})
        for each in grid.cells
    ]
    return axes_body(grid.axes) | {"variables": variables}


def grid_of(body: Mapping[str, Any]) -> FeatureGrid:
    """Check and return a grid. It is the inverse of `grid_body`."""
    axes, found = axes_of(body), []
    for each in body["variables"]:
        cells = Cells(str(each["name"]), tuple(each["dims"]), dict(each["attributes"]), axes)
        if "cells" in each:
            if not all(0 <= start < stop <= math.prod(cells.shape) for start, stop in each["cells"]):
                raise ValueError("its 'cells' are not valid")
            positions = np.concatenate([np.arange(*pair) for pair in each["cells"]])
            cells = Cells(cells.variable, cells.dims, cells.attributes, axes, Elements(positions))
        found.append(cells)
    return FeatureGrid(tuple(found))


def axes_body(axes: Axes) -> Json:
    """Return axes as JSON values."""
    coords = {
        name: {"dims": list(each.dims), **_array_body(each.values)}
        | ({"attributes": dict(each.attributes)} if each.attributes else {})
        | ({"calendar": each.calendar} if each.calendar else {})
        for name, each in axes.coords.items()
    }
    return {
        "dims": list(axes.sizes),
        "shape": list(axes.sizes.values()),
        "coords": coords,
        **({"stacked": {dim: list(levels) for dim, levels in axes.stacked.items()}} if axes.stacked else {}),
        **({} if axes.is_named else {"by_position": True}),
    }


def axes_of(body: Mapping[str, Any]) -> Axes:
    """Check and return axes. It is the inverse of `axes_body`."""
    sizes = dict(zip(map(str, body["dims"]), map(int, body["shape"]), strict=True))
    if min(sizes.values(), default=0) < 0 or math.prod(sizes.values()) > LIMITS["stored columns"]:
        raise ValueError("its 'shape' is not valid")
    coords = {}
    for name, each in body["coords"].items():
        values = _array_of(each).reshape([sizes[dim] for dim in each["dims"]])
        coords[name] = Coordinate(
            tuple(each["dims"]), values, each.get("attributes", {}), each.get("calendar")
        )
    return Axes(sizes, coords.copy, body.get("stacked", {}), not body.get("by_position"))


def floats_body(values: Array) -> list[float | str]:
    """Return floats in C order. JSON has no NaN or infinity, so those are spelt out."""
    return [value if math.isfinite(value) else str(value) for value in values.ravel().tolist()]


def _array_body(values: Array) -> Json:
    kind = values.dtype.kind
    plain = values.astype(np.int64) if kind in "Mm" else values
    listed = floats_body(values) if kind == "f" else plain.ravel().tolist()
    return {"dtype": "str" if kind == "U" else values.dtype.name, "values": listed}


def _array_of(body: Mapping[str, Any]) -> Array:
    if (dtype := np.dtype(body["dtype"])).kind not in "biufMmU":
        raise ValueError("its 'dtype' is not valid")
    return (
        np.array(body["values"], np.int64).astype(dtype)
        if dtype.kind in "Mm"
        else np.array(body["values"], dtype)
    )


def _ranges(positions: Array) -> list[list[int]]:
    """Return the start and the stop of each run of consecutive numbers."""
    breaks = np.flatnonzero(np.diff(positions) != 1)
    starts, lasts = positions[np.append(0, breaks + 1)], positions[np.append(breaks, -1)]
    return list(np.column_stack([starts, lasts + 1]).tolist())
