"""Finds the table in a file's first records: its width, its header and its first row."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dkmeans.errors import InputError
from dkmeans.io.csv import likeness
from dkmeans.io.csv.numbers import CellKind, kind_of, split_unit
from dkmeans.io.csv.text import Record
from dkmeans.io.text_numbers import is_vector

_LONGEST_PREAMBLE = 100
_IF_ROW = "Say header=False (--header no) if it is a row, or header=True (--header yes) to confirm it."


@dataclass(frozen=True)
class Table:
    """The table that a file's first records hold: its width, header and rows."""

    width: int
    header: Record | None
    rows: Sequence[Record]
    doubt: str = ""  # why the choice of header is no more than a guess
    notes: tuple[str, ...] = ()  # guesses that the user should hear of

    @property
    def names(self) -> list[str]:
        """The columns' names. That of a column without one is empty."""
        cells = list(self.header.cells) if self.header else []
        if cells and cells[0].startswith("# "):  # as NumPy writes it
            cells[0] = cells[0][2:].strip()
        if len(cells) == self.width + 1 and cells[0] == "#":
            del cells[0]
        if len(cells) == self.width - 1 and any(self.column(-1)):
            cells.insert(0, "")  # R does not name the column of row names
        return (cells + [""] * self.width)[: self.width]

    def column(self, position: int) -> list[str]:
        """Return one column's cells, from the rows that have the table's width."""
        return [row.cells[position] for row in self.rows if len(row.cells) == self.width]

    def whole_rows(self, start: int = 0) -> list[list[str]]:
        """Return the cells of the rows, from `start` on, that have the table's width."""
        return [row.cells for row in self.rows[start:] if len(row.cells) == self.width]


def is_numeric(cells: Sequence[str], kind: Callable[[str], CellKind] = kind_of) -> bool:
    """Return whether a column has a number, and no more words than numbers.

    A stray word among numbers is an error when it is read, not a reason to drop the column.
    """
    kinds = Counter(map(kind, cells))
    return kinds["number"] >= max(1, kinds["word"])


def find_table(found: Sequence[Record], header: bool | int | None, name: str) -> Table:
    """Skip any titles, and tell the header from the rows. `header` is the user's option."""
    if not isinstance(header, bool | None):
        rest = [record for record in found if record.line >= header - 1]
        if not rest or rest[0].line != header - 1:
            raise InputError(f"header= (--header) is {header}, but line {header} of {name} holds no names.")
        return _under(rest[0], rest[1:])
    if not found:
        return Table(0, None, ())
    # Titles come first, so the later records show what a row looks like.
    later = found[min(len(found) // 2, _LONGEST_PREAMBLE) :]
    width = _commonest_width(later)
    body = Table(width, None, later)
    for classify in (kind_of, _kind_of_text):
        numeric = [i for i in range(width) if is_numeric(body.column(i)[:_LONGEST_PREAMBLE], classify)]
        if numeric not in ([], [0]):  # the first column may be an index, which has no name
            break

    def count(record: Record, kind: str) -> int:
        return sum(classify(record.cells[i]) == kind for i in numeric if i < len(record.cells))

    rows = (i for i, r in enumerate(found) if len(r.cells) == width and count(r, "number") > count(r, "word"))
    first_row = next(rows, len(found))
    candidates = [
        i
        for i, record in enumerate(found[:first_row])
        if len(record.cells) >= max(min(2, width), width - 1) and 2 * count(record, "word") >= len(numeric)
    ]
    if candidates and header is not False:
        below = Table(width, None, found[first_row : first_row + _LONGEST_PREAMBLE]).whole_rows()
        plain = [i for i in candidates if not likeness.is_like_a_row(found[i].cells, below, numeric)]
        at = _likeliest(found, plain or candidates, width)
        table = _under(found[at], found[at + 1 :])
        if not plain:
            return replace(table, doubt="is like the rows below, but has words where they have numbers")
        if header is None and likeness.has_usual_number(found[at].cells, below, numeric):
            return _noted(table, found[at], f"holds numbers, but is taken as the header. {_IF_ROW}")
        return table
    start = next((i for i in range(first_row) if not _is_title(found[i], width)), first_row)
    if header and start < len(found):
        return _under(found[start], found[start + 1 :])
    table = Table(width, None, found[start:])
    for title in found[:start]:
        n_numbers = sum(kind_of(cell) == "number" for cell in title.cells[1:])
        if 0 not in numeric and title.cells[0][:1] != "#" and (n_numbers or len(title.cells) == width):
            advice = "If it is a row, fill all its cells, with NA where a value is missing."
            return _noted(table, title, f"is taken as a title, and left out. {advice}")
    return table


def detect_numeric_header(table: Table) -> Table:
    """Take a first row of numbers as the header, or note a doubt, if it is unlike the rows below.

    Positions, years and wavelengths head columns too.
    """
    if (
        not table.rows
        or len((first := table.rows[0]).cells) != table.width
        or not (below := table.whole_rows(1))
    ):
        return table
    numeric = [
        i for i, cells in enumerate(zip(*below[-_LONGEST_PREAMBLE:], strict=True)) if is_numeric(cells)
    ]
    if any(kind_of(first.cells[i]) == "word" for i in numeric):  # which reading will point out
        return table
    positions, rest = [str(i) for i in range(table.width)], table.rows[1:]
    if table.header is None and table.width > 1:
        note = f"only numbers the columns, so it is taken as the header. {_IF_ROW}"
        has_corner = first.cells == ["", *positions[:-1]]  # as pandas writes a frame without names
        index = [row[0] for row in below]
        if has_corner and likeness.is_index(index) and len(set(index)) == len(index):
            return _under(first, rest)
        if has_corner or (first.cells == positions and likeness.are_whole_above_fractions(positions, below)):
            return _noted(_under(first, rest), first, note)
    weight, signs = likeness.signs_of_header(first.cells, below, numeric)
    if table.header is None and weight >= likeness.CONVINCING:
        return replace(_under(first, rest), doubt=f"holds {signs}, unlike the rows below")
    if weight > (table.header is not None):
        line, is_row = first.line + 1, f"header={table.header.line + 1 if table.header else False}"
        advice = f"Say header={line} (--header {line}) if it holds names, or {is_row} to confirm it."
        return _noted(table, first, f"is taken as a row, though it alone holds {signs}. {advice}")
    return table


def _kind_of_text(cell: str) -> CellKind:
    """Classify a cell of a table whose rows are told by their vectors or amounts, and not by numbers."""
    return "number" if is_vector(cell) else kind_of(split_unit(cell)[0])


def _noted(table: Table, record: Record, note: str) -> Table:
    return replace(table, notes=(*table.notes, f"line {record.line + 1} {note}"))


def _commonest_width(found: Sequence[Record]) -> int:
    counts = Counter(len(record.cells) for record in found)
    return max(counts, key=lambda width: (counts[width], width))


def _under(header: Record, rows: Sequence[Record]) -> Table:
    n_named = max(i + 1 for i, cell in enumerate(header.cells) if cell or not i) - (header.cells[0] == "#")
    return Table(max(n_named, _commonest_width(rows or [header])), header, rows)


def _likeliest(found: Sequence[Record], candidates: Sequence[int], width: int) -> int:
    """Return the candidate that is likeliest to be the header: the fullest line.

    Of equal neighbours it is the first, for the others may be rows that hold stray words.
    """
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
