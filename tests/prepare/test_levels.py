"""Which cells are one level, and the memory in which levels are counted."""

import tracemalloc
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dkmeans import InputError, KMeans, Prepare, open_dataset
from dkmeans.io.conversion.levels import levels_in
from dkmeans.io.conversion.parts import Conversion


@pytest.mark.parametrize(
    ("level", "cells"),
    [
        ("1.5", [1.5, Decimal("1.50"), "1.50", " 1.5"]),
        ("0.1", [0.1, np.float32(0.1), float(np.float32(0.1)), "0.10"]),
        ("1e-07", [1e-7, Decimal("1E-7"), "0.0000001", "1e-07"]),
        ("0", [0, -0.0, Decimal("0E-8"), "0.00"]),
        ("0.30000000000000004", [0.1 + 0.2]),
        ("01.50", ["01.50"]),
        ("2024-03-01", [date(2024, 3, 1), datetime(2024, 3, 1), "2024-03-01", "2024-03-01T00:00:00Z"]),
        ("2024-03-01 09:30:00", [datetime(2024, 3, 1, 9, 30, tzinfo=UTC), "2024-03-01 10:30+01:00"]),
        ("2024-13-01 09:30", ["2024-13-01 09:30"]),
        (None, [np.inf, " ", "(missing)", -99, -99.0, "-99"]),
    ],
)
def test_a_value_is_one_level_in_any_type(level, cells):
    for cell in cells:
        assert levels_in(pa.chunked_array([pa.array([cell])]), "c", [-99])[0] == [level]


def test_nodata_and_the_words_for_missing_and_other_get_no_second_column():
    frame = pd.DataFrame({"flag": [0, 1, -99] * 4, "site": ["a", "(other)", "(missing)", None] * 3})
    model = KMeans(1, prepare=Prepare(categories=["flag", "site"])).fit(open_dataset(frame, nodata=-99))
    shares = model.to_frame().iloc[0]
    assert list(shares.index[2:]) == [
        *("flag=(missing)", "flag=(other)", "site=a", "site=(missing)", "site=(other)")
    ]
    np.testing.assert_allclose(shares, [1 / 3, 1 / 3, 1 / 3, 0, 1 / 4, 1 / 2, 1 / 4])


def table(n_levels, n_columns=1):
    """Return columns in which half the rows have one level, and the others so many rare ones."""
    cells = pa.array([*(f"rare {n}" for n in range(n_levels)), *["usual"] * n_levels])
    return pa.table({f"c{at}": cells for at in range(n_columns)})


@pytest.mark.parametrize(
    ("prepare", "n_levels"), [(Prepare(categories=["c0", "c1", "c2"]), 900), ("auto", 700)]
)
def test_levels_that_do_not_fit_together_are_counted_in_turn(prepare, n_levels):
    data = table(n_levels, 3)
    data = pa.concat_tables([data, *[data[n_levels:]] * 9]) if prepare == "auto" else data
    free, tight = (KMeans(2, prepare=prepare, memory_limit=limit).fit(data) for limit in ("1GB", "4MB"))
    assert tight.fingerprint_ == free.fingerprint_
    assert tight.n_passes_ > free.n_passes_


def test_long_levels_make_blocks_shorter():
    data = open_dataset(pa.table({"c": ["x" * 1000] * 3}))
    assert Conversion(levels={"c": ("x" * 1000,)}).source(data).kept_bytes > 1000


def test_levels_that_do_not_fit_are_refused_within_the_limit():
    data, model = table(40_000), KMeans(2, prepare=Prepare(categories=["c0"]), memory_limit=4 << 20)
    model.fit(table(3)).describe(table(3))  # which also loads the kernels
    tracemalloc.start()
    try:
        for method in model.describe, model.fit:
            with pytest.raises(InputError, match=r"'c0' .* more levels.* memory_limit= .* exclude="):
                method(data)
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()
