"""Reads the numbers that a column of text spells: amounts such as $1,234.50 and 12.5%, and vectors.

Such a column is read only if it is named. Every format has the same rules.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dkmeans.errors import InputError
from dkmeans.io.columns import Catalog, Field, Pick, Selection
from dkmeans.io.csv.numbers import COMMA, MISSING, POINT, Notation, split_unit
from dkmeans.io.reader import Reader
from dkmeans.io.source import Deferred, ReadPlan

AMOUNTS = "amounts or percentages: name it in columns= to read them"
VECTORS = "lists of numbers that have become text: name it in columns= to read them"

_SAMPLE = ReadPlan(block_rows=500, buffer_bytes=1 << 23, scratch_dir=False, fetch_bytes=0)
_ELEMENT = re.compile(r"\[\d+\]$")
# As Python, JSON, NumPy, PyTorch and PostgreSQL print a vector, or a matrix of one row.
_BRACKETS = re.compile(r"\[\[(.*)\]\]|\[(.*)\]|\((.*)\)|\{(.*)\}", re.S)
_CALL = re.compile(r"(?:array|tensor)\((\[.*\])(?:,\s*\w+=[^=]*)*\)", re.S)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_THREE_DECIMALS_ARE_RARE = frozenset("$\u00a3\u00a5\u20b9")  # so that $1,234 is no fraction


def with_text_as_numbers(
    catalog: Catalog, reader: Reader, names: Iterable[str], decimal: str | None
) -> Catalog:
    """Return a catalog in which those of the named columns of text that spell numbers are numeric."""
    texts = [
        at
        for at, field in enumerate(catalog.fields)
        if field.left_out in ("text", AMOUNTS, VECTORS) and field.notation is None
    ]
    if not texts or not getattr(reader, "is_table", True):
        return catalog
    wanted = {each for name in names for each in (name, _ELEMENT.sub("", name))}
    if not (texts := [at for at in texts if catalog.fields[at].name in wanted]):
        return catalog
    fields = list(catalog.fields)
    for at, cells in first_cells(reader, texts).items():
        fields[at] = _numeric_field(fields[at], cells, decimal, reader.name)
    return Catalog(fields, catalog.where)


def first_cells(reader: Reader, positions: Sequence[int], plan: ReadPlan = _SAMPLE) -> dict[int, list[str]]:
    """Return the first filled cells of the columns at these positions, reading on until each has some."""
    from dkmeans.io.graphs.scheduling import compute  # imports Dask

    keep = {reader.fields[at].name: Pick(at, reader.fields[at].name, None) for at in positions}
    found: dict[int, list[str]] = {at: [] for at in positions}
    for stored in reader.parts(Selection((), keep=keep, is_sample=True), 1).parts:
        part = compute(stored.task)[0] if isinstance(stored, Deferred) else stored
        for block in part.read(plan):
            assert block.kept is not None
            for at in [at for at, cells in found.items() if not cells]:
                column = block.kept[reader.fields[at].name].drop_null()
                texts = (str(cell).strip() for cell in column.to_pylist())
                found[at] = [cell for cell in texts if cell not in MISSING and cell != "[]"]
            if all(found.values()):
                return found
    return found


def why_text_is_left_out(cells: Sequence[Any]) -> str:
    """Return the reason why a column of text is no feature, given its first cells."""
    texts = [cell.strip() for cell in cells[:20] if isinstance(cell, str) and cell not in MISSING]
    return VECTORS if texts and all(map(is_bracketed_vector, texts)) else "text"


def is_vector(cell: str) -> bool:
    """Return whether a cell holds several numbers, or any in brackets."""
    return bool(_vector(cell.replace("...", "0")))


def is_bracketed_vector(cell: str) -> bool:
    """Return whether a cell holds numbers in brackets."""
    return cell.endswith(("]", ")", "}")) and is_vector(cell)


def parse_cells(cells: Sequence[Any], pick: Pick, where: Callable[[int], str]) -> NDArray[np.float64]:
    """Convert the cells of a pick that has a notation to a (rows, columns) array. None is missing."""
    assert pick.notation is not None
    values = np.full((len(cells), pick.width or 1), np.nan)
    for row, stored in enumerate(cells):
        if stored is None or (cell := str(stored).strip()) in MISSING:
            continue
        found: Any = _vector(cell) if pick.width else pick.notation.parse_amount(cell)
        if found is None or (pick.width and len(found) not in (0, pick.width)):
            raise InputError(f"column {pick.name!r} holds {cell!r:.60} in {where(row)}, {_fault(cell, pick)}")
        if found != []:
            values[row] = found
    return values if pick.elements is None else values[:, pick.elements]


def _fault(cell: str, pick: Pick) -> str:
    assert pick.notation is not None
    repair = "Repair it, or leave the column out."
    if not pick.width:
        unit = pick.notation.unit and f"in {pick.notation.unit} "
        return f"which is not a number {unit}with the decimal mark {pick.notation.decimal!r}. {repair}"
    if "..." in cell:
        return "which was cut short when it was printed. Save the vectors again, as lists or in Parquet."
    if (found := _vector(cell)) is None:
        return f"which is not a list of numbers. {repair}"
    return f"which has {len(found)} values where others have {pick.width}. {repair}"


def _vector(cell: str) -> list[float] | None:
    """Return the numbers of a vector, with NaN for missing ones, or None if the cell is no vector."""
    cell = call[1] if (call := _CALL.fullmatch(cell)) else cell
    if brackets := _BRACKETS.fullmatch(cell):
        cell = brackets[brackets.lastindex or 0]
    if "np." in cell:
        cell = _NUMPY_SCALAR.sub(r"\1", cell)
    items = cell.split(";" if ";" in cell else "," if "," in cell else None)
    if "_" in cell or (len(items) < 2 and not brackets):  # Python would take 1_0 for 10
        return None
    with suppress(ValueError):
        return list(map(float, items))
    with suppress(ValueError):
        return [math.nan if item.strip() in MISSING - {""} else float(item) for item in items]
    return None


def _numeric_field(field: Field, cells: Sequence[str], decimal: str | None, source: str) -> Field:
    """Return the field as one of numbers or vectors if at least half of the cells are such, or as it is."""
    float64, split = np.dtype(np.float64), [split_unit(cell) for cell in cells]
    units = Counter(unit for _, unit in split if unit).most_common(1)
    unit = units[0][0] if units else ""
    readers = [replace(each, unit=unit) for each in (POINT, COMMA)]
    readings = [[each.parse_amount(cell) for each in readers] for cell in cells]
    n_amounts = sum(pair != [None, None] for pair in readings)
    vectors = filter(None, (_vector(cell.replace("...", "0")) for cell in cells))
    for width, count in Counter(map(len, vectors)).most_common(1):
        if count > n_amounts and 2 * sum(map(is_vector, cells)) >= len(cells):
            return replace(field, dtype=float64, width=width, notation=POINT)
    if 2 * n_amounts < len(cells) and field.dtype is None:
        return field
    if decimal:
        return replace(field, dtype=float64, notation=Notation(decimal, True, unit))
    n_points, n_commas = (sum(pair[1 - at] is None is not pair[at] for pair in readings) for at in (0, 1))
    if n_points or n_commas or unit in _THREE_DECIMALS_ARE_RARE:
        return replace(field, dtype=float64, notation=readers[n_commas > n_points])
    for cell, (by_point, by_comma) in zip(cells, readings, strict=True):
        if by_point != by_comma and ("," in cell or ("." in cell and unit not in ("", "%"))):
            raise InputError(
                f"cannot tell whether the mark in {cell!r}, column {field.name!r} of {source}, stands before "
                "decimals or between thousands. For a CSV file, say decimal='.' (--decimal .) or decimal=',' "
                "(--decimal ,). In other data, convert the column to numbers."
            )
    return replace(field, dtype=float64, notation=Notation(".", False, unit))
