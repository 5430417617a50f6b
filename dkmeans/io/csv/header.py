"""Finds the table in a file's first records: its width, its header and its first row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dkmeans.errors import InputError
from dkmeans.io.csv.numbers import kind_of
from dkmeans.io.csv.text import Record

_LONGEST_PREAMBLE = 100
_LONG_RISE = 8  # so many values are in rising order by chance in 1 row of 40,320
_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Table:
    width: int
    header: Record | None
    rows: Sequence[Record]
    doubt: str = ""  # why the choice of header is no more than a guess
    note: str = ""

    @property
    def names(self) -> list[str]:
        """Empty for a column without a name."""
        cells = list(self.header.cells) if self.header else []
        if cells and cells[0].startswith("# "):  # as NumPy writes it
            cells[0] = cells[0][2:].strip()
        if len(cells) == self.width + 1 and cells[0] == "#":
            del cells[0]
        if len(cells) == self.width - 1 and any(self.column(-1)):
            cells.insert(0, "")  # R does not name the column of row names
        return (cells + [""] * self.width)[: self.width]

    def column(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.rows if len(row.cells) == self.width]


def is_numeric(cells: Sequence[str]) -> bool:
    """A stray word among numbers is an error when it is read, not a reason to drop the column."""
    kinds = Counter(map(kind_of, cells))
    return kinds["number"] >= max(1, kinds["word"])


def find_table(found: Sequence[Record], header: bool | int | None, name: str) -> Table:
    if not isinstance(header, bool | None):
        if not (below := [record for record in found if record.line >= header - 1]) or (
            below[0].line != header - 1
        ):
            raise InputError(f"header= (--header) is {header}, but line {header} of {name} holds no names.")
        return _under(below[0], below[1:])
    if not found:
        return Table(0, None, ())
    # Titles come first, so the later records show what a row looks like.
    later = found[min(len(found) // 2, _LONGEST_PREAMBLE) :]
    width = _commonest_width(later)
    body = Table(width, None, later)
    numeric = [i for i in range(width) if is_numeric(body.column(i)[:_LONGEST_PREAMBLE])]

    def count(record: Record, kind: str) -> int:
        return sum(kind_of(record.cells[i]) == kind for i in numeric if i < len(record.cells))

    rows = (i for i, r in enumerate(found) if len(r.cells) == width and count(r, "number") > count(r, "word"))
    first_row = next(rows, len(found))
    candidates = [
        i
        for i, record in enumerate(found[:first_row])
        if len(record.cells) >= max(min(2, width), width - 1) and 2 * count(record, "word") >= len(numeric)
    ]
    if candidates and header is not False:
        at = _likeliest(found, candidates, width)
        names = found[at]
        mixed = count(names, "number") and sum(kind_of(c) == "word" for c in names.cells) == 1
        return _under(names, found[at + 1 :], doubt="holds both a word and a number" if mixed else "")
    start = next((i for i in range(first_row) if not _is_title(found[i], width)), first_row)
    if header and start < len(found):
        return _under(found[start], found[start + 1 :])
    table = Table(width, None, found[start:])
    return _numbers_as_names(table, numeric) if header is None and start == first_row < len(found) else table


def _commonest_width(found: Sequence[Record]) -> int:
    counts = Counter(len(record.cells) for record in found)
    return max(counts, key=lambda width: (counts[width], width))


def _under(header: Record, rows: Sequence[Record], doubt: str = "", note: str = "") -> Table:
    n_named = max(i + 1 for i, cell in enumerate(header.cells) if cell or not i) - (header.cells[0] == "#")
    return Table(max(n_named, _commonest_width(rows or [header])), header, rows, doubt, note)


def _likeliest(found: Sequence[Record], candidates: Sequence[int], width: int) -> int:
    """The fullest line. Of equal neighbours the first, for the others may be rows that hold stray words."""
    fullness = {i: (len(found[i].cells) <= width, sum(map(bool, found[i].cells))) for i in candidates}
    best = max(reversed(candidates), key=fullness.__getitem__)
    while fullness.get(best - 1) == fullness[best] and found[best - 1].line + 1 == found[best].line:
        best -= 1
    return best


def _is_title(record: Record, width: int) -> bool:
    kinds = [kind_of(cell) for cell in record.cells]
    if len(kinds) == width:
        return width > 1 and kinds[0] == "word" and not any(record.cells[1:])
    return kinds[0] == "word" or kinds.count("word") > kinds.count("number")


def _numbers_as_names(table: Table, numeric: Sequence[int]) -> Table:
    """Positions, years and wavelengths head columns too. They rise from left to right, unlike the rows."""
    first, *rest = table.rows
    columns = [i for i in numeric if first.cells[i]]
    names = [first.cells[i] for i in columns]
    below = [[row.cells[i] for i in columns] for row in rest if len(row.cells) == table.width]
    if len(names) < 2 or not below or not _rises(names):
        return table
    whole = all(map(str.isdecimal, names))
    unlike = whole and 2 * sum(not cell.lstrip("-").isdecimal() for row in below for cell in row) >= (
        len(below) * len(names)
    )
    positions = [str(i) for i in range(len(names))]
    if first.cells == ["", *positions]:  # as pandas writes a frame without names
        return _under(first, rest)
    if first.cells == positions and unlike:
        note = f"line {first.line + 1} only numbers the columns, so it is taken as the header"
        return _under(first, rest, note=note)
    years = whole and all(len(cell) == 4 and int(cell) in _YEARS for cell in names)
    odd = years or len(names) >= _LONG_RISE or (len(names) > 2 and (unlike or names == positions))
    if (years and unlike) or (odd and 2 * sum(map(_rises, below)) < len(below)):
        return _under(first, rest, doubt="holds numbers in rising order, unlike the rows below")
    return table


def _rises(cells: Sequence[str]) -> bool:
    try:
        return all(a < b for a, b in pairwise(float(cell.replace(",", ".")) for cell in cells))
    except ValueError:
        return False
