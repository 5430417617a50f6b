"""Quantiles and the weights of levels are exact, for each group and at any memory limit."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from dkmeans import open_dataset
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.passes.prepare.levels import WeighLevels
from dkmeans.passes.prepare.quantiles import Quantile, quantiles

SHARES = [Fraction(1, 100), Fraction(1, 2), Fraction(3, 4)]


def by_first_column(raw, first_row):
    return raw.values[:, 0].astype(int)


def around(values, weights, share):
    """The least values with at least, and with more than, this share of the weight up to them."""
    order = np.argsort(values)
    below = np.cumsum([Fraction(w) for w in weights[order].tolist()])
    return [
        values[order][np.argmax(test(below, share * below[-1]))] for test in (np.greater_equal, np.greater)
    ]


@pytest.mark.parametrize("summary_bytes", [100, 1 << 17], ids=["few bins", "many bins"])
@pytest.mark.parametrize("weighing", ["none", "whole", "fractions", "extreme"])
def test_quantiles_are_those_of_exact_fractions(weighing, summary_bytes):
    rng, n = np.random.default_rng(1), 600
    columns = [rng.normal(size=n), rng.integers(-2, 3, n), 1 + rng.integers(0, 99, n) * 2.0**-52]
    x = np.column_stack(
        [np.arange(n) % 3 - 1, *columns, rng.normal(size=n) * 10.0 ** rng.integers(-320, 99, n)]
    )
    x[rng.random(n) < 0.2, 1] = np.nan
    w = {
        "whole": rng.integers(0, 4, n),
        "fractions": rng.random(n),
        "extreme": 2.0 ** rng.integers(-99, 99, n),
    }
    setup = ScanSetup.of(open_dataset(x), 1, weights=w.get(weighing))
    with Rows(setup, Needs(summary_bytes=summary_bytes), Resources(200_000 + 99 * summary_bytes)) as rows:
        found = quantiles(rows, [*map(Quantile, SHARES)], [1, 2, 3, 4], by_first_column, 3)
    assert np.isnan(found[2]).all()  # a group without rows
    for group, column in np.ndindex(2, 4):
        own = (x[:, 0] == group) & ~np.isnan(values := x[:, column + 1])
        expected = [around(values[own], w.get(weighing, np.ones(n))[own], share) for share in SHARES]
        np.testing.assert_array_equal(found[group, column], expected)


def test_levels_are_weighed_exactly_for_each_group():
    frame = pd.DataFrame({"g": [0, 0, 0, 1, 1, -1], "c": ["b", "a", "b", None, "a", "z"]})
    setup = ScanSetup.of(open_dataset(frame), 1, weights=np.array([1, 1, 2.0**-80, 3, 0, 1]), keep=["c"])
    with Rows(setup, Needs(reread=False), Resources()) as rows:
        (levels,), (too_many,) = (rows.reduce(WeighLevels(("c",), most, by_first_column)) for most in (3, 2))
    one = 1 << 1074
    assert levels.heaviest_first(0) == [("b", one + (one >> 80)), ("a", one)]
    assert levels.heaviest_first(1) == [(None, 3 * one)]
    assert too_many.weights is None
