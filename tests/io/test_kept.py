"""A kept column arrives unchanged, or is refused before any work."""

import csv
import datetime as dt
import uuid
from decimal import Decimal

import dask
import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import dkmeans
from dkmeans import InputError, open_dataset
from tests.io.writing import check

X = [0.0, 1.0, 2.0]
NOON = dt.datetime(2024, 7, 1, 12, 0, 0, 123456)
ID = uuid.UUID(int=2**100)
OSLO = pa.array([NOON, None, NOON], pa.timestamp("us", "Europe/Oslo"))
SPANS = pa.array([dt.timedelta(1, 5), None, dt.timedelta(seconds=-1)])
COLUMNS = {
    "zeros": pa.array(["007", "", None]),
    "large": pa.array([2**64 - 1, None, 1], pa.uint64()),
    "decimal": pa.array([Decimal("1.10"), None, Decimal("12345678901234567890.01")]),
    "category": pa.array(["b", None, "a"]).dictionary_encode(),
    "numbered category": pa.array([7, 8, 7]).dictionary_encode(),
    "zone": OSLO,
    "span": SPANS,
    "list": pa.array([[], None, ["a"]]),
    "struct": pa.array([{"a": 1, "b": None}, None, {"a": 2, "b": "x"}]),
    "binary": pa.array([b"\xff\0", None, b""]),
    "null": pa.nulls(3),
}
HOLDERS = {
    "arrow": lambda table: table,
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda table: dd.from_pandas(HOLDERS["pandas"](table), 3),
}


@pytest.fixture(scope="module")
def model():
    return dkmeans.KMeans(1).fit(pd.DataFrame({"x": X}))


@pytest.fixture
def keep(model, tmp_path):
    def keep(data, suffix, names=("k",)):
        model.write_labels(data, path := tmp_path / f"labels.{suffix}", keep=names, overwrite=True)
        return path

    return keep


def objects(*cells):
    return pd.Series(cells, dtype=object)


def table_of(column):
    return (
        pd.DataFrame({"x": X, "k": column})
        if isinstance(column, pd.Series)
        else pa.table({"x": X, "k": column})
    )


@pytest.mark.parametrize("hold", HOLDERS)
def test_parquet_keeps_every_value(keep, hold):
    found = pq.read_table(keep(HOLDERS[hold](pa.table({"x": X, **COLUMNS})), "parquet", list(COLUMNS)))
    assert found.drop_columns("label").to_pydict() == pa.table(COLUMNS).to_pydict()
    assert found["zone"].type == OSLO.type


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([Decimal("1.5"), None, Decimal("100.125")], None),
        ([[], None, [1]], None),
        ([b"\xff", None, b"a"], None),
        ([None, None, 2**62 + 1], None),
        ([{"a": 1}, None, {"b": "x"}], [{"a": 1, "b": None}, None, {"a": None, "b": "x"}]),
        ([1, None, 2**70], ["1", None, str(2**70)]),
        ([1, "a", 2.5], ["1", "a", "2.5"]),
        ([NOON, None, NOON.replace(tzinfo=dt.UTC)], [str(NOON), None, f"{NOON}+00:00"]),
        ([pd.Timestamp(1), None, None], ["1970-01-01 00:00:00.000000001", None, None]),
    ],
    ids=str,
)
def test_the_type_of_objects_suits_the_last_as_well_as_the_first(keep, cells, expected, lazily):
    frame = table_of(objects(*cells))
    with dask.config.set({"dataframe.convert-string": False}):
        found = pq.read_table(keep(dd.from_pandas(frame, 3) if lazily else frame, "parquet"))
    assert found["k"].to_pylist() == (expected or cells)


def test_categories_that_dask_has_not_seen_keep_their_type(keep):
    frame = dd.from_pandas(table_of(pd.Series([7, 8, 7])), 3).astype({"k": "category"})
    assert pq.read_table(keep(frame, "parquet"))["k"].to_pylist() == [7, 8, 7]


def test_bins_stay_intervals(keep):
    bins = pd.Series(pd.cut([1, 5, 9], [0, 4, 10]))
    assert pd.read_parquet(keep(table_of(bins), "parquet"))["k"].tolist() == bins.tolist()


def test_what_polars_cannot_hand_to_arrow_becomes_text(keep):
    wide, things = pl.Series([2**100, None, 1], dtype=pl.Int128), pl.Series([ID, None, ID], dtype=pl.Object)
    frame = pl.DataFrame({"x": X, "k": wide, "o": things})
    for data in frame, frame.lazy():
        found = pq.read_table(keep(data, "parquet", ["k", "o"])).to_pydict()
        assert (found["k"], found["o"]) == ([str(2**100), None, "1"], [str(ID), None, str(ID)])


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (COLUMNS["zeros"], ["007", "", ""]),
        (COLUMNS["decimal"], ["1.10", "", "12345678901234567890.01"]),
        (COLUMNS["category"], ["b", "", "a"]),
        (pa.array([NOON.time(), None, None]), ["12:00:00.123456", "", ""]),
        (pa.array([ID.bytes, None, None], pa.uuid()), [str(ID), "", ""]),
        (objects(ID, None, None), [str(ID), "", ""]),
        (pd.Series(["2024-01", None, "2024-03"], dtype="period[M]"), ["2024-01", "", "2024-03"]),
        (pd.Series(pd.interval_range(0, 3)), ["(0, 1]", "(1, 2]", "(2, 3]"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_csv_and_zarr_spell_values_as_text(keep, column, expected):
    with open(keep(table_of(column), "csv"), newline="") as file:
        assert [row["k"] for row in csv.DictReader(file)] == expected
    assert xr.open_zarr(keep(table_of(column), "zarr"), chunks=None)["k"].values.tolist() == expected


def test_times_keep_their_zone_and_spans_their_unit(keep):
    table = pa.table({"x": X, "zone": OSLO, "span": SPANS})
    expected = table.to_pandas()
    found = pd.read_csv(keep(table, "csv", ["zone", "span"]))
    assert found["zone"][0] == "2024-07-01 14:00:00.123456+0200"
    assert pd.to_timedelta(found["span"]).tolist() == expected["span"].tolist()
    stored = xr.open_zarr(keep(table, "zarr", ["zone", "span"]), chunks=None)
    zone = stored["zone"].to_series().dt.tz_localize("UTC").dt.tz_convert(stored["zone"].attrs["time_zone"])
    assert list(map(str, zone)) == list(map(str, expected["zone"]))
    assert stored["span"].to_series().tolist() == expected["span"].tolist()


@pytest.mark.parametrize(
    ("column", "suffixes"),
    [
        (COLUMNS["struct"], ["csv", "zarr"]),
        (COLUMNS["binary"], ["csv", "zarr"]),
        (COLUMNS["large"], ["zarr"]),
        (pa.array([True, False, None]), ["zarr"]),
        (pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval()), ["parquet", "csv", "zarr"]),
        (pa.array([{}] * 3, pa.struct([])), ["parquet"]),
    ],
)
def test_what_cannot_be_spelt_is_refused_before_any_work(tmp_path, column, suffixes):
    for suffix in suffixes:
        with pytest.raises(InputError, match=r"cannot keep column 'k'.*--keep"):
            check(tmp_path / f"labels.{suffix}", open_dataset(table_of(column)), keep=["k"])
    assert not list(tmp_path.iterdir())
