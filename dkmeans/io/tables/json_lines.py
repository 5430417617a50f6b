"""Opens JSON Lines: one object on each line, whose keys are the columns.

The columns' first values give their types.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.csv.text import open_bytes
from dkmeans.io.formats import JSON_DOCUMENT, by_name
from dkmeans.io.locations.location import reading
from dkmeans.io.reader import Parts, Request, even_ranges, stored_part_bytes
from dkmeans.io.tables.arrow_columns import describe, kept_schema
from dkmeans.io.tables.folders import FilesReader, TableFile, each_file, shared_fields
from dkmeans.io.tables.json_parts import JsonPart, blocks_of_lines, objects_in
from dkmeans.io.text_numbers import why_text_is_left_out

_SAMPLE_BYTES = 1 << 17


class _Sample(NamedTuple):
    types: Mapping[str, pa.DataType]
    fields: Sequence[Field]
    n_bytes: int  # of the file as stored
    compressed: bool
    is_one_line: bool


class JsonLinesReader(FilesReader):
    """The `Reader` of one or more files of JSON Lines."""

    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        self._files, self._request = files, request
        self._samples = each_file(lambda file: self._shared(_sample(file)), self._files)
        is_one_line = len(files) == 1 and self._samples[0].is_one_line
        if is_one_line and by_name(files[0].location.basename) is JSON_DOCUMENT:
            raise JSON_DOCUMENT.refusal(self.name)
        # Writers may omit nulls, so a chosen column may begin anywhere.
        found = set(self._key_types).union(*(sample.types for sample in self._samples))
        named = {*(request.columns or ()), *(each.column for each in request.filter or ())}
        late = {re.sub(r"\[\d+\]$", "", each) for each in named - found} - found
        for at, file in enumerate(self._files):
            if late:
                self._samples[at] = _sample(file, late)
                late -= self._samples[at].types.keys()
        if not any(sample.types for sample in self._samples):
            raise InputError(f"{self.name} holds no rows, or none with a value.")
        self.fields = shared_fields((sample.fields for sample in self._samples), self._files)

    def _shared(self, sample: _Sample) -> _Sample:
        """Return a file's description with what it has in common with earlier files held only once."""
        known = self._descriptions
        return sample._replace(types=known.mapping(sample.types), fields=known.fields(sample.fields))

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        schema = kept_schema(selection, self._type)
        stored = frozenset(name for sample in self._samples for name in sample.types)
        types = {
            pick.name: pa.float64() if pick.width is None else pa.list_(pa.float64())
            for pick in (*selection.numbers, *selection.tested)
        }
        exact = [*selection.keep.values(), *(selection.filter.beyond_floats() if selection.filter else ())]
        exact += [pick for pick in selection.numbers if pick.notation]
        types |= {pick.name: self._type(pick) for pick in exact}
        types = {name: kind for name, kind in types.items() if name in stored}
        known = stored if self._request.columns is None else None
        part_bytes = stored_part_bytes(sum(sample.n_bytes for sample in self._samples), n_parts)
        parts = [
            JsonPart(file, start, stop, size, compressed, types, sampled, known, selection, schema)
            for file, (sampled, _, size, compressed, _) in zip(self._files, self._samples, strict=True)
            for start, stop in even_ranges(size, 1 if compressed else round(size / part_bytes))
        ]
        return Parts(
            tuple(parts), 0, schema, order_caveat=self._order_caveat, listing_bytes=self._listing_bytes
        )

    def _type(self, pick: Pick) -> pa.DataType:
        types = {sample.types[pick.name] for sample in self._samples if pick.name in sample.types}
        return self._kept_type(pick.name, types or {self._key_types[pick.name]})


def _sample(file: TableFile, late: Collection[str] = ()) -> _Sample:
    """Find a file's columns from its first lines, reading on until each of the `late` ones has a value."""
    location, columns, n_lines = file.location, dict[str, list[Any]](), 0
    with reading(location), open_bytes(location) as (stream, compressed):
        for offset, lines in blocks_of_lines(location, stream, 0, None, _SAMPLE_BYTES):
            n_lines += lines.strip().count(b"\n") + 1
            is_first, wanted = not any(columns.values()), {name for name in late if not columns.get(name)}
            if not (is_first or wanted):
                break
            if is_first or b"\\" in lines or any(name.encode() in lines for name in wanted):
                for _, row in objects_in(location, offset, lines):
                    for name in row if is_first else wanted & row.keys():
                        columns.setdefault(name, []).extend([] if row[name] in (None, []) else [row[name]])
        n_bytes = location.size()
    arrays = {name: _array(values) for name, values in columns.items() if values}
    types = {name: array.type for name, array in arrays.items()}
    return _Sample(types, [_field(*column) for column in arrays.items()], n_bytes, compressed, n_lines == 1)


def _array(values: list[Any]) -> pa.Array:
    """Return the values of the commonest kind as an Arrow array, so that reading blames the stray ones."""
    kinds = [float if type(value) is int else type(value) for value in values]
    commonest = Counter(kinds).most_common(1)[0][0]
    values = [value for value, kind in zip(values, kinds, strict=True) if kind is commonest]
    if commonest is list:
        values = [each for each in values if set(map(type, each)) <= {int, float, type(None)}] or values
    for kind in (None, pa.uint64(), pa.decimal128(38)):
        with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeError):
            if kind is None or all(type(value) is int for value in values):
                return pa.array(values, kind)
    return pa.array([], pa.float64() if commonest is float else pa.string())


def _field(name: str, array: pa.Array) -> Field:
    if array.type == pa.string():
        return Field(name, None, left_out=why_text_is_left_out(array[:20].to_pylist()))
    if pa.types.is_struct(array.type):
        return Field(name, None, left_out="nested objects")
    field = describe(name, array.type, lambda: [array])
    return (
        field
        if field.dtype is None
        else Field(name, np.dtype(np.float64), field.width, integer=field.integer)
    )
