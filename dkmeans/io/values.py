"""From stored numbers to the values of a block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.source import RawBlock

if TYPE_CHECKING:
    import pyarrow as pa

_FEW_COLUMNS = 8


def check_numeric(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise InputError(
            f"Complex data not supported: give the real and imaginary parts of {name} as columns."
        )
    if not is_real(dtype):
        raise InputError(f"{name} is not numeric: it holds values of type {dtype}. Convert them to numbers.")


def sparse_error(name: str) -> InputError:
    return InputError(
        f"{name} is sparse, and sparse input is not supported: dkmeans needs dense rows. Reduce it first "
        "(with TruncatedSVD or PCA, say), or convert it with .toarray() if the result fits in memory."
    )


def is_real(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuf" or (_is_ml(dtype) and "complex" not in dtype.name)


def _is_ml(dtype: np.dtype[Any]) -> bool:
    """bfloat16, float8 and their like, all of whose values float32 holds."""
    return dtype.isbuiltin == 2 and dtype.type.__module__.startswith("ml_dtypes")


def plain_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """One of NumPy's own, in this machine's byte order, and no wider than float64."""
    if _is_ml(dtype):
        return np.dtype(np.float32)
    if dtype.itemsize > 8:
        return np.dtype(np.float64)
    return dtype if dtype.isnative else dtype.newbyteorder("=")


def dtype_with_nan(dtype: np.dtype[Any]) -> np.dtype[Any]:
    dtype = plain_dtype(dtype)
    return dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)


def blank(values: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[Any]:
    """`values` with NaN where `missing`; a copy, unless nothing is."""
    if not missing.any():
        return values
    values = values.astype(dtype_with_nan(values.dtype))
    np.copyto(values, np.nan, where=missing)
    return values


def blank_marks(values: NDArray[Any], marks: Sequence[float]) -> NDArray[Any]:
    if not marks:
        return values
    with np.errstate(over="ignore"):  # a mark beyond the type's range matches no finite value
        missing = values == marks[0]
        for mark in marks[1:]:
            missing |= values == mark
    return blank(values, missing)


def make_block(
    selection: Selection, n_rows: int, read: Callable[[Pick], NDArray[Any]], kept: pa.Table | None
) -> RawBlock:
    """`read` gives the columns of a pick as a (rows, columns) array."""
    values = _side_by_side([read(pick) for pick in selection.features], n_rows)
    if selection.weights is None:
        return RawBlock(values, None, kept)
    return RawBlock(values, read(selection.weights)[:, 0].astype(np.float64), kept)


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
