"""What each column of a prepared row stands for in the data, and how its values are spelt."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from dkmeans.prepare.preparation import Preparation

_MOST_DAYS = 2_900_000  # from 1970, which keeps a year to four digits
_MINUTES = 1440


class Columns:
    """A model's prepared columns: first its amounts, which are numbers or dates, and then any levels."""

    def __init__(self, preparation: Preparation, n_columns: int) -> None:
        steps, conversion = preparation.steps, preparation.conversion
        self.names = preparation.shown_names(n_columns)
        grid = preparation.feature_grid
        self._places = tuple(f"{dim}=" for dim in grid.axes.sizes) if grid else ()
        self.n_amounts = n_columns if steps is None else len(steps.logged)
        self.dates = range(self.n_amounts - len(conversion.dates), self.n_amounts)
        self.logged = set(() if steps is None else np.flatnonzero(steps.logged).tolist())
        starts = [] if steps is None else steps.starts.tolist()
        # The last of a category's columns is that of all its rare levels.
        self.categories = dict(zip(conversion.levels, map(range, starts, starts[1:]), strict=False))

    def is_place(self, column: int) -> bool:
        """Tell whether an amount is named by its coordinate, as "month=7" is."""
        return column < self.n_amounts and self.names[column].startswith(self._places)

    def level(self, column: int) -> tuple[str, str] | None:
        """Return the category and the level that a column stands for, or None if it is an amount."""
        for category, own in self.categories.items():
            if column in own:
                return category, self.names[column][len(category) + 1 :]
        return None

    def texts(self, column: int, values: Iterable[float], digits: int = 4) -> list[str]:
        """Spell values of a column, in the data's own units, with digits enough for how far they spread."""
        values = [float(value) for value in values]
        known = [value for value in values if math.isfinite(value)] or [0.0]
        size, width = max(map(abs, known)), max(known) - min(known)
        if column >= self.n_amounts:
            return [f"{value:.0%}" for value in values]
        if column in self.dates:
            return [date_text(value, with_time=0 < width < 10) for value in values]
        digits += int(math.log10(size / width)) if 0 < width < size else 0
        digits = min(17, max(digits, len(f"{size:.0f}") if size < 1e9 else 0))  # no everyday exponents
        return [f"{value:.{digits}g}" if value == value else "" for value in values]


def date_text(days: float, with_time: bool) -> str:
    """Spell days since 1970 as a date, or as a date and a time to the minute."""
    if not abs(days) < _MOST_DAYS:
        return f"day {days:.6g}" if days == days else ""
    text = str(np.datetime64(math.floor(days * _MINUTES + 1e-4), "m"))
    return text.replace("T", " ") if with_time else text.partition("T")[0]
