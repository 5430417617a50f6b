"""Opens CSV files and folders: finds their columns, and cuts them into parts."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import pyarrow as pa

from dkmeans.errors import InputError, counted
from dkmeans.io.columns import NO_VALUES, Selection
from dkmeans.io.counting import over_parts
from dkmeans.io.csv.kept import contents, type_for
from dkmeans.io.csv.parts import CsvPart
from dkmeans.io.csv.sniffing import Dialect, Sniffed, described, sniff
from dkmeans.io.csv.text import COMPRESSION_RATIO, filled_records
from dkmeans.io.locations.location import Location, reading
from dkmeans.io.locations.waiting import side_by_side
from dkmeans.io.reader import Parts, Request, even_ranges, stored_part_bytes
from dkmeans.io.source import Part, ReadPlan
from dkmeans.io.tables.arrow_columns import kept_schema
from dkmeans.io.tables.folders import FilesReader, TableFile, check_present, each_file, shared_fields
from dkmeans.io.text_numbers import AMOUNTS, first_cells

_TEXT_PARTS = 16
_MOST_NOTES = 3
_CUT_WINDOW = 1 << 16
_SEARCH_PLAN = ReadPlan(block_rows=500, buffer_bytes=1 << 23, scratch_dir=False)  # it may read to the end
_TEXT_PLAN = ReadPlan(block_rows=1 << 20, buffer_bytes=1 << 26)


class CsvReader(FilesReader):
    """The `Reader` of one or more CSV files."""

    def _open(self, files: Sequence[TableFile], request: Request) -> None:
        sniffed = each_file(lambda file: self._shared(sniff(file.location, request)), files)
        self._files = [(file, found) for file, found in zip(files, sniffed, strict=True) if found.has_rows]
        if not self._files:
            raise InputError(f"{self.name} holds no rows.")
        self.named = self._files[0][1].dialect.named
        _check_headers(self._files)
        self._kept_types: dict[str, pa.DataType] = {}
        self.fields = shared_fields((found.fields for _, found in self._files), files)
        if request.columns is None:
            self._look_for_values()

    def _shared(self, found: Sniffed) -> Sniffed:
        """Return a file's description with what it has in common with earlier files held only once."""
        dialect = found.dialect._replace(numeric=self._descriptions.sequence(found.dialect.numeric))
        return found._replace(dialect=dialect, fields=self._descriptions.fields(found.fields))

    def _look_for_values(self) -> None:
        """Describe the columns that begin empty by their first values, however far down those are."""
        if not (empty := [at for at, each in enumerate(self.fields) if each.left_out == NO_VALUES]):
            return
        fields = [replace(f, left_out=None) if f.left_out == NO_VALUES else f for f in self.fields]
        with suppress(InputError):  # which reading will raise too, if it bears on the chosen columns
            for at, cells in first_cells(self, empty, _SEARCH_PLAN).items():
                fields[at] = described(at, fields[at].name, cells) if cells else self.fields[at]
        self.fields = fields

    def parts(self, selection: Selection, n_parts: int) -> Parts:
        if selection.is_sample:
            return self._parts(selection, n_parts, pa.schema(dict.fromkeys(selection.keep, pa.string())))
        self._find_kept_types(selection)
        return self._parts(
            selection, n_parts, kept_schema(selection, lambda pick: self._kept_types[pick.name])
        )

    def _parts(self, selection: Selection, n_parts: int, schema: pa.Schema | None) -> Parts:
        part_bytes = stored_part_bytes(sum(found.dialect.n_bytes for _, found in self._files), n_parts)
        wanted = {pick.name for pick in selection.picks}
        parts = []
        for file, found in self._files:
            own = {each.name: i for i, each in enumerate(found.fields) if each.name in wanted}
            check_present(selection, file, positions := self._descriptions.mapping(own))
            for start, stop in pairwise([0, *_cuts(file.location, found, part_bytes), found.dialect.n_bytes]):
                n_bytes = (stop - start) * (COMPRESSION_RATIO if found.compressed else 1)
                parts.append(CsvPart(file, found.dialect, positions, start, stop, n_bytes, selection, schema))
        stated = [found.n_stated for _, found in self._files]
        n_stated = None if None in stated else sum(filter(None, stated))
        notes = _notes(self._files, self.name)
        whole = Parts(tuple(parts), 0, schema, notes, self._order_caveat)
        return replace(whole, listing_bytes=self._listing_bytes, n_stated=n_stated)

    def _find_kept_types(self, selection: Selection) -> None:
        """Decide the Arrow type of each kept column.

        Columns that begin with numbers are read to their end, as 007 may follow a million plain ids.

        So is text in a guessed encoding, which is then refused before any other work.
        """
        stored = {each.name for _, found in self._files for each in found.fields}
        guessed = any(found.dialect.is_encoding_guessed for _, found in self._files)
        unsure = {}
        for pick in selection.keep.values():
            field = self.fields[pick.position]
            if pick.name not in stored:
                self._kept_types[pick.name] = self._key_types[pick.name]
            elif (field.dtype is None or field.left_out == AMOUNTS) and not guessed:
                self._kept_types[pick.name] = pa.string()
            elif pick.name not in self._kept_types:
                unsure[pick.name] = pick
        if unsure:
            as_text = pa.schema(dict.fromkeys(unsure, pa.string()))
            parts = self._parts(
                Selection((), keep=unsure, filter=selection.filter), _TEXT_PARTS, as_text
            ).parts
            found = set().union(*over_parts(_contents, parts, _TEXT_PLAN))
            for name in unsure:
                self._kept_types[name] = type_for({kind for column, kind in found if column == name})


def _contents(part: Part, plan: ReadPlan) -> set[tuple[str, str]]:
    """Return the kinds of cell in each kept column."""
    assert isinstance(part, CsvPart)
    found = set()
    for block in part.read(plan):
        assert block.kept is not None
        for name, cells in zip(block.kept.column_names, block.kept.columns, strict=True):
            found |= {(name, kind) for kind in contents(cells, part.dialect.notation)}
    return found


def _check_headers(files: Sequence[tuple[TableFile, Sniffed]]) -> None:
    names = {found.dialect.named: file.location.name for file, found in reversed(files)}
    if len(names) > 1:
        raise InputError(
            f"{names[True]} seems to have a header and {names[False]} none, so their columns cannot be "
            "matched. Say header=True (--header yes) if the first line of every file holds names, or "
            "header=False (--header no) if none does. Otherwise give each file its header."
        )


def _notes(files: Sequence[tuple[TableFile, Sniffed]], name: str) -> tuple[str, ...]:
    notes = [note for _, found in files for note in found.notes]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [
            f"other files of {name} raise {counted(len(notes) - _MOST_NOTES, 'such doubt')}."
        ]
    first_rows = {found.possible_names for _, found in files}
    if len(files) > 1 and len(first_rows) == 1 and (cells := first_rows.pop()):
        notes.append(
            f"all {len(files):,} files of {name} begin with {','.join(cells)!r:.60}, taken as a row. "
            "Say header=True (--header yes) if it holds names, or header=False (--header no) to confirm it."
        )
    return tuple(notes)


def _cuts(location: Location, found: Sniffed, part_bytes: int) -> list[int]:
    """Return offsets at which records begin, about `part_bytes` apart."""
    ranges = even_ranges(found.dialect.n_bytes, round(found.dialect.n_bytes / part_bytes))[1:]
    if not ranges or found.first_cut is None:
        return []

    def cut_after(start: int) -> int | None:
        with reading(location), location.open() as file:
            file.seek(start)
            window = file.read(_CUT_WINDOW + 64 * found.dialect.width)
        first, last = window.find(b"\n") + 1, window.rfind(b"\n") + 1
        return start + first if _are_rows(window[first:last], found.dialect) else None

    starts = [start for start, _ in ranges if start > found.first_cut]
    cuts = side_by_side(cut_after, starts) if location.is_fetched else map(cut_after, starts)
    return sorted(set(filter(None, cuts)))


def _are_rows(lines: bytes, dialect: Dialect) -> bool:
    """Return whether these lines are whole rows, as they are not inside a quoted cell.

    Were this fooled, the part before would fail on its open quote.
    """
    text = lines.decode(dialect.encoding, "replace").replace("\r", "")
    widths = {len(record.cells) for record in filled_records(text, dialect.delimiter)}
    return widths == {dialect.width} and not any(line.count('"') % 2 for line in text.split("\n"))
