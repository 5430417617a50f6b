"""Parses a cell as a number, with a decimal point or comma, separators of thousands and perhaps a unit."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache
from typing import Literal

MISSING = frozenset(
    {"", "?", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"}
)

CellKind = Literal["missing", "number", "word"]

_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"-?[0-9]+([.,][0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.I | re.A)
_DIGIT_SEPARATORS = " '\u00a0\u2009\u202f\u2019"  # between thousands, whatever the decimal mark
_SIGNS = r"[$%\u00a3\u00a5\u20ac\u20b9]"
# Amounts, shares, an accountant's negatives and a spreadsheet's forced text: meant as numbers, but which?
_FORMATTED = re.compile(
    rf"[-+(]?(?:{_SIGNS}\s?|'|=\")?[-+(]?([\d.,{_DIGIT_SEPARATORS}]*\d)(?:\s?{_SIGNS})?[-)\"]?"
)
_UNIT = re.compile(
    r"\s*([A-Z]{0,2}\$|[%\u00a2-\u00a5\u20a0-\u20bf]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|BRL|SEK|NOK|DKK|PLN"
    r"|kr\.?|z\u0142|K\u010d)\s*"
)
_NEGATIVE = re.compile(r"\(([\d.,].*)\)|([\d.,].*)-")  # as accountants write it


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers: the decimal mark, and whether the other mark groups thousands."""

    decimal: str
    grouped: bool  # the other mark may stand between thousands, which is safe only if `decimal` is certain
    unit: str = ""  # the currency or percent sign of a column of amounts

    def parse(self, cell: str) -> float | None:
        """Return the nearest float64, or None if the cell is no number."""
        cell = cell.replace("\u2212", "-")
        if match := _number(self.decimal, self.grouped).fullmatch(cell):
            return float((cell.replace(match[1], "") if match[1] else cell).replace(",", "."))
        return float(cell) if _NOT_FINITE.fullmatch(cell) else _TRUTH.get(cell.lower())

    def parse_amount(self, cell: str) -> float | None:
        """Return the number in a cell that may have this unit, or None if it has another or no number."""
        bare, unit = split_unit(cell)
        if unit not in ("", self.unit):
            return None
        if unit and bare == "-":  # a spreadsheet's zero
            return 0.0
        value = self.parse(f"-{match[1] or match[2]}" if (match := _NEGATIVE.fullmatch(bare)) else bare)
        return None if value and self.unit == "%" != unit else value  # 0.5 among percentages may be 50%


POINT, COMMA = Notation(".", True), Notation(",", True)


@cache
def _number(decimal: str, grouped: bool) -> re.Pattern[str]:
    separators = _DIGIT_SEPARATORS + (".,".replace(decimal, "") if grouped else "")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{separators}])(?:\d{{2,3}}\1)*\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.A)


def split_unit(cell: str) -> tuple[str, str]:
    """Return a cell without the currency or percent sign before or after its digits, and that sign."""
    cell = cell.removeprefix("'")  # which keeps a spreadsheet from taking -5% for a formula
    if not (match := _UNIT.search(cell)):
        return cell, ""
    before, after = cell[: match.start()], cell[match.end() :]
    is_amid_digits = re.search(r"\d", before) and re.search(r"\d", after)
    return (cell, "") if is_amid_digits else (before + after, match[1])


def kind_of(cell: str) -> CellKind:
    """Classify a cell as missing, a number or a word.

    A cell that is meant as a number counts as one, so that reading it fails instead of dropping it.
    """
    if cell in MISSING:
        return "missing"
    if _PLAIN.fullmatch(cell):  # most cells, and much cheaper than parsing
        return "number"
    bare = match[1] if (match := _FORMATTED.fullmatch(cell)) else cell
    return "word" if POINT.parse(bare) is None and COMMA.parse(bare) is None else "number"
