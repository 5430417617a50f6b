"""Finds where a grid lies, from its coordinates and attributes, in the terms of a GeoTIFF."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dkmeans.errors import InputError, warn
from dkmeans.io.arrays.coding import coding_of
from dkmeans.io.arrays.georeferencing import Georeferencing
from dkmeans.io.compass import LATITUDE, LONGITUDE, X, Y, is_a
from dkmeans.io.graphs.lazy import computed
from dkmeans.io.locations.location import require
from dkmeans.io.source import Grid

_CRS_KEYS = ("crs_wkt", "spatial_ref", "_CRS", "proj:wkt2", "proj:projjson", "proj:code", "proj:epsg", "crs")
_MAPPING_KEYS = {
    *_CRS_KEYS,
    "grid_mapping_name",
    "GeoTransform",
    "ground_control_points",
    "rational_polynomials",
}
_AFFINE_KEYS = ("spatial:transform", "proj:transform", "transform")
_OTHER_WAY = "Write to .zarr, which keeps any grid with its coordinates."


class Image(NamedTuple):
    """A grid as a GeoTIFF holds it: its two axes, and where it lies."""

    shape: tuple[int, int]  # of the grid, whose pixels come in this C order
    transposed: bool  # its first axis runs from west to east, so its rows are the image's columns
    georeferencing: Georeferencing


def image_of(grid: Grid | None, name: str) -> Image:
    """Return the image that a grid makes, or refuse a grid that a GeoTIFF cannot hold.

    `name` is the output's, for messages.
    """
    if grid is None:
        raise InputError(
            f"cannot write {name}: a GeoTIFF needs one grid, but the input is a list of rows, or several "
            "files. Label one raster at a time, or write to .parquet."
        )
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    for dim in sorted(sizes, key=lambda dim: is_a(X, grid.coords, dim) or is_a(Y, grid.coords, dim)):
        if len(sizes) > 2 and sizes[dim] == 1:
            del sizes[dim]
    if len(sizes) != 2 or not all(sizes.values()):
        raise InputError(
            f"cannot write {name}: a GeoTIFF has two axes, but the grid has {sizes}. {_OTHER_WAY}"
        )
    (first, height), (second, width) = sizes.items()
    transposed = is_a(X, grid.coords, first) or is_a(Y, grid.coords, second)
    y, x = (second, first) if transposed else (first, second)
    mappings = [own for dims, _, own in grid.coords.values() if not dims and _MAPPING_KEYS & own.keys()]
    attributes = {key: value for each in (grid.projection, *mappings) for key, value in each.items()}
    crs, *others = [each for own in mappings if (each := _crs(own, name))] or [_crs(attributes, name)]
    if any(other != crs for other in others):
        raise InputError(
            f"cannot write {name}: the input has several projections. Drop those that do not apply."
        )
    if crs is None and is_a(LONGITUDE, grid.coords, x) and is_a(LATITUDE, grid.coords, y):
        crs = _crs({"crs": "EPSG:4326"}, name)
    georeferencing = Georeferencing(
        crs and crs.to_wkt(),
        _transform(grid, x, y, _stated_transform(attributes), crs, name),
        tuple(map(tuple, json.loads(attributes.get("ground_control_points", "[]")))),
        attributes.get("rational_polynomials", ""),
    )
    if not (georeferencing.points or georeferencing.polynomials):
        if georeferencing.transform is None and any(
            {x, y} <= set(dims) for dims, _, _ in grid.coords.values()
        ):
            raise InputError(
                f"cannot write {name}: the grid has coordinates for each grid point, not axes. {_OTHER_WAY}"
            )
        if (
            lacking := "no coordinates"
            if georeferencing.transform is None
            else "no projection" * (crs is None)
        ):
            warn(f"the input has {lacking}, so nothing says where on Earth {name} lies.")
    return Image((height, width), transposed, georeferencing)


def _crs(attributes: Mapping[str, Any], name: str) -> Any:
    from rasterio import Env
    from rasterio.crs import CRS

    stated = next((attributes[key] for key in _CRS_KEYS if attributes.get(key)), None)
    if stated is None and "grid_mapping_name" not in attributes:
        return None
    pyproj = require("pyproj", name, "pyproj", "geotiff", "writing") if stated is None else None
    if isinstance(stated, Mapping):  # GDAL's choice of spellings, or PROJJSON itself
        stated = next((stated[key] for key in ("wkt", "projjson", "url") if key in stated), stated)
    try:
        with Env():
            stated = pyproj.CRS.from_cf(dict(attributes)).to_wkt() if pyproj else stated
            return CRS.from_user_input(json.dumps(stated) if isinstance(stated, Mapping) else stated)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot write {name}: the input's projection is not understood ({error}). {_OTHER_WAY}"
        ) from None


def _stated_transform(attributes: Mapping[str, Any]) -> tuple[float, ...] | None:
    for key in ("GeoTransform", *_AFFINE_KEYS):
        value = attributes.get(key, ())
        try:
            numbers = [float(each) for each in (value.split() if isinstance(value, str) else value)]
        except (TypeError, ValueError):  # an attribute that only has this name
            continue
        if len(numbers) in (6, 9):
            return tuple(numbers[i] for i in ((2, 0, 1, 5, 3, 4) if key in _AFFINE_KEYS else range(6)))
    return None


def _transform(
    grid: Grid, x: str, y: str, stated: tuple[float, ...] | None, crs: Any, name: str
) -> tuple[float, ...] | None:
    """Return GDAL's geotransform, from the coordinates of the axes or else the stated one.

    Coordinates come first, as slicing an xarray object leaves its stated transform as it was.
    """
    if x not in grid.coords or y not in grid.coords:
        return stated
    known = (stated[:2], stated[3::2]) if stated else (None, None)
    (left, width), (top, height) = (_axis(grid, *pair, crs, name) for pair in zip((x, y), known, strict=True))
    return left, width, 0.0, top, 0.0, height


def _axis(grid: Grid, dim: str, stated: tuple[float, ...] | None, crs: Any, name: str) -> tuple[float, ...]:
    """Return the first pixel's outer edge along an axis, and the step.

    The stated ones keep their bits if the coordinates agree.
    """
    _, values, attributes = grid.coords[dim]
    stored, units = computed(values[:]), str(attributes.get("units")).lower()
    if stored.dtype.kind not in "iuf" or units.startswith("rad"):
        raise InputError(
            f"cannot write {name}: the coordinates of {dim!r} are no lengths or degrees. {_OTHER_WAY}"
        )
    centers = coding_of(attributes, stored.dtype).decode(stored, ()).astype(np.float64)
    if crs and crs.is_projected and re.fullmatch(r"km|kilomet(er|re)s?", units):
        centers *= 1000 / crs.linear_units_factor[1]
    rounding = 2 * np.abs(centers).max() * np.finfo(stored.dtype if stored.dtype.kind == "f" else float).eps

    def fits(edge: float, step: float, share: float) -> bool:
        gaps = np.abs(edge + (np.arange(len(centers)) + 0.5) * step - centers)
        return bool(step and gaps.max() <= min(share * abs(step) + rounding, abs(step) / 2))

    if stated and fits(stated[0], stated[1], 1e-6):
        return stated
    step = (centers[-1] - centers[0]) / (len(centers) - 1) if len(centers) > 1 else stated[1] if stated else 0
    if not fits(centers[0] - step / 2, step, 0.01):
        raise InputError(f"cannot write {name}: the coordinates of {dim!r} have no even step. {_OTHER_WAY}")
    return float(centers[0] - step / 2), float(step)
