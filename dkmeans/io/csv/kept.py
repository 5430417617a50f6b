"""Gives a kept CSV column a numeric type, if none of its cells loses anything by that."""

from __future__ import annotations

import re
from collections.abc import Set

import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.io.csv.numbers import MISSING, Notation

_EXACT_DIGITS = 15  # a float64 gives back any number of so many


def contents(cells: pa.ChunkedArray, notation: Notation) -> set[str]:
    """Return which of the kinds "whole", "long whole", "fraction" and "text" occur among these cells."""
    cells = _present(cells).drop_null()
    whole = pc.match_substring_regex(cells, r"^(0|-?[1-9][0-9]{0,17})$")
    found = set()
    if longest := pc.max(pc.binary_length(cells.filter(whole))).as_py():
        found.add("whole" if longest <= _EXACT_DIGITS else "long whole")
    if len(cells := cells.filter(pc.invert(whole))):
        floats = _plain_floats(cells, notation)
        short = pc.less_equal(pc.binary_length(cells), _EXACT_DIGITS)
        sure = pc.and_kleene(
            floats.is_valid(), pc.or_kleene(short, pc.equal(floats.cast(pa.string()), cells))
        )
        others = cells.filter(pc.invert(sure)).to_pylist()
        found.add("fraction" if all(_round_trips(cell, notation) for cell in others) else "text")
    return found


def type_for(found: Set[str]) -> pa.DataType:
    """Return the Arrow type that holds all the kinds of cell that `contents` has found."""
    if not found or "text" in found or found >= {"long whole", "fraction"}:
        return pa.string()
    return pa.float64() if "fraction" in found else pa.int64()


def converted(cells: pa.ChunkedArray, kind: pa.DataType, notation: Notation) -> pa.ChunkedArray:
    """Convert cells of text to the type that `type_for` has chosen. Missing ones become null."""
    if kind == pa.string():
        return pc.if_else(pc.equal(cells, ""), None, cells)
    cells = _present(cells)
    if kind == pa.int64():
        return cells.cast(kind)
    if (floats := _plain_floats(cells, notation)).null_count == cells.null_count:
        return floats
    return pa.chunked_array([[cell and notation.parse(cell) for cell in cells.to_pylist()]], kind)


def _present(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(sorted(MISSING))), None, cells)


def _plain_floats(cells: pa.ChunkedArray, notation: Notation) -> pa.ChunkedArray:
    """Parse the plainly written floats, giving null for a cell that takes a closer look."""
    pattern = rf"^-?(0|[1-9][0-9]*)([{notation.decimal}][0-9]+(e[-+][0-9][0-9]?)?)?$"
    plain = pc.if_else(pc.match_substring_regex(cells, pattern), cells, None)
    return pc.replace_substring(plain, ",", ".").cast(pa.float64())


def _round_trips(cell: str, notation: Notation) -> bool:
    """Return whether a cell loses nothing as a float64.

    Not so 007, +4912, the code 12E3, or a number with more digits than its float64 gives back.
    """
    value = notation.parse(cell)
    if value is None or re.fullmatch(r"(?i)true|false|-?0\d.*|\+\d+|\d+e\d+|-?\d{16,}", cell):
        return False
    digits = _digits(cell)
    return not digits or digits in (_digits(repr(value)), _digits(f"{value:.{len(digits) - 1}e}"))


def _digits(number: str) -> str:
    return re.sub(r"[eE].*|\D", "", number).strip("0")
