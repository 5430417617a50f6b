"""Tells a stray quotation mark, which would swallow the rows below it, from a cell of several lines."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from dkmeans.errors import InputError
from dkmeans.io.csv.numbers import kind_of
from dkmeans.io.csv.text import records_of_several_lines, split_line

_MOST_LINES = 50  # of a record, that are looked at


def check_quotes(
    text: str, delimiter: str, width: int, numeric: Sequence[int], where: Callable[[int], str]
) -> None:
    """Refuse a quoted cell that begins in a whole row or header, and most of whose other lines are rows.

    `numeric` are the positions of the columns of numbers, and `where` names a line of the text.
    """

    def is_row(line: str) -> bool:
        if len(cells := split_line(line, delimiter)) != width:
            return False
        kinds = {kind_of(cells[at].strip('"')) for at in numeric}
        return "word" not in kinds and "number" in kinds

    for start, record in records_of_several_lines(text, delimiter):
        first, *others = filter(str.strip, record.split("\n", _MOST_LINES)[:_MOST_LINES])
        # Where text comes first in a row, its last line is like a row anyway. So a header needs more.
        is_whole = is_row(first) or (len(others) > 2 and len(split_line(first, delimiter)) == width)
        if is_whole and 2 * sum(map(is_row, others)) > len(others):
            line = text.count("\n", 0, start)
            raise InputError(
                f"a quote in {where(line)} is not closed in that line, so the rows below would become part "
                "of one cell. Remove it, or load the file with pandas.read_csv and pass the frame: with "
                "quoting=3 if quotation marks are ordinary text in it, and without if the cell is right."
            )
