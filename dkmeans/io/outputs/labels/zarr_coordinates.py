"""Copies a grid's coordinates into a Zarr group, after xarray's conventions."""

from __future__ import annotations

import base64
import json
import struct
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dkmeans.io.arrays.boxes import consecutive_boxes, consecutive_shape, whole
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.source import Grid

_CHUNK_ELEMENTS = 1 << 20


def link_attributes(grid: Grid) -> dict[str, Any]:
    """Return the attributes that tie an array to the coordinates that are no axis, and to the projection."""
    links = _storable(grid.projection, np.dtype(np.int32))
    if "crs_wkt" in links:  # GDAL finds the projection of a Zarr array only here
        links.setdefault("_CRS", {"wkt": links["crs_wkt"]})
    if others := [name for name in grid.coords if name not in grid.dims]:
        links["coordinates"] = " ".join(others)
    for name, (_, _, attributes) in grid.coords.items():
        if {"grid_mapping_name", "crs_wkt", "spatial_ref"} & attributes.keys():
            links["grid_mapping"] = name
    return links


def write_coordinates(group: Any, grid: Grid, after_chunk: Callable[[], None]) -> None:
    """Store each of a grid's coordinates as an array of a Zarr group, a chunk at a time."""
    for name, (dims, values, attributes) in grid.coords.items():
        if _holds_times(values):
            values, attributes = _times_as_numbers(dims, values, attributes)
        text = values.dtype.kind not in "biufc"
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=consecutive_shape(values.shape, _CHUNK_ELEMENTS),
            dtype=str if text else values.dtype,
            dimension_names=dims,
            attributes=_storable(attributes, values.dtype),
        )
        for box in consecutive_boxes(whole(values.shape), _CHUNK_ELEMENTS):
            chunk = computed(values[box])
            array[box] = np.vectorize(_text, otypes=[object])(chunk) if text else chunk
            after_chunk()


def _holds_times(values: Any) -> bool:
    if values.dtype.kind == "O" and isinstance(values, np.ndarray) and values.size:
        return hasattr(values.flat[0], "calendar")  # cftime's dates
    return values.dtype.kind in "mM"


def _times_as_numbers(dims: tuple[str, ...], values: Any, attributes: Mapping[str, Any]) -> tuple[Any, Any]:
    times = computed(values[whole(values.shape)])
    if times.dtype.kind == "M":
        times = times.astype(np.result_type(times.dtype, "M8[s]"))
        unit = {"s": "", "ms": "milli", "us": "micro", "ns": "nano"}[np.datetime_data(times.dtype)[0]]
        coding = {"units": f"{unit}seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return times.astype(np.int64), {**attributes, **coding}
    import xarray as xr  # durations and other calendars come from its objects

    encoded = xr.conventions.encode_cf_variable(xr.Variable(dims, times, dict(attributes)))
    return encoded.values, encoded.attrs


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _storable(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    stored = {str(key): value for key, value in attributes.items() if key != "bounds"}  # which are not copied
    if dtype.kind == "f" and "_FillValue" in stored:
        stored["_FillValue"] = base64.standard_b64encode(struct.pack("<d", stored["_FillValue"])).decode()
    return json.loads(json.dumps(stored, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)))
