"""Turns stored numbers into the values of a block: plain dtypes, NaN for missing, columns side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.csr import Csr, Matrix, dense, known_dense, side_by_side
from dkmeans.errors import InputError
from dkmeans.io.columns import Pick, Selection, for_each_column
from dkmeans.io.source import RawBlock

if TYPE_CHECKING:
    import pyarrow as pa

_FEW_COLUMNS = 8


def check_numeric(dtype: np.dtype[Any], name: str) -> None:
    """Refuse a dtype that does not hold real numbers."""
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: give the real and imaginary parts of {name} as columns."
        )
    if not is_real(dtype):
        raise InputError(f"{name} is not numeric: it holds values of type {dtype}. Convert them to numbers.")


def sparse_error(name: str) -> InputError:
    """Return the error for sparse data in a form that is not read."""
    return InputError(
        f"{name} is sparse in a form that dkmeans does not read. Give a SciPy matrix, a Dask array whose "
        "chunks and meta are such, or a CSR, CSC or COO matrix as SciPy or AnnData store it."
    )


def is_real(dtype: np.dtype[Any]) -> bool:
    """Return whether a dtype holds booleans, integers or floats, including those of `ml_dtypes`."""
    return dtype.kind in "biuf" or (_is_ml(dtype) and "complex" not in dtype.name)


def _is_ml(dtype: np.dtype[Any]) -> bool:
    """Return whether this is bfloat16, float8 or their like, all of whose values float32 holds."""
    return dtype.isbuiltin == 2 and dtype.type.__module__.startswith("ml_dtypes")


def plain_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype to read as: one of NumPy's own, in native byte order, and no wider than float64."""
    if _is_ml(dtype):
        return np.dtype(np.float32)
    if dtype.itemsize > 8:
        return np.dtype(np.float64)
    return dtype if dtype.isnative else dtype.newbyteorder("=")


def dtype_with_nan(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the float dtype in which values of this dtype are held if some may be missing."""
    dtype = plain_dtype(dtype)
    return dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)


def masked_to_nan(values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    """Return `values` with NaN where `missing`. It is a copy, unless nothing is missing."""
    if not missing.any():
        return values
    values = values.astype(dtype_with_nan(values.dtype))
    np.copyto(values, np.nan, where=missing)
    return values


def nodata_to_nan(values: NDArray[Any], nodata: Sequence[float]) -> NDArray[Any]:
    """Return `values` with NaN in place of the `nodata` values, in any of their `stored_forms`."""
    return equal_to_nan(values, stored_forms(nodata, values.dtype)) if nodata else values


def equal_to_nan(values: NDArray[Any], numbers: Sequence[float]) -> NDArray[Any]:
    """Return `values` with NaN wherever they equal one of `numbers` exactly."""
    missing = None
    for number in set(numbers):
        if values.dtype.kind != "f" or rounded(number, values.dtype) == float(number):
            equal = values == (float(number) if values.dtype.kind in "bf" else number)
            missing = equal if missing is None else missing | equal
    return values if missing is None else masked_to_nan(values, missing)


def stored_forms(nodata: Sequence[float], dtype: np.dtype[Any] | None = None) -> list[float]:
    """Return the numbers as which `nodata` values may be stored: in any data, and in data of this type.

    Data that was once float32 holds -9999.9 as -9999.900390625, whatever its type now. But what float32 makes
    of a whole number, such as 100,000,000 of 99,999,999, may well be a true value in a wider type.
    """
    forms = [*nodata, *(rounded(m, np.dtype(np.float32)) for m in nodata if m % 1 or abs(m) > 2**64)]
    if dtype is not None and dtype.kind == "f":
        forms += [rounded(value, dtype) for value in nodata]
    return [form for form in forms if form == form]


def rounded(number: float, dtype: np.dtype[Any]) -> float:
    """Return a number as a float type stores it, or NaN if it is out of that type's range at either end."""
    with np.errstate(all="ignore"):
        stored = float(np.array(float(number)).astype(dtype))
    return stored if stored == number or (stored != 0 and math.isfinite(stored)) else math.nan


def make_block(
    selection: Selection, n_rows: int, read: Callable[[Pick], Matrix], kept: pa.Table | None
) -> RawBlock:
    """Assemble a block from the selected features and weights, and the kept columns.

    `read` gives the columns of a pick as a (rows, columns) array.
    """
    picked = for_each_column(selection.features, read)
    values: Matrix
    if selection.row_values:
        values = side_by_side([*map(Csr.of, picked)])
    else:
        values = _side_by_side([*map(known_dense, picked)], n_rows)
    if selection.weights is None:
        return RawBlock(values, None, kept)
    return RawBlock(values, dense(read(selection.weights))[:, 0].astype(np.float64), kept)


def _side_by_side(arrays: Sequence[NDArray[Any]], n_rows: int) -> NDArray[Any]:
    if len(arrays) == 1:
        return arrays[0]
    if not arrays:
        return np.empty((n_rows, 0))
    width = sum(array.shape[1] for array in arrays)
    # Each strided copy into row order sweeps the whole block, so many columns are laid end to end.
    values = np.empty(
        (n_rows, width),
        np.result_type(*{array.dtype for array in arrays}),
        order="C" if len(arrays) <= _FEW_COLUMNS else "F",
    )
    return np.concatenate(arrays, axis=1, out=values)
