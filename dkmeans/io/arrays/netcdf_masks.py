"""Says which stored numbers of a netCDF variable are missing, by the rules of the library netCDF4."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.io.arrays.coding import Coding, coding_of

_DEFAULT_FILLS = {  # what a cell holds that was never written, unless `_FillValue` says otherwise
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}
_MARKS = ("_FillValue", "missing_value")


def netcdf_coding(attributes: Mapping[str, Any], stored: np.dtype[Any]) -> Coding:
    """Return a variable's coding. Bytes have too few values for their default fill to mean missing."""
    if stored.str[1:] not in _DEFAULT_FILLS:
        return coding_of(attributes, stored)
    unused = unused_marks(attributes, stored)
    coding = coding_of({key: value for key, value in attributes.items() if key not in unused}, stored)

    def numbers(attribute: Any) -> list[Any]:
        return _as_stored(attribute, stored).view(coding.true_dtype or stored.str[1:]).tolist()

    valid = numbers(attributes.get("valid_range"))
    if len(valid) != 2:
        valid = [next(iter(numbers(attributes.get(key))), None) for key in ("valid_min", "valid_max")]
    has_default = not numbers(attributes.get("_FillValue")) and stored.itemsize > 1
    default = numbers(fill_value({}, stored))[0] if has_default else None
    return replace(coding, valid_min=valid[0], valid_max=valid[1], default_fill=default)


def unused_marks(attributes: Mapping[str, Any], stored: np.dtype[Any]) -> list[str]:
    """Return the attributes that should mark missing values, but are no numbers of the stored type."""
    given = (key for key in _MARKS if attributes.get(key) is not None and stored.kind in "iuf")
    return [key for key in given if not len(_as_stored(attributes[key], stored))]


def fill_value(attributes: Mapping[str, Any], stored: np.dtype[Any]) -> Any:
    """Return what a cell that was never written reads as."""
    if stored.str[1:] not in _DEFAULT_FILLS:
        return "" if stored.hasobject else np.zeros((), stored)
    return next(iter(_as_stored(attributes.get("_FillValue"), stored)), _DEFAULT_FILLS[stored.str[1:]])


def _as_stored(attribute: Any, stored: np.dtype[Any]) -> Any:
    """Return an attribute's numbers in the stored type, or none if that would change any of them."""
    given, native = np.ravel(attribute), stored.newbyteorder("=")
    if given.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            if np.array_equal(cast := given.astype(native), given, equal_nan=True):
                return cast
    return np.empty(0, native)
