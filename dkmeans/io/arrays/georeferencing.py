"""Where a grid lies on the Earth, and its coordinates by CF's and rioxarray's conventions."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_GRID_MAPPING = "spatial_ref"


class Georeferencing(NamedTuple):
    """A raster's coordinate reference system, and what maps its pixels into that."""

    crs: str | None = None  # as WKT
    # GDAL's six numbers: x = t[0] + column * t[1] + row * t[2] at a pixel's corner, and y likewise.
    transform: tuple[float, ...] | None = None
    points: tuple[tuple[float, ...], ...] = ()  # ground control points: row, column, x, y, z
    polynomials: str = ""  # a sensor's rational polynomial coefficients, as JSON

    @classmethod
    def of_raster(cls, raster: Any) -> Georeferencing:
        points, crs = raster.gcps
        crs, polynomials = raster.crs or crs, raster.tags(ns="RPC")
        return cls(
            crs.to_wkt() if crs else None,
            None if raster.transform.is_identity else raster.transform.to_gdal(),
            tuple((each.row, each.col, each.x, each.y, each.z or 0.0) for each in points),
            json.dumps(polynomials) if polynomials else "",
        )

    def attributes(self) -> dict[str, Any]:
        """Return the attributes that give an array on the grid its projection."""
        return {"crs_wkt": self.crs} if self.crs and self.transform else {}

    def coords(self, shape: tuple[int, int]) -> dict[str, Any]:
        """Return the coordinates of a grid of this shape, in the form of `Grid.coords`."""
        attributes = {
            "crs_wkt": self.crs,
            "spatial_ref": self.crs,
            "GeoTransform": " ".join(map(repr, self.transform or ())),
            "ground_control_points": json.dumps(self.points) if self.points else "",
            "rational_polynomials": self.polynomials,
        }
        attributes = {key: value for key, value in attributes.items() if value}
        coords: dict[str, Any] = {_GRID_MAPPING: ((), np.array(0), attributes)} if attributes else {}
        if self.transform and not (self.transform[2] or self.transform[4]):  # else it is rotated
            x, width, _, y, _, height = self.transform
            coords["y"] = (("y",), y + (np.arange(shape[0]) + 0.5) * height, {"axis": "Y"})
            coords["x"] = (("x",), x + (np.arange(shape[1]) + 0.5) * width, {"axis": "X"})
        return coords

    def corners(self, shape: tuple[int, int]) -> NDArray[np.float64]:
        """Return the x and y of the four corners of a grid that has a transform."""
        corners = [(1, column, row) for row in (0, shape[0]) for column in (0, shape[1])]
        return np.array(corners, np.float64) @ np.reshape(self.transform or (), (2, 3)).T

    def is_like(self, other: Georeferencing, shape: tuple[int, int]) -> bool:
        """Return whether both put a grid in the same place, to a hundredth of a pixel."""
        gap, pixel_side = (
            np.abs(self.corners(shape) - other.corners(shape)).max(),
            np.ptp(self.corners((1, 1)), 0).min(),
        )
        return self.crs == other.crs and bool(gap <= pixel_side / 100)
