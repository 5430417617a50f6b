"""Looks up a data set's columns by name, and records which are features, weights or kept."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dkmeans.errors import InputError, ReadError

if TYPE_CHECKING:
    from dkmeans.io.cells.grid import Cells
    from dkmeans.io.csv.numbers import Notation
    from dkmeans.io.filters.reader import RowFilter

T = TypeVar("T")
U = TypeVar("U")

Key = str | tuple[str, ...]  # a feature's name, or its field's name and its coordinates

MAX_COLUMNS, MAX_SPARSE_COLUMNS = 65_536, 1 << 23
_UNNAMED_INDEX = re.compile(r"index|None|__index_level_\d+__")  # as the readers call one of pandas
NO_VALUES = "no values"  # why a column is left out that has neither a value nor a numeric type


@dataclass(frozen=True)
class Field:
    """What a format stores under one name: a column, or `width` of them (an embedding, an array)."""

    name: str
    dtype: np.dtype[Any] | None  # holds every value, missing ones too; None when they are not numbers
    width: int | None = None
    labels: Sequence[str] | None = None  # names of its columns, if not name[0], name[1] and so on
    left_out: str | None = None  # why it is no feature unless chosen; empty if that goes without saying
    integer: bool = False
    stored: np.dtype[Any] | None = None  # where it differs from `dtype`
    row_values: float | None = None  # if it is sparse: about how many values of a row are not zero
    codings: tuple[Any, ...] = ()  # the `Coding` of an array, or of each file's
    keys: tuple[Key, ...] | None = None  # what identifies each of its columns, if `labels` does not
    is_class_label: bool = False  # its numbers stand for classes, as Hugging Face stores them
    notation: Notation | None = None  # if it is text that has been named, and spells numbers
    cells: Cells | None = None  # the dimensions that its columns lie along, if it is a labelled array

    def column_names(self) -> Sequence[str]:
        """Return the name of each of its columns."""
        if self.width is None:
            return (self.name,)
        if self.labels is not None:
            return self.labels
        return [f"{self.name}[{i}]" if self.name else str(i) for i in range(self.width)]


@dataclass(frozen=True)
class Pick:
    """The chosen columns of one field."""

    position: int  # of the field
    name: str
    width: int | None
    elements: Sequence[int] | None = None  # None takes all
    notation: Notation | None = None  # as in `Field`

    @property
    def n_columns(self) -> int:
        if self.elements is not None:
            return len(self.elements)
        return 1 if self.width is None else self.width


@dataclass(frozen=True)
class Selection:
    """The features, weights and kept columns that a part reads.

    It travels with every part, so it holds no more than that.
    """

    features: tuple[Pick, ...]
    weights: Pick | None = None
    keep: Mapping[str, Pick] = field(default_factory=dict)
    nodata: tuple[float, ...] = ()
    empty_rows: bool = False  # a CSV line of nothing but delimiters is a row, of missing values
    row_values: float | None = None  # as in `Source`
    filter: RowFilter | None = None  # a table's part yields only the rows that pass it
    is_sample: bool = False  # the kept columns are only looked at, so text in a guessed encoding will do

    @property
    def n_features(self) -> int:
        return sum([pick.n_columns for pick in self.features])

    @property
    def numbers(self) -> tuple[Pick, ...]:
        """The picks that are read as numbers: the features and the weights."""
        return (*self.features, self.weights) if self.weights else self.features

    @property
    def tested(self) -> tuple[Pick, ...]:
        """The picks that the filter tests."""
        return tuple(self.filter.columns.values()) if self.filter else ()

    @property
    def picks(self) -> tuple[Pick, ...]:
        """All picks: the features, the weights, the kept columns and the tested ones."""
        return (*self.numbers, *self.keep.values(), *self.tested)

    def moved(self, positions: Mapping[str, int]) -> Selection:
        """Return the same selection, for a reader whose fields have these positions."""

        def move(pick: Pick) -> Pick:
            return replace(pick, position=positions[pick.name])

        return replace(
            self,
            features=tuple(map(move, self.features)),
            weights=self.weights and move(self.weights),
            keep={name: move(pick) for name, pick in self.keep.items()},
        )


Column = tuple[int, int | None]  # a field's position, and an element of it or None for all


class Catalog:
    """An index of a data set's columns by name. `where` names the data in messages."""

    def __init__(self, fields: Sequence[Field], where: str) -> None:
        self.fields = fields
        self.where = where
        self._by_name: dict[str, Column] = {}
        self._repeated: set[str] = set()

    def find(self, name: object, purpose: str = "") -> Column:
        """Return the column of this name, or raise an error that suggests a similar one.

        `purpose`, such as " to keep", follows the name in the message.
        """
        if not self._by_name:
            self._index()
        name = str(name)
        if name in self._repeated:
            raise self._repeat(name)
        if name not in self._by_name:
            known = [each.name for each in self.fields if each.name and each.labels is None]
            known += [name for f in self.fields if f.labels or not f.name for name in f.column_names()]
            close = difflib.get_close_matches(name, known[:2000], n=1)
            raise InputError(
                f"{self.where} has no column {name!r}{purpose}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"It has {listing(known)}."
            )
        return self._by_name[name]

    def find_all(self, names: Sequence[str], purpose: str = "") -> list[Column]:
        """Return the columns of these names. If several are absent, the error counts them."""
        if len(names) and not self._by_name:  # naming a million hashed columns takes seconds
            self._index()
        absent = [name for name in names if name not in self._by_name]
        if len(absent) > 1:
            purpose = f", nor {len(absent) - 1:,} more ({listing(absent[1:], 3)}){purpose}"
            self.find(absent[0], purpose)
        return [self.find(name, purpose) for name in names]

    def numbers(self, names: Sequence[str], purpose: str = "") -> list[Column]:
        """Return the columns of these names, which must be numeric."""
        self.find_all(names, purpose)
        return for_each_column(names, self.number)

    def number(self, name: object, purpose: str = "") -> Column:
        """Return the column of this name, which must be numeric."""
        column = self.find(name, purpose)
        found = self.fields[column[0]]
        if found.dtype is None:
            raise InputError(
                f"column {found.name!r} of {self.where} is not numeric "
                f"({found.left_out or 'text or an index'}), so it cannot be used. "
                "Choose numeric columns with columns= (--columns). A fit takes others beside those, through "
                "categories= (--categories) or dates= (--dates)."
            )
        return column

    def without(self, columns: Iterable[Column], dropped: Iterable[Column]) -> list[Column]:
        """Return `columns` less `dropped`. A field that loses some elements is split into the others."""
        gone = set(dropped)
        broken = {position for position, element in gone if element is not None}
        left: list[Column] = []
        for position, element in columns:
            if (position, None) in gone or (position, element) in gone:
                continue
            if element is None and position in broken:
                elements = range(self.fields[position].width or 0)
                left += [(position, i) for i in elements if (position, i) not in gone]
            else:
                left.append((position, element))
        return left

    def picks(self, columns: Iterable[Column]) -> tuple[Pick, ...]:
        """Group columns into picks.

        Neighbouring elements of a field are joined, so that a whole embedding stays one copy.
        """
        joined: list[tuple[int, list[int] | None]] = []
        for position, element in columns:
            if element is not None and joined and joined[-1][0] == position and joined[-1][1] is not None:
                joined[-1][1].append(element)
            else:
                joined.append((position, None if element is None else [element]))
        picks = []
        for position, elements in joined:
            found = self.fields[position]
            whole = elements is None or elements == list(range(found.width or 0))
            chosen = None if whole else tuple(elements or ())
            picks.append(Pick(position, found.name, found.width, chosen, found.notation))
        return tuple(picks)

    def names(self, picks: Iterable[Pick]) -> tuple[str, ...]:
        """Return the names of the picked columns, and refuse one that occurs twice."""
        names: list[str] = []
        for pick in picks:
            every = self.fields[pick.position].column_names()
            names += every if pick.elements is None else [every[i] for i in pick.elements]
        if len(set(names)) < len(names):
            raise self._repeat(Counter(names).most_common(1)[0][0])
        return tuple(names)

    def _index(self) -> None:
        for position, found in enumerate(self.fields):
            names: list[tuple[str, int | None]] = [(found.name, None)] if found.name else []
            if not found.name and found.cells and len(found.cells.dims) > 1 and found.cells.variable:
                names.append((found.cells.variable, None))  # a lone field goes by its name too
            if found.width is not None:
                names += [(name, i) for i, name in enumerate(found.column_names())]
            for name, element in names:
                if name in self._by_name:
                    self._repeated.add(name)
                self._by_name[name] = (position, element)

    def _repeat(self, name: str) -> InputError:
        return InputError(
            f"column {name!r} occurs more than once in {self.where} or in the choice of columns. "
            "Give each column its own name, or choose others with columns= (--columns)."
        )


def for_each_column(columns: Iterable[T], function: Callable[[T], U]) -> list[U]:
    """Apply a function to each column, and return the results.

    Where many columns fail, the error about the first says how many, so they can be mended at once.
    """
    results, first, n_others = [], None, 0
    for column in columns:
        try:
            results.append(function(column))
        except ReadError:
            raise
        except InputError as error:
            first, n_others = first or error, n_others + (first is not None)
    if first and n_others:
        raise InputError(f"{first} In all, {n_others + 1:,} columns are at fault.") from None
    if first:
        raise first
    return results


def check_width(n_columns: int, where: str, is_sparse: bool = False) -> None:
    """Refuse data with more columns than the limit."""
    if n_columns > (most := MAX_SPARSE_COLUMNS if is_sparse else MAX_COLUMNS):
        raise InputError(
            f"{where} has {n_columns:,} columns; the limit is {most:,}. Choose fewer with columns= "
            "(--columns), or name the right axis with feature_dim= (--feature-dim) if rows and columns "
            "are swapped."
        )


def listing(names: Iterable[str], most: int = 12, show: Callable[[str], str] = repr) -> str:
    """Join names for a message: the first `most` of them, and how many more there are."""
    every = list(names)
    shown = ", ".join(map(show, every[:most])) or "none"
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"


def keepable(fields: Iterable[Field]) -> list[str]:
    """Return the names by which all of these fields are kept, but for a sparse matrix or an unnamed index.

    A table keeps an embedding whole, and an array, which says how it is `stored`, a column at a time.
    """
    names: list[str] = []
    for one in fields:
        if one.left_out == "" and one.stored is None and _UNNAMED_INDEX.fullmatch(one.name):
            continue
        if one.name and one.stored is None and one.labels is None:
            names.append(one.name)
        elif one.row_values is None:
            names += filter(None, one.column_names())
    return names
