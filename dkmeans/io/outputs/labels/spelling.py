"""Converts kept values to text that loses nothing, for formats that have no type for them."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

_PRINTED = ("arrow.uuid", "arrow.json", "pandas.period", "pandas.interval")


def has_text_form(kind: pa.DataType) -> bool:
    """Return whether `to_text` takes values of this Arrow type."""
    plain = (pa.types.is_string, pa.types.is_decimal, pa.types.is_time, pa.types.is_duration)
    return any(test(kind) for test in plain) or getattr(kind, "extension_name", "") in _PRINTED


def to_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert a column to strings. Its type must be one that `has_text_form`."""
    kind = column.type
    if pa.types.is_duration(kind):  # Arrow would leave out the unit
        return pc.binary_join_element_wise(column.cast(pa.string()), kind.unit, "")
    if not isinstance(kind, pa.BaseExtensionType):
        return column.cast(pa.string())
    values = column.to_pandas() if kind.extension_name.startswith("pandas") else column.to_pylist()
    cells = [
        str(value) if valid else None
        for value, valid in zip(values, column.is_valid().to_pylist(), strict=True)
    ]
    return pa.chunked_array([cells], pa.string())
