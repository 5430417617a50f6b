"""Turns an array with one value for each row into a kept column, as the array's own library reads it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.arrays.variables import Variable, as_text, is_text
from dkmeans.io.locations.location import require
from dkmeans.io.values import is_real, plain_dtype

if TYPE_CHECKING:
    import pyarrow as pa

_CF_KEYS = ("units", "calendar", "dtype")


def can_be_kept(dtype: np.dtype[Any]) -> bool:
    return is_real(dtype) or is_text(dtype) or dtype.kind in "Mm"


def cf_type_in(attributes: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes by which numbers stand for times, durations or booleans, if they do."""
    found = {key: attributes[key] for key in _CF_KEYS if isinstance(attributes.get(key), str)}
    is_coded = " since " in found.get("units", "") or found.get("dtype", "").startswith(("timedelta", "bool"))
    return found if is_coded else {}


def kept_dtype(variable: Variable) -> np.dtype[Any]:
    """Return the dtype of an arranged variable's kept values. That of times is found from the two ends."""
    data, coding = variable.data, variable.coding
    if variable.kept_dtype is not None:
        return variable.kept_dtype
    if not is_real(data.dtype):
        return data.dtype
    if variable.cf_type.get("dtype") == "bool":
        return np.dtype(bool)
    if variable.cf_type and all(data.shape) and not hasattr(data, "dask"):
        corners = [tuple(slice(at % n, at % n + 1) for n in data.shape) for at in (0, -1)]
        return _dtype_of_times(variable, np.concatenate([data[box].ravel() for box in corners]))
    if variable.cf_type:
        return _dtype_of_times(variable, np.zeros(1, data.dtype))
    is_plain = not (coding.sentinels or coding.is_packed or coding.decoded_from)
    return coding.true_dtype or plain_dtype(data.dtype) if is_plain else variable.dtype


def kept_column(variable: Variable, held: NDArray[Any]) -> pa.Array:
    """Convert some of a variable's stored values, along one axis, to its `kept_dtype`."""
    import pyarrow as pa

    dtype, coding = variable.kept_dtype, variable.coding
    assert dtype is not None
    if variable.cf_type and dtype.kind == "O":  # such times are slow to make, and a grid repeats them
        distinct, places = np.unique(held, return_inverse=True)
        if len(distinct) < len(held):
            return kept_column(variable, distinct).take(places)
    if variable.cf_type and dtype.kind in "MmO":
        held = decoded_times(variable, held, as_objects=dtype.kind == "O")
        if held.dtype.kind != dtype.kind:
            raise InputError(
                f"the times in {variable.cf_type['units']!r} cannot be kept, as some lie centuries from the "
                "first and the last. Open the data with xarray, and pass that."
            )
    if is_text(dtype):
        return _repeated_text(held) if variable.along and held.dtype.kind == "O" else as_text(held)
    if not is_real(held.dtype):
        return pa.array(held, pa.from_numpy_dtype(dtype), from_pandas=True)
    if dtype.kind in "iu":
        values = np.asarray(held, plain_dtype(held.dtype)).view(dtype)
        return pa.array(values, mask=_missing(variable, held))
    return pa.array(coding.decode(held, ()).astype(dtype))


def _repeated_text(held: NDArray[Any]) -> pa.Array:
    """Convert objects to text, each only once however often a grid repeats it."""
    ids = np.fromiter(map(id, held), np.uintp, len(held))
    _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
    return as_text(held[firsts]).take(places)


def _missing(variable: Variable, held: NDArray[Any]) -> NDArray[np.bool_]:
    return np.isnan(variable.coding.decode(held, ()))


def _dtype_of_times(variable: Variable, some: NDArray[Any]) -> np.dtype[Any]:
    try:
        return decoded_times(variable, some, as_objects=False).dtype
    except (ValueError, OverflowError):  # xarray does not read them either, as with "months since"
        return variable.dtype


def decoded_times(variable: Variable, held: NDArray[Any], *, as_objects: bool) -> NDArray[Any]:
    """Decode CF times with xarray. Those that NumPy cannot hold, as in a year of 360 days, are objects."""
    xr = require("xarray", f"the times in {variable.cf_type.get('units')!r}", "xarray", "xarray")
    missing, coding = _missing(variable, held), variable.coding
    numbers = coding.decode(held, ()) if coding.is_packed else np.asarray(held, plain_dtype(held.dtype))
    coded = xr.Dataset({"times": ("row", numbers[~missing], variable.cf_type)})
    if missing.all():
        coded = xr.Dataset({"times": ("row", [0], variable.cf_type)})
    coder = xr.coders.CFDatetimeCoder(use_cftime=as_objects or None)
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        found = xr.decode_cf(coded, decode_times=coder, decode_timedelta=True)["times"].values
    times = np.full(len(held), None, found.dtype)
    times[~missing] = found
    return times
