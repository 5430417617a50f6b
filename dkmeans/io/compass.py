"""Tells which way a coordinate runs on a map, from its name and its CF attributes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

LONGITUDE = re.compile(r"lon|longitude|degrees?_?e(ast)?", re.I)
LATITUDE = re.compile(r"lat|latitude|degrees?_?n(orth)?", re.I)
X = re.compile(rf"x|easting|rlon|grid_longitude|projection_x_coordinate|{LONGITUDE.pattern}", re.I)
Y = re.compile(rf"y|northing|rlat|grid_latitude|projection_y_coordinate|{LATITUDE.pattern}", re.I)

Coords = Mapping[str, tuple[tuple[str, ...], Any, Mapping[str, Any]]]  # as a `Grid` holds them


def is_a(kind: re.Pattern[str], coords: Coords, name: str) -> bool:
    """Tell whether a dimension or coordinate is of one of the four kinds above."""
    attributes = coords[name][2] if name in coords else {}
    words = [name, *(attributes.get(key) for key in ("axis", "standard_name", "units"))]
    return any(kind.fullmatch(str(word)) for word in words)


def degrees(kind: re.Pattern[str], value: float) -> str:
    """Spell a `LATITUDE` or a `LONGITUDE`, as "50°N" or "30°W"."""
    if kind is LATITUDE:
        return f"{abs(value := round(value, 6)):.9g}°{'S' if value < 0 else 'N'}"
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):.9g}°{'' if value in (0, -180) else 'W' if value < 0 else 'E'}"
