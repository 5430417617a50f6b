"""CSV files and folders: what they hold, and where to cut them."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.columns import Pick, Selection
from dkmeans.io.csv.parts import CsvPart
from dkmeans.io.csv.sniffing import Dialect, Sniffed, sniff
from dkmeans.io.csv.text import records
from dkmeans.io.location import Location, reading
from dkmeans.io.reader import Parts, Request, even_ranges, stored_part_bytes
from dkmeans.io.tables.arrow_columns import kept_schema
from dkmeans.io.tables.folders import TableFile, check_present, shared_fields, typed_keys

_FILES_AT_ONCE = 16
_COMPRESSION_RATIO = 3
_CUT_WINDOW = 1 << 16


class CsvReader:
    in_memory = False
    n_rows = None
    grid = None

    def __init__(
        self, name: str, files: Sequence[TableFile], paths: tuple[str, ...], request: Request
    ) -> None:
        self.name = name
        self.paths = paths
        files, self._key_types = typed_keys(files)
        with ThreadPoolExecutor(1 if files[0].location.is_local else _FILES_AT_ONCE) as pool:
            every = list(zip(files, pool.map(lambda file: sniff(file.location, request), files), strict=True))
        self._files = [(file, found) for file, found in every if found.has_rows]
        if not self._files:
            raise InputError(f"{name} holds no rows.")
        self.named = self._files[0][1].named
        for file, found in self._files:
            if found.named != self.named:
                raise InputError(
                    f"only one of {self._files[0][0].location.name} and {file.location.name} has a header, "
                    "so their columns cannot be matched. Give every file a header, or none."
                )
        self.fields = shared_fields((found.fields for _, found in self._files), self._key_types)

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        schema = kept_schema(selection, self._kept_type)
        part_bytes = stored_part_bytes(sum(found.dialect.n_bytes for _, found in self._files), n_parts)
        wanted = {pick.name for pick in selection.picks}
        parts = []
        for file, found in self._files:
            positions = {each.name: i for i, each in enumerate(found.fields) if each.name in wanted}
            check_present(selection, file, positions)
            for start, stop in pairwise([0, *_cuts(file.location, found, part_bytes), found.dialect.n_bytes]):
                n_bytes = (stop - start) * (_COMPRESSION_RATIO if found.compressed else 1)
                parts.append(CsvPart(file, found.dialect, positions, start, stop, n_bytes, selection, schema))
        notes = next((found.notes for _, found in self._files if found.notes), ())
        return Parts(tuple(parts), 0, schema, notes)

    def _kept_type(self, pick: Pick) -> pa.DataType:
        types = {
            kind
            for _, found in self._files
            for each, kind in zip(found.fields, found.kept_types, strict=True)
            if each.name == pick.name
        } or {self._key_types[pick.name]}
        return next(kind for kind in (pa.string(), pa.float64(), pa.int64()) if kind in types)


def _cuts(location: Location, found: Sniffed, part_bytes: int) -> list[int]:
    """Where records begin, about `part_bytes` apart."""
    ranges = even_ranges(found.dialect.n_bytes, round(found.dialect.n_bytes / part_bytes))[1:]
    if not ranges or found.first_cut is None:
        return []
    cuts = set()
    with reading(location), location.open() as file:
        for start, _ in ranges:
            file.seek(start)
            window = file.read(_CUT_WINDOW + 64 * found.dialect.width)
            first, last = window.find(b"\n") + 1, window.rfind(b"\n") + 1
            if start > found.first_cut and _are_rows(window[first:last], found.dialect):
                cuts.add(start + first)
    return sorted(cuts)


def _are_rows(lines: bytes, dialect: Dialect) -> bool:
    """Not so inside a quoted cell. Were this fooled, the part before would fail on its open quote."""
    text = lines.decode(dialect.encoding, "replace").replace("\r", "")
    widths = {len(record.cells) for record in records(text, dialect.delimiter)}
    return widths == {dialect.width} and not any(line.count('"') % 2 for line in text.split("\n"))
