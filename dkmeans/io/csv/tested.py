"""Prepares the cells of a CSV column for a filter, which tests them as text and so loses no digit."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.io.csv.numbers import Notation


def as_numerals(cells: pa.ChunkedArray, notation: Notation) -> pa.Array:
    """Rewrite the numbers among these cells as Python writes them. Other cells stay, to be blamed."""
    cells = pc.utf8_trim_whitespace(cells).combine_chunks()
    is_plain = pc.match_substring_regex(cells, rf"^[-+]?[0-9]+([{notation.decimal}][0-9]+)?$")
    others = pc.if_else(is_plain, None, cells).dictionary_encode()
    rewritten = pa.array([_numeral(cell, notation) for cell in others.dictionary.to_pylist()], pa.string())
    return pc.if_else(is_plain, pc.replace_substring(cells, ",", "."), rewritten.take(others.indices))


def _numeral(cell: str, notation: Notation) -> str:
    if (value := notation.parse(cell)) is not None:
        return repr(value)
    return f'"{cell}"' if re.fullmatch(r"[-+.\deE]+", cell) else cell  # it has the wrong decimal mark
