"""Where a grid lies on the Earth, and the coordinates that say so after CF's and rioxarray's conventions."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np

MAPPING = "spatial_ref"


class Georeferencing(NamedTuple):
    crs: str | None = None  # as WKT
    # GDAL's six numbers: x = t[0] + column * t[1] + row * t[2] at a cell's corner, and y likewise.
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
        """For an array on the grid. GDAL finds the projection of a Zarr array here."""
        return {"_CRS": {"wkt": self.crs}} if self.crs and self.transform else {}

    def coords(self, shape: tuple[int, int]) -> dict[str, Any]:
        attributes = {
            "crs_wkt": self.crs,
            "spatial_ref": self.crs,
            "GeoTransform": " ".join(map(repr, self.transform or ())),
            "ground_control_points": json.dumps(self.points) if self.points else "",
            "rational_polynomials": self.polynomials,
        }
        attributes = {key: value for key, value in attributes.items() if value}
        coords: dict[str, Any] = {MAPPING: ((), np.array(0), attributes)} if attributes else {}
        if self.transform and not (self.transform[2] or self.transform[4]):  # else it is rotated
            x, width, _, y, _, height = self.transform
            coords["y"] = (("y",), y + (np.arange(shape[0]) + 0.5) * height, {"axis": "Y"})
            coords["x"] = (("x",), x + (np.arange(shape[1]) + 0.5) * width, {"axis": "X"})
        return coords

    def covers_as(self, shape: tuple[int, int], other: Georeferencing, other_shape: tuple[int, int]) -> bool:
        """Whether two grids with transforms have the same corners, to a hundredth of a cell."""
        ours, theirs = (np.reshape(each.transform or (), (2, 3)) for each in (self, other))
        gaps = ours * (1, *shape[::-1]) - theirs * (1, *other_shape[::-1])
        return self.crs == other.crs and bool(np.abs(gaps).max() <= np.abs(ours[:, 1:]).max() / 100)
