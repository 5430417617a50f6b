"""Judges whether a line is a header or a row, by how much it is like the rows below it.

A header may hold numbers, and a row may hold words.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from dkmeans.io.csv.numbers import COMMA, POINT, kind_of

Cells = Sequence[str]

CONVINCING = 2  # the weight of the signs of a header, from which a line is not taken for a row unasked
_ENOUGH_ROWS = 5  # to tell what is usual
_MOST_CELLS = 1 << 14  # of the rows below, that are looked at
_LONG_ORDER = 8  # so many values rise by chance in 1 row of 40,320
_YEARS = range(1800, 2200)
_PLACEHOLDER = re.compile(r"[-\u2013\u2014.*]+|[<>\u2264\u2265] ?[\d.,]+|#[A-Z/0]+[!?]|(?i:n\.[ad]\.?)")
_NAME_OF_ROWS = re.compile(
    r"(?i)(.*[ _])?(id|name|index|key|label|class|sample|date|time|country|customer|user|gene|item|site)s?"
)


def signs_of_header(line: Cells, below: Sequence[Cells], numeric: Sequence[int]) -> tuple[int, str]:
    """Weigh the evidence that a line of numbers holds names, such as years or wavelengths.

    Return its weight, to be compared with `CONVINCING`, and a description of it.
    """
    below = below[: max(20, _MOST_CELLS // len(line))]
    columns = [i for i in numeric if kind_of(line[i]) == "number"]
    names, rows = [line[i] for i in columns], [[row[i] for i in columns] for row in below]
    signs = list(_signs_in_numbers(names, rows)) if rows and len(set(names)) == len(names) > 0 else []
    if len(below) >= _ENOUGH_ROWS and all(first := [row[0] for row in below]):
        if not line[0] and is_index(first):
            signs.append((1, "an empty first cell"))
        elif line[0] and 0 not in numeric and _stands_out(line[0], first):
            signs.append((1, f"the word {line[0]!r}"))
    return sum(weight for weight, _ in signs), " and ".join(sign for _, sign in signs[:2])


def is_index(column: Cells) -> bool:
    """Return whether the cells could be the names or numbers of the rows."""
    fractions = any(kind_of(cell) == "number" and not _is_whole(cell) for cell in column)
    return all(column) and not fractions


def is_placeholder(word: str) -> bool:
    """Return whether people write this in place of a number, as they do - and <0.01."""
    return bool(_PLACEHOLDER.fullmatch(word))


def is_like_a_row(line: Cells, below: Sequence[Cells], numeric: Sequence[int]) -> bool:
    """Return whether a line is like a row, although it has words where the rows have numbers."""
    kinds = [kind_of(cell) for cell in line]
    in_numeric = [i for i in numeric if i < len(line)]
    if kinds.count("word") == 1 and any(kinds[i] == "number" for i in in_numeric):
        return True
    if not below or len(line) != len(below[0]):
        return False
    if (words := [line[i] for i in in_numeric if kinds[i] == "word"]) and all(map(is_placeholder, words)):
        return True
    texts = set(range(len(line))).difference(numeric)
    return bool(words) and any(_blends_in(line[i], [row[i] for row in below]) for i in texts if line[i])


def has_usual_number(line: Cells, below: Sequence[Cells], numeric: Sequence[int]) -> bool:
    """Return whether some cell lies within the range of its column."""
    if not below or len(line) != len(below[0]):
        return False
    return any(
        _beyond(line[i], [row[i] for row in below]) == 0 for i in numeric if kind_of(line[i]) == "number"
    )


def are_whole_above_fractions(names: Cells, rows: Sequence[Cells]) -> bool:
    """Return whether all names are whole numbers, while at least half of the cells below are not."""
    n_fractions = sum(not _is_whole(cell) for row in rows for cell in row)
    return all(map(str.isdecimal, names)) and 2 * n_fractions >= len(rows) * len(names)


def _signs_in_numbers(names: Cells, rows: Sequence[Cells]) -> Iterator[tuple[int, str]]:
    n, columns = len(names), list(zip(*rows, strict=True))
    years = all(len(cell) == 4 and cell.isdecimal() and int(cell) in _YEARS for cell in names)
    unlike, direction = are_whole_above_fractions(names, rows), _direction(names)
    ordered = bool(direction) and 2 * sum(_direction(row) == direction for row in rows) < len(rows)
    odd = years or n >= _LONG_ORDER or (n > 2 and (unlike or names == [str(i) for i in range(n)]))
    if (direction and years and unlike) or (ordered and odd):
        yield CONVINCING, f"numbers in {'rising' if direction > 0 else 'falling'} order"
    is_origin = names == ["0"] and _direction([*names, *columns[0]]) > 0  # of times or distances
    if len(rows) < _ENOUGH_ROWS or is_origin:
        return
    if _has_equal_steps(names) and 50 * sum(map(_has_equal_steps, rows)) <= len(rows):
        yield 1 + (n > 3), "numbers in equal steps"
    elif ordered and n >= _LONG_ORDER - 2:
        yield 1, "numbers in order"
    elif (names in (["0"], ["0", "1"]) or (names == ["1", "2"] and unlike)) and names not in rows:
        yield 1, "the columns' numbers"
    if all(map(_is_whole, names)):
        chance = math.prod((sum(map(_is_whole, cells)) + 1) / (len(rows) + 2) for cells in columns)
        if chance < 0.025:
            yield 1 + (n > 2 and chance < 1e-4), "only whole numbers"
    elif n > 2 and all(len(cell) < min(map(len, cells)) for cell, cells in zip(names, columns, strict=True)):
        yield 1, "such short numbers"
    if 2 * sum(_beyond(cell, cells) > 1 for cell, cells in zip(names, columns, strict=True)) > n:
        yield 1 + years, "numbers far from all others"
    if all(map(str.isalpha, names)) and not any(cell.isalpha() for row in rows for cell in row):
        yield CONVINCING, "words such as True"


def _is_whole(cell: str) -> bool:
    return cell.lstrip("-").isdecimal()


def _value(cell: str) -> float:
    values = (notation.parse(cell) for notation in (POINT, COMMA))
    return next((value for value in values if value is not None), math.nan)


def _steps(cells: Cells) -> Iterator[float]:
    return (b - a for a, b in pairwise(map(_value, cells)))


def _direction(cells: Cells) -> int:
    """Return 1 if the values rise from left to right, -1 if they fall, and 0 otherwise."""
    return all(step > 0 for step in _steps(cells)) - all(step < 0 for step in _steps(cells))


def _has_equal_steps(cells: Cells) -> bool:
    return len(cells) > 2 and all(a and math.isclose(a, b) for a, b in pairwise(_steps(cells)))


def _beyond(cell: str, column: Cells) -> float:
    """Return how far a value lies outside a column's range, in widths of it, or NaN if it has no width."""
    values, value = [value for value in map(_value, column) if math.isfinite(value)], _value(cell)
    low, high = min(values, default=0), max(values, default=0)
    return max(low - value, value - high, 0) / (high - low) if high > low else math.nan


def _stands_out(word: str, column: Cells) -> bool:
    def form(cell: str) -> tuple[bool, bool]:
        return any(map(str.isdigit, cell)), cell[0].isupper()

    counts = Counter(column)
    categories = min(counts.values()) > 1
    forms = set(map(form, counts))
    differs = len(forms) == 1 and form(word) not in forms
    return word not in counts and (categories or differs or bool(_NAME_OF_ROWS.fullmatch(word)))


def _blends_in(word: str, column: Cells) -> bool:
    """Return whether a word is one of the column's categories, or a date or an id like all the others."""
    pattern = re.sub(r"\d+", "0", word)
    alike = any(map(str.isdigit, word)) and all(re.sub(r"\d+", "0", cell) == pattern for cell in column)
    return alike or column.count(word) > 2
