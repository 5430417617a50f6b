"""Parses `filters=` and `--filter` into conditions on columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from functools import reduce
from numbers import Real
from operator import and_, or_
from typing import Any
from uuid import UUID

import numpy as np

from dkmeans.errors import InputError, printable

EQUALITIES = ("==", "!=", "in", "not in")
OPERATORS = ("<", "<=", ">", ">=", *EQUALITIES)

_MOST_SHOWN = 5
_QUOTED = r"""'[^']*'|"[^"]*\""""
_NAME = rf"""{_QUOTED}|[^'"<>=]+?"""
_WORD = rf"""{_QUOTED}|[^\s'"<>=][^<>=]*?"""  # an operator in a value is most likely a second condition
_ITEM = rf"""{_QUOTED}|[^\s'"<>=,][^<>=,]*?"""
_COMPARISON = re.compile(rf"({_NAME})\s*([<>=!]=|[<>=])\s*({_WORD})")
_MEMBERSHIP = re.compile(rf"({_NAME})\s+(not\s+in|in)\s+(?:\((.*)\)|\[(.*)\]|(.+))", re.I)
_NEXT_ITEM = re.compile(rf"\s*({_ITEM})\s*(?:,|$)")


@dataclass(frozen=True, eq=False)
class Condition:
    """A test of one column, such as day >= 3."""

    column: str
    operator: str
    values: tuple[Any, ...]  # without the missing ones, which equal nothing
    is_numeric: bool | None = None  # text in the column stands for numbers; None until the column is found

    def __str__(self) -> str:
        shown = [repr(each) if isinstance(each, str) else str(each) for each in self.values[:_MOST_SHOWN]]
        values = ", ".join(shown + ["..."] * (len(self.values) > _MOST_SHOWN))
        right = f"[{values}]" if self.operator.endswith("in") else values or "null"
        return f"{printable(self.column)} {self.operator} {right}"


@dataclass(frozen=True)
class Filter:
    """Alternatives, each of some conditions. A row passes if all the conditions of one of them hold."""

    alternatives: tuple[tuple[Condition, ...], ...]

    def __iter__(self) -> Iterator[Condition]:
        return (condition for conditions in self.alternatives for condition in conditions)

    def __and__(self, other: Filter) -> Filter:
        return Filter(tuple(ours + theirs for ours in self.alternatives for theirs in other.alternatives))

    def __str__(self) -> str:
        each = [" and ".join(map(str, conditions)) for conditions in self.alternatives]
        if len(each) == 1:
            return each[0]
        return " or ".join([f"({text})" for text in each[:_MOST_SHOWN]] + ["..."] * (len(each) > _MOST_SHOWN))

    def holds(self, test: Callable[[Condition], Any]) -> Any:
        """Combine the results of `test` on each condition, which are booleans or arrays of them."""
        return reduce(or_, (reduce(and_, map(test, conditions)) for conditions in self.alternatives))

    def map(self, change: Callable[[Condition], Condition]) -> Filter:
        return Filter(tuple(tuple(map(change, conditions)) for conditions in self.alternatives))

    def no_rows_error(self, name: str) -> InputError:
        """Return the error for data of which no row passes."""
        return InputError(
            f"no row of {name} passes the filter {self}. Check the values in filters= (--filter). "
            "A null or NaN passes no condition."
        )


def parse_filters(filters: Any) -> Filter | None:
    """Parse a list of (column, operator, value), or a list of such lists. An empty list is no filter."""
    if filters is None or (_is_list(filters) and not filters):
        return None
    if _is_list(filters):
        alternatives = [filters] if all(map(_is_condition, filters)) else filters
        if all(_is_list(each) and each and all(map(_is_condition, each)) for each in alternatives):
            return Filter(tuple(tuple(_condition(*one) for one in each) for each in alternatives))
    raise InputError(
        "filters= must be a list of (column, operator, value) that must all hold, such as "
        f"[('day', '>=', 3)], or a list of such lists of which one must, not {filters!r:.100}."
    )


def parse_flag(text: str) -> tuple[str, str, str | list[str]]:
    """Split the text of a `--filter` into its column, its operator, and its value or values as text."""
    if match := _COMPARISON.fullmatch(text.strip()):
        return _unquoted(match[1]), match[2], _unquoted(match[3])
    if match := _MEMBERSHIP.fullmatch(text.strip()):
        items = (match[3] or match[4] or match[5] or "").strip()
        if items and not _NEXT_ITEM.sub("", items):
            operator = " ".join(match[2].lower().split())
            return _unquoted(match[1]), operator, list(map(_unquoted, _NEXT_ITEM.findall(items)))
    raise InputError(
        f'--filter must be one condition, such as "day>=3" or "origin in EWR,JFK", not {text!r}. Repeat the '
        "flag for more conditions, and put a name or value that holds <, > or = in quotes of its own."
    )


def _unquoted(word: str) -> str:
    return word[1:-1] if word[0] in "'\"" else word


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _is_condition(value: Any) -> bool:
    return _is_list(value) and len(value) == 3 and not _is_list(value[0])


def _condition(column: Any, operator: Any, value: Any) -> Condition:
    import pandas as pd

    if not isinstance(operator, str) or operator not in ("=", *OPERATORS):
        raise InputError(f"filters= has no operator {operator!r}. Choose from {', '.join(OPERATORS)}.")
    takes_several = operator.endswith("in")
    if takes_several != (isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)):
        needed = "a list of values" if takes_several else "one value ('in' takes several)"
        raise InputError(f"{operator!r} in the filter on {column!r} takes {needed}, not {value!r:.60}.")
    values = []
    for given in value if takes_several else [value]:
        if (each := _plain(given)) is None or pd.isna(each) is True:
            if operator not in ("=", *EQUALITIES):
                raise InputError(f"the filter on {column!r} compares with {given}, which has no order.")
        elif isinstance(each, str | bytes | Real | Decimal | date | time | timedelta | UUID):
            values.append(each)
        else:
            raise InputError(
                f"the filter on {column!r} compares with {given!r:.60}. Give a number, text, date or time."
            )
    return Condition(str(column), "==" if operator == "=" else operator, tuple(values))


def _plain(value: Any) -> Any:
    """Return a scalar of NumPy or Arrow as one of Python or pandas."""
    import pandas as pd

    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic):
        return value.item()
    return value.as_py() if hasattr(value, "as_py") else value
