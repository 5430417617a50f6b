"""Conditions compare as Python does, and Parquet's statistics never rule out a row that passes."""

import operator
import struct
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans import InputError, open_dataset
from dkmeans.io.filters.conditions import parse_flag
from tests.io.reading import read

OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
OPERATORS |= {"==": operator.eq, "!=": operator.ne}
NOON, NAN = datetime(2024, 3, 1, 12), float("nan")
ZONED, TICK = NOON.replace(tzinfo=UTC), timedelta(microseconds=1)
COLUMNS = [  # a type, its cells, and other values to compare them with
    (pa.int8(), [-128, 0, 3, 127], [2.5, 128, -129, np.inf]),
    (pa.int64(), [-(2**63), 2**53, 2**53 + 1, 2**63 - 1], [2.0**53, 2.0**63, 10**400]),
    (pa.uint32(), [0, 5, 2**31, 2**32 - 1], [-1]),
    (pa.uint64(), [0, 2**63 - 1, 2**63, 2**64 - 1], [-1, 2.0**64]),
    (pa.float16(), [-1.0, 0.0, 0.5, NAN], [0.1]),
    (pa.float32(), [-0.0, float(np.float32(0.1)), NAN, 2.0**24], [0, 0.1, 2**24 + 1]),
    (pa.float64(), [-np.inf, NAN, 2.0**53, np.inf], [2**53 + 1, -(10**400), Decimal("0.1")]),
    (pa.bool_(), [False, False, False, True], []),
    (pa.decimal128(5, 2), [Decimal(x) for x in ("-9.99", "0.1", "1", "999.99")], [Decimal("0.105"), 10**80]),
    (pa.decimal128(30, 0), [Decimal(10**29 + at) for at in range(4)], [10**29 + 1]),
    (pa.string(), ["", "z" * 70, "z" * 71, "é"], ["a", "zz"]),
    (pa.dictionary(pa.int8(), pa.string()), ["c", "b", "a", "a"], ["bb"]),
    (pa.binary(), [b"\0", b"a", b"\x80", b"\xff"], []),
    (pa.date32(), [date(1, 1, 1), date(1969, 12, 31), date(2024, 3, 1), date(9999, 1, 1)], []),
    (pa.date64(), [date(1969, 12, 31), date(2024, 3, 1)], []),
    (pa.timestamp("s"), [NOON, NOON + timedelta(1)], [NOON + TICK, NOON - TICK]),
    (pa.timestamp("ns"), [pd.Timestamp(NOON) + pd.Timedelta(at) for at in range(4)], [datetime.max]),
    (pa.timestamp("us", "Asia/Tokyo"), [ZONED, ZONED + TICK], [ZONED - timedelta(hours=9)]),
    (pa.time32("ms"), [time(1), time(23)], [time(1, 0, 0, 1)]),
    (pa.duration("s"), [timedelta(-1), timedelta(1)], [TICK]),
]


def numbered(cells):
    return pa.table({"row": np.arange(len(cells)), "c": cells})


def passing(data, *condition):
    try:
        return read(data, columns="row", filters=[("c", *condition)])[:, 0].tolist()
    except InputError as error:
        if "no row of" not in str(error):
            raise
        return []


@pytest.mark.parametrize(("kind", "cells", "others"), COLUMNS, ids=[str(each[0]) for each in COLUMNS])
def test_conditions_hold_as_in_python(kind, cells, others, tmp_path):
    values, cells = [each for each in cells if each == each] + others, [*cells, None, cells[0], None, None]
    rows = numbered(pa.array(cells, kind))
    pq.write_table(rows, path := tmp_path / "rows.parquet", row_group_size=2, store_decimal_as_integer=True)
    present = [(row, cell) for row, cell in enumerate(cells) if cell is not None and cell == cell]
    for value in values:
        for sign, holds in OPERATORS.items():
            assert passing(path, sign, value) == [row for row, cell in present if holds(cell, value)]
    for data in (rows, path):
        assert passing(data, "in", values[1::2]) == [row for row, cell in present if cell in values[1::2]]
        assert passing(data, "not in", values[::2]) == [
            row for row, cell in present if cell not in values[::2]
        ]


@pytest.mark.parametrize(
    ("cells", "value"),
    [
        (pa.array([0.2, 0.1], pa.float32()), "0.1"),
        (pa.array([2**53, 2**53 + 1]), "9007199254740993"),
        (pa.array([False, True]), "True"),
        (pa.array([UUID(int=at).bytes for at in (1, 2)], pa.uuid()), UUID(int=2)),
        (pa.array(["7", "007"]), "007"),
        (pa.array([Decimal("19.98"), Decimal("19.99")]), 19.99),
        (pa.array([date(2024, 2, 29), date(2024, 3, 1)]), "2024-03-01"),
        (pa.array([date(2024, 2, 29), date(2024, 3, 1)]), np.datetime64("2024-03-01")),
        (pa.array([ZONED - TICK, ZONED], pa.timestamp("us", "Asia/Tokyo")), "2024-03-01 21:00"),
        (pa.array([ZONED - TICK, ZONED], pa.timestamp("us", "Asia/Tokyo")), "2024-03-01T12:00Z"),
        (pa.array([NOON, datetime(2024, 3, 1)]), date(2024, 3, 1)),
        (pa.array(["2024-03-01 12:00", "2024-03-01"]), date(2024, 3, 1)),
        (pa.array([timedelta(1), timedelta(minutes=90)]), "90min"),
    ],
    ids=lambda each: str(getattr(each, "type", each)),
)
def test_a_value_takes_the_type_of_its_column(cells, value, tmp_path):
    pq.write_table(numbered(cells), tmp_path / "rows.parquet", row_group_size=1)
    assert passing(tmp_path / "rows.parquet", "==", value) == [1]


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        (ZONED, NOON, "holds times in the zone UTC"),
        (NOON, ZONED, "holds dates or times without a zone"),
        (NOON, "1/3/24", "Give a value such as '2024-01-31'"),
        (NOON, 2024, "cannot be compared with 2024"),
        (timedelta(1), "5", "holds durations"),
        ({"a": 1}, 1, "which holds struct"),
    ],
)
def test_a_value_that_could_mean_several_things_is_refused(cell, value, message):
    with pytest.raises(InputError, match=message):
        passing(numbered([cell]), ">", value)


def test_a_column_that_is_text_in_only_some_files_is_refused(tmp_path):
    pq.write_table(numbered([5]), tmp_path / "0.parquet")
    pq.write_table(numbered(["10"]), tmp_path / "1.parquet")
    with pytest.raises(InputError, match=r"is text in .*1\.parquet but not in .*0\.parquet"):
        passing(tmp_path, ">", "3")


def damage(path, groups):
    data, metadata = bytearray(path.read_bytes()), pq.read_metadata(path)
    for group in groups:
        at = metadata.row_group(group).column(0).data_page_offset
        data[at : at + 16] = b"\xff" * 16
    path.write_bytes(data)


@pytest.mark.parametrize(
    "cells",
    [
        [0, 0, 1, 2, 3, 3, 1, 1, None, None],
        [0.0, NAN, 1.0, 2.0, 3.0, 3.5, 1.0, 1.0, None, None],
        [*"aabcddbb", None, None],
        [*(Decimal(at) / 4 for at in (0, 0, 1, 2, 3, 3, 1, 1)), None, None],
        [*(ZONED + at * TICK for at in (0, 0, 1, 2, 3, 3, 1, 1)), None, None],
    ],
    ids=lambda cells: type(cells[0]).__name__,
)
def test_row_groups_that_cannot_pass_are_not_read(cells, tmp_path):
    pq.write_table(numbered(cells), path := tmp_path / "rows.parquet", row_group_size=2)
    damage(path, [0, 2, 4])
    assert passing(path, "in", cells[2:4]) == [2, 3, 6, 7]
    between = [("c", "!=", cells[0]), ("c", "<", cells[4])]
    assert read(path, columns="row", filters=between)[:, 0].tolist() == [2, 3, 6, 7]
    with pytest.raises(InputError, match="no row of"):
        open_dataset(path, filters=[("c", "<", cells[0])])


def with_footer_changed(path, old, new):
    data = path.read_bytes()
    start = len(data) - 8 - pq.read_metadata(path).serialized_size
    assert old in data[start:]
    footer = data[start:-8].replace(old, new)
    path.write_bytes(data[:start] + footer + struct.pack("<i", len(footer)) + b"PAR1")


def test_statistics_that_are_missing_cut_short_or_nan_rule_out_nothing(tmp_path):
    path, long = tmp_path / "rows.parquet", "m" * 20
    pq.write_table(numbered([1, 2]), path, write_statistics=False)
    assert passing(path, ">", 1) == [1]
    pq.write_table(numbered(["a", long]), path)
    with_footer_changed(path, b"\x14" + long.encode(), b"\x10" + long[:16].encode())
    assert pq.read_metadata(path).row_group(0).column(1).statistics.max == long[:16]
    assert passing(path, "==", long) == [1]
    pq.write_table(numbered([1.5, 2.5]), path)
    with_footer_changed(path, struct.pack("<d", 2.5), struct.pack("<d", NAN))
    assert passing(path, ">", 2) == [1]


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("day>=3", ("day", ">=", "3")),
        (" time in air != -1.5 ", ("time in air", "!=", "-1.5")),
        ("day!=3", ("day", "!=", "3")),
        ("city=St. John's, NL", ("city", "=", "St. John's, NL")),
        ("'a<b' == \"x=y\"", ("a<b", "==", "x=y")),
        ("note==''", ("note", "==", "")),
        ("origin in EWR, New York", ("origin", "in", ["EWR", "New York"])),
        ("origin NOT IN ['a,b', 'c=d']", ("origin", "not in", ["a,b", "c=d"])),
        ("day in (1,2)", ("day", "in", ["1", "2"])),
    ],
)
def test_a_flag_is_split(text, parsed):
    assert parse_flag(text) == parsed


@pytest.mark.parametrize("text", ["day", "day>=", ">3", "day=>3", "1<day<3", "a!=b or a!=c", "day in ()"])
def test_a_flag_is_one_condition(text):
    with pytest.raises(InputError, match="must be one condition"):
        parse_flag(text)
