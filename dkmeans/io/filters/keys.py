"""Decides from their partition keys alone which files may hold a row that passes a filter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkmeans.io.filters.cells import NUMERAL, Mask, outcome
from dkmeans.io.filters.conditions import EQUALITIES, Condition, Filter


def by_keys(
    conditions: Filter, keys: Mapping[str, pa.Array], given: Sequence[Mapping[str, Any]]
) -> tuple[Filter, Mask, Mask]:
    """Return the filter with the keys' types, which files may hold a passing row, and which hold no other.

    `keys` has each key's value for every file, and `given` the keys that each file itself has.
    """
    conditions = conditions.map(lambda each: _typed(each, keys[each.column]) if each.column in keys else each)
    passes, is_open = {}, {}
    for each in conditions:
        passes[each], is_open[each] = np.zeros(len(given), bool), np.ones(len(given), bool)
        if each.column in keys:
            passes[each], unreadable = outcome(each, keys[each.column])
            is_open[each] = unreadable | [each.column not in own for own in given]
    may_pass = conditions.holds(lambda each: passes[each] | is_open[each])
    return conditions, may_pass, conditions.holds(passes.__getitem__)


def _typed(condition: Condition, key: pa.Array) -> Condition:
    """Say whether a key of text, such as month=01, is tested as numbers.

    It is, unless the condition asks for some of the keys as they are spelt.
    """
    if key.type != pa.string():
        return replace(condition, is_numeric=False)
    spelt = pc.unique(key.drop_null())
    names_keys = condition.operator in EQUALITIES and set(condition.values) <= set(spelt.to_pylist())
    is_numeric = pc.all(pc.match_substring_regex(spelt, NUMERAL)).as_py() and not names_keys
    return replace(condition, is_numeric=bool(is_numeric))
