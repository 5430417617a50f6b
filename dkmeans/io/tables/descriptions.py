"""Holds once what many files say alike of their columns, so that a file costs the same however wide it is."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from dkmeans.io.columns import Field

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

_COLUMN_BYTES = 300  # of a field, or of a column in a schema or a mapping


class Descriptions:
    """Exchanges each value for an equal one that it has seen before, and counts the bytes of the others."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self.n_bytes = 0

    def fields(self, fields: Iterable[Field]) -> tuple[Field, ...]:
        return self.sequence(self._first(each, each, _COLUMN_BYTES) for each in fields)

    def sequence(self, items: Iterable[T]) -> tuple[T, ...]:
        whole = tuple(items)
        return self._first((tuple, whole), whole, 8 * len(whole))

    def mapping(self, by_name: Mapping[str, T]) -> Mapping[str, T]:
        return self._first((dict, *by_name.items()), by_name, _COLUMN_BYTES * len(by_name))

    def schema(self, schema: pa.Schema) -> pa.Schema:
        return self._first(schema.serialize().to_pybytes(), schema, _COLUMN_BYTES * len(schema))

    def _first(self, key: Hashable, value: T, n_bytes: int) -> T:
        if (known := self._known.get(key)) is not None:
            return known  # type: ignore[no-any-return]
        self._known[key], self.n_bytes = value, self.n_bytes + n_bytes
        return value
