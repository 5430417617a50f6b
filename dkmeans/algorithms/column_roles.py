"""What `prepare="auto"` does with a column, and why. It goes by the column's name and by exact facts."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from dkmeans.algorithms import thresholds
from dkmeans.passes.prepare.levels import Levels
from dkmeans.passes.prepare.profiles import Distinct
from dkmeans.passes.prepare.quantiles import Quantile

# A column of whole numbers that is named for one thing says which one it is. A count has a plural.
_THINGS = (
    "account|agent|article|card|case|client|customer|device|employee|flight|household|invoice|item|member|"
    "order|patient|person|policy|product|record|respondent|route|row|seller|sensor|session|shop|site|station|"
    "store|student|subject|supplier|ticket|train|transaction|trip|user|vehicle|vendor"
)
_SHORT = "acct|cust|emp|inv|prod|trans|txn"  # as in custid
_CODES = "id|uid|uuid|key|idx|code|no|nr|num|number|zip|zipcode|postcode|phone|serial|sku|isbn|ssn"
_CODE_NAME = re.compile(rf"(.* )?(({_THINGS}|{_SHORT})?({_CODES}))|id .*|{_THINGS}|index|unnamed \d+")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


class Role(NamedTuple):
    """The argument of `Prepare` that is to name a column, and the reason."""

    argument: Literal["exclude", "log", "categories", "dates"]
    reason: str = ""


class Spread(NamedTuple):
    """The quantiles of a numeric column that `SPREAD` asks for."""

    p1: float
    p2: float
    p25: float
    p50: float
    p75: float
    p98: float
    p99: float
    p50_with_gaps: float  # infinite if most values are missing


SPREAD = [*(Quantile(Fraction(n, 100)) for n in (1, 2, 25, 50, 75, 98, 99)), Quantile(Fraction(1, 2), "last")]


def role_of_text(levels: Levels, are_dates: bool) -> Role:
    """Decide on a column that is not numeric. `role_of_numbers` has the last word on dates."""
    weighed = levels.heaviest_first()
    if levels.weights is not None and len(weighed) < 2:
        return Role("exclude", "constant" if levels.n_filled else "no values")
    if are_dates:
        return Role("dates")
    if levels.weights is None or 2 * len(weighed) > levels.n_filled + 2:
        return Role("exclude", "an id or free text")
    if _are_few([weight for _, weight in weighed]):
        return Role("categories")
    return Role("exclude", f"{len(weighed):,} levels")


def role_of_numbers(
    name: str, sample: Distinct, spread: Spread, *, is_date: bool, is_code: bool, is_chosen: bool
) -> Role | None:
    """Decide on a numeric column or a date. None leaves it a plain number.

    `is_code` if the format says that its numbers stand for classes, and `is_chosen` if the user named it.
    """
    if len(sample.values) < 2:
        return Role("exclude", "constant" if sample.n_rows else "no values")
    if not math.isfinite(spread.p50_with_gaps):
        return Role("exclude", "mostly missing")
    if not is_date and len(sample.values) == 2 < sample.n_rows:
        return Role("categories")  # scaled, a rare flag would make a cluster of its own
    if not is_date and not is_chosen and (sample.values == np.floor(sample.values)).all():
        is_code = is_code or bool(_CODE_NAME.fullmatch(" ".join(_WORD.findall(name)).lower()))
        repeats = sample.is_complete and 2 * len(sample.values) <= sample.n_rows
        if is_code and repeats and _are_few(sample.counts.tolist()):
            return Role("categories")
        if is_code or _numbers_the_rows(sample, spread) or _are_drawn(sample, spread):
            return Role("exclude", "an id")
    if spread.p2 == spread.p98:
        return Role("exclude", "nearly constant")
    if is_date:
        return Role("dates")
    return Role("log") if _has_long_tail(spread) else None


def _are_few(weights: Sequence[int]) -> bool:
    """Tell whether a few levels hold nine tenths of the weight."""
    return 10 * sum(sorted(weights)[-thresholds.FEW_LEVELS :]) >= 9 * sum(weights)


def _numbers_the_rows(sample: Distinct, spread: Spread) -> bool:
    """Tell whether whole numbers all but never repeat, though they lie so close that chance would."""
    span, n_sampled = spread.p99 - spread.p1, len(sample.values)
    expected = n_sampled * sample.n_rows / (2 * span) if span else 0
    n_repeated = int((sample.counts > 1).sum())  # as when a few rows were exported twice
    return 50 * n_repeated < n_sampled and expected >= thresholds.EXPECTED_REPEATS * (1 + n_repeated)


def _are_drawn(sample: Distinct, spread: Spread) -> bool:
    """Tell whether whole numbers are spread evenly, and are huge or fill all those of five or six digits."""
    quarters = np.diff([spread.p1, spread.p25, spread.p50, spread.p75, spread.p99])
    if len(sample.values) < 100 or quarters.min() < quarters.sum() / 6:
        return False
    if any(least <= spread.p1 < 2 * least and 9 * least < spread.p99 < 10 * least for least in (1e4, 1e5)):
        return True
    # Huge numbers that repeat and lie close together may be dates, such as 20241231.
    is_huge = spread.p50 >= thresholds.HUGE_ID and (sample.counts == 1).all()
    return bool(is_huge or quarters.sum() >= thresholds.HUGE_ID)


def _has_long_tail(spread: Spread) -> bool:
    """Tell whether the tail that leads away from 0 is far longer than the other, and a log would bend it."""
    near, median, far = spread.p1, spread.p50, spread.p99
    if abs(near) > abs(far):
        near, median, far = -far, -median, -near
    factor = thresholds.LONG_TAIL
    return far - median >= factor * (median - near) and 1 + far >= factor * (1 + abs(median))
