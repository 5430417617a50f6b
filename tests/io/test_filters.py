"""A filtered table of any format behaves as one that holds only the rows that pass."""

import json
import pickle
from datetime import UTC, date, datetime

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dkmeans
from dkmeans import InputError, open_dataset
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, blocks_of, kept_of, read, values_of
from tests.s3 import bucket  # noqa: F401
from tests.samples import mixture

N = 600
ROWS = pd.DataFrame(mixture(N, 2, 3), columns=["x", "y"]).assign(
    day=np.arange(N) // 100,
    site=np.array(["a", "b", "c"])[np.arange(N) % 3],
    depth=np.where(np.arange(N) % 7, np.arange(N) % 11 / 4, np.nan),
    big=2**56 + np.arange(N),
    wet=np.arange(N) % 2 == 0,
)
XY = ["x", "y"]
FILTERS = [
    ([("day", ">=", 3)], ROWS.day >= 3),
    ([("site", "in", ["a", "c"]), ("day", "!=", "2")], (ROWS.site != "b") & (ROWS.day != 2)),
    ([[("day", "=", 0)], [("x", "<", 0), ("wet", "==", True)]], (ROWS.day == 0) | (ROWS.x < 0) & ROWS.wet),
    ([("depth", "not in", [0.25, None])], ROWS.depth.notna() & (ROWS.depth != 0.25)),
    ([("big", ">", 2**56 + 590)], ROWS.big > 2**56 + 590),
]


def by_day(path, write):
    for day, rows in ROWS.groupby("day"):
        (path / f"day={day}").mkdir(parents=True)
        write(rows.drop(columns="day"), path / f"day={day}")


def json_lines(rows, path):
    records = rows.astype(object).where(rows.notna(), None).to_dict("records")
    path.write_text("".join(json.dumps(row) + "\n" for row in records))


def delta(path):
    from deltalake import write_deltalake

    write_deltalake(path, ROWS, partition_by=["day"])


def lance(path):
    from lance import write_dataset

    write_dataset(pa.table(ROWS), path, max_rows_per_file=250)


def hugging_face(path):
    import datasets

    datasets.Dataset(pa.table(ROWS)).save_to_disk(path, num_shards=2)


def records(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("rows", data=ROWS.to_records(index=False, column_dtypes={"site": "S1"}))


FILES = {
    "rows.parquet": lambda path: ROWS.to_parquet(path, row_group_size=70),
    "rows.csv": lambda path: ROWS.to_csv(path, index=False),
    "commas.csv": lambda path: ROWS.to_csv(path, index=False, sep=";", decimal=","),
    "rows.jsonl": lambda path: json_lines(ROWS, path),
    "rows.feather": ROWS.to_feather,
    "parquet folders": lambda path: by_day(path, lambda rows, at: rows.to_parquet(at / "0.parquet")),
    "csv folders": lambda path: by_day(path, lambda rows, at: rows.to_csv(at / "0.csv", index=False)),
    "json folders": lambda path: by_day(path, lambda rows, at: json_lines(rows, at / "0.jsonl")),
    "delta": delta,
    "rows.lance": lance,
    "hugging face": hugging_face,
    "records.h5": records,
}
OBJECTS = {
    "pandas": lambda: ROWS,
    "objects": lambda: ROWS.astype({"site": object, "big": object, "depth": object}),
    "categories": lambda: ROWS.astype({"site": "category", "day": "category", "big": "Int64"}),
    "arrow": lambda: pa.Table.from_batches(pa.table(ROWS).to_batches(70)),
    "polars": lambda: pl.from_pandas(ROWS).with_columns(pl.col("site").cast(pl.Categorical)),
    "lazy polars": lambda: pl.from_pandas(ROWS).lazy(),
    "dask": lambda: dd.from_pandas(ROWS, npartitions=4),
}


def table(name, folder):
    if name in OBJECTS:
        return OBJECTS[name]()
    FILES[name](folder / name)
    return folder / name


@pytest.mark.parametrize("name", [*FILES, *OBJECTS])
def test_every_table_gives_the_rows_that_pass(name, tmp_path):
    whole = open_dataset(table(name, tmp_path), columns=XY)
    for filters, mask in FILTERS:
        dataset = open_dataset(whole, filters=filters)
        source = dataset._source(n_parts=3, keep=["site", "big"], quiet=True)
        assert dataset.n_rows in (None, mask.sum())
        assert_same(values_of(source, ReadPlan(64, 1 << 20)), ROWS[mask][XY])
        assert kept_of(source).to_pydict() == ROWS[mask][["site", "big"]].to_dict("list")
        assert all(len(block.values) for block in blocks_of(source))
    with pytest.raises(InputError, match=r"no column 'dya' to filter by\. Did you mean 'day'"):
        open_dataset(whole, filters=[[("day", ">=", 0)], [("dya", "==", 1)]])
    with pytest.raises(InputError, match=r"no row of .* passes the filter site == 'aa'"):
        open_dataset(whole, filters=[("site", "==", "aa")]).to_dask()


@pytest.mark.parametrize("name", ["rows.parquet", "parquet folders", "rows.csv", "pandas", "dask"])
def test_a_fit_and_its_outputs_are_those_of_the_passing_rows(name, tmp_path):
    filters, mask = FILTERS[1]
    dataset, rows = open_dataset(table(name, tmp_path), columns=XY, filters=filters), ROWS[mask]
    plain, weights = open_dataset(rows.reset_index(drop=True), columns=XY), np.arange(len(rows)) % 3 + 1
    found, expected = (dkmeans.KMeans(3).fit(each, sample_weight=weights) for each in (dataset, plain))
    assert (found.fingerprint_, found.inertia_) == (expected.fingerprint_, expected.inertia_)
    np.testing.assert_array_equal(found.labels_, expected.labels_)
    assert_same(dataset.to_dask().compute(), rows[XY])
    pd.testing.assert_frame_equal(*(found.nearest_rows(each, 2, keep=["big"]) for each in (dataset, plain)))
    for write in (found.write_labels, found.write_clusters):
        paths = [tmp_path / f"{write.__name__}{at}.parquet" for at in range(2)]
        for each, path in zip((dataset, plain), paths, strict=True):
            write(each, path, keep=["big"])
        pd.testing.assert_frame_equal(*map(pd.read_parquet, paths))
    with pytest.raises(InputError, match=rf"has {len(rows)} rows\. Give one weight for each row that passes"):
        found.fit(dataset, sample_weight=np.ones(N))


def test_a_dask_series_weighs_the_passing_rows():
    frame = dd.from_pandas(ROWS, npartitions=4)
    dataset = open_dataset(frame, columns=XY, filters=[("site", "==", "a")])
    weights = [block.weights for block in blocks_of(dataset._source(weights=frame[frame.site == "a"].day))]
    assert_same(np.concatenate(weights), ROWS.day[::3])
    with pytest.raises(InputError, match="each row that passes the filter"):
        blocks_of(dataset._source(weights=frame.day))


def test_nothing_is_written_when_reading_shows_that_no_row_passes(tmp_path):
    dataset = open_dataset(table("rows.parquet", tmp_path), columns=XY, filters=[("depth", "==", 0.3)])
    model = dkmeans.KMeans(2).fit(ROWS[XY])
    writes = [lambda data, to=to: model.write_labels(data, tmp_path / to) for to in ("a.parquet", "a.csv")]
    writes += [
        lambda data: model.write_clusters(data, tmp_path / "a"),
        lambda data: model.nearest_rows(data, 1),
    ]
    for use in (dkmeans.KMeans(2).fit, model.predict, model.score, *writes):
        with pytest.raises(InputError, match=r"no row of .*rows.parquet passes the filter depth == 0\.3"):
            use(dataset)
    with pytest.raises(InputError, match="no row of"):
        dkmeans.compare(dataset, class_column="site")
    assert [path.name for path in tmp_path.iterdir()] == ["rows.parquet"]


def test_a_checkpoint_belongs_to_the_passing_rows(tmp_path):
    path, model = table("rows.parquet", tmp_path), dkmeans.KMeans(3, checkpoint=tmp_path / "checkpoint")
    first = model.fit(open_dataset(path, columns=XY, filters=[("day", ">=", 3)])).fingerprint_
    assert model.fit(open_dataset(path, columns=XY, filters=[("day", "in", [3, 4, 5])])).fingerprint_ == first
    with pytest.raises(InputError, match="belongs to a fit with other data"):
        model.fit(open_dataset(path, columns=XY, filters=[("day", ">=", 2)]))


def test_filters_add_up_and_leave_the_features_alone(tmp_path):
    whole = open_dataset(table("parquet folders", tmp_path), exclude=["big", "wet", "depth"])
    late = open_dataset(whole, filters=[("day", ">=", 3)])
    some = open_dataset(open_dataset(late, exclude="y"), filters=[[("site", "==", "a")], [("day", "<", 4)]])
    assert (whole.n_rows, late.n_rows, some.n_rows) == (600, 300, None)
    assert (late.columns, late.left_out) == (whole.columns, whole.left_out)
    assert "\nfilter:   (day >= 3 and site == 'a') or (day >= 3 and day < 4)\n" in repr(some)
    expected = ROWS.query("day == 3 or day > 3 and site == 'a'")[["x"]]
    assert_same(read(pickle.loads(pickle.dumps(some))), expected)
    assert_same(read(whole), ROWS[XY])
    assert open_dataset(whole, filters=[]) is whole


def test_errors_count_only_the_passing_rows(tmp_path):
    ROWS.to_parquet(path := tmp_path / "rows.parquet")
    for data in (ROWS, path):
        with pytest.raises(InputError, match=r"'depth' has 43 missing values .* first in row 1\b"):
            dkmeans.KMeans(2).fit(open_dataset(data, columns="depth", filters=[("day", ">=", 3)]))


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl", "frame"])
def test_a_word_among_numbers_matters_only_in_a_passing_row(name, tmp_path):
    data = rows = pd.DataFrame({"x": [*range(99), "broken"], "day": np.arange(100) // 50})
    if name != "frame":
        data = tmp_path / name
        rows.to_csv(data, index=False) if name == "rows.csv" else json_lines(rows, data)
    assert_same(read(data, columns="x", filters=[("day", "==", 0)]), rows[:50][["x"]])
    with pytest.raises(InputError, match=r"'broken' in (line 10[01]|row 49) of"):
        read(data, columns="x", filters=[("day", "==", 1)])
    with pytest.raises(InputError, match=r"'broken' in (line 10[01]|row 99) of"):
        read(data, columns="day", filters=[("x", "<", 3)])
    if name != "rows.jsonl":
        assert_same(read(data, columns="x", filters=[("x", "<", 2), ("day", "==", 0)]), [[0], [1]])


def test_a_ragged_row_matters_only_if_it_passes(tmp_path):
    notes = pa.array(list("abcd"), pa.string_view())
    rows = pa.table({"v": [[1.0, 2.0], [3.0], [4.0, 5.0], [6.0, 7.0]], "note": notes})
    with pa.ipc.new_file(path := tmp_path / "rows.arrow", rows.schema) as file:
        file.write(rows)
    for data in (rows, path):
        source = open_dataset(data, filters=[("note", "!=", "b")])._source(keep=["note"])
        assert_same(values_of(source), [[1, 2], [4, 5], [6, 7]])
        assert kept_of(source)["note"].to_pylist() == ["a", "c", "d"]
        with pytest.raises(
            InputError, match=r"ragged: row (0 of the table|1 of .*rows.arrow before filtering) has"
        ):
            read(data, filters=[("note", ">", "a")])


def test_an_index_and_an_element_can_be_tested():
    rows = pd.DataFrame({"v": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]}, pd.Index(["p", "q", "r"], name="key"))
    assert_same(read(rows, filters=[("key", ">", "p"), ("v[1]", "<", 5)]), [[3, 4]])
    with pytest.raises(InputError, match=r"holds 2 values a row\. Name one of them, as in 'v\[0\]'"):
        open_dataset(rows, filters=[("v", "<", 5)])


def test_a_late_column_of_json_can_be_tested(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text('{"x": 1}\n' * 20_000 + '{"x": 2, "tag": "a"}\n')
    assert_same(read(path, filters=[("tag", "==", "a")]), [[2]])


def test_a_frame_that_changes_is_noticed():
    dataset = open_dataset(frame := ROWS.copy(), columns=XY, filters=[("day", "==", 0)])
    frame.loc[0, "day"] = 1
    with pytest.raises(InputError, match="has changed since it was filtered"):
        read(dataset)


@pytest.mark.parametrize(
    ("keys", "condition", "passing"),
    [
        (["01", "02", "10"], (">=", "2"), [1, 2]),
        (["01", "02", "10"], ("in", ["1", "10"]), [0, 2]),
        (["01", "02", "10"], ("==", 2), [1]),
        (["1.1", "1.10", "1.20"], ("==", "1.10"), [1]),
        (["2024-01-09", "2024-01-10", "2024-02-01"], (">", date(2024, 1, 9)), [1, 2]),
        (["2024-01-09", "2024-01-10", "2024-02-01"], ("<", "2024-02"), [0, 1]),
        (["2024-01-09T01:00+02:00", "2024-01-09T01:00Z"], (">", datetime(2024, 1, 9, tzinfo=UTC)), [1]),
        (["false", "true"], ("==", True), [1]),
        (["1", "2", "__HIVE_DEFAULT_PARTITION__"], ("!=", 1), [1]),
    ],
)
def test_files_whose_keys_fail_are_never_opened(keys, condition, passing, tmp_path):
    for at, key in enumerate(keys):
        (path := tmp_path / f"key={key}" / "0.parquet").parent.mkdir()
        pd.DataFrame({"x": [at]}).to_parquet(path) if at in passing else path.write_bytes(b"PAR1\0damaged")
    dataset = open_dataset(tmp_path, filters=[("key", *condition)])
    assert dataset.n_rows == len(passing)
    assert sorted(read(dataset)[:, 0]) == passing


def test_a_delta_table_keeps_a_column_that_the_passing_files_lack(tmp_path):
    from deltalake import write_deltalake

    write_deltalake(tmp_path, pa.table({"day": [1, 3], "x": [1.0, 3.0]}), partition_by=["day"])
    write_deltalake(
        tmp_path, pa.table({"day": [2], "x": [2.0], "y": [5.0]}), mode="append", schema_mode="merge"
    )
    whole = open_dataset(tmp_path)
    for filters in ([("day", "==", 1)], [("x", "<", 2)], [[("x", "<", 2)], [("y", ">", 5)]]):
        assert_same(read(whole, filters=filters), [[1, np.nan]])


def test_a_store_is_asked_for_no_file_of_another_day(bucket):  # noqa: F811
    for day, rows in ROWS.groupby("day"):
        bucket.fs.pipe_file(f"{bucket.name}/rows/day={day}/0.parquet", rows[XY].to_parquet(index=False))
    found = read(f"{bucket.url}/rows", storage_options=bucket.options, filters=[("day", "==", 4)])
    assert_same(found, ROWS[ROWS.day == 4][XY])
    asked = {request.path for request in bucket.proxy.log if "day=" in request.path}
    assert asked == {f"/{bucket.name}/rows/day=4/0.parquet"}


def test_a_key_has_the_type_of_all_its_folders(tmp_path):
    for key in ("7", "unknown"):
        (tmp_path / f"zone={key}").mkdir()
        ROWS[XY].to_parquet(tmp_path / f"zone={key}" / "0.parquet")
    kept = kept_of(open_dataset(tmp_path, filters=[("zone", "==", "7")])._source(keep=["zone"]))
    assert kept["zone"].to_pylist() == ["7"] * N


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        (("day", ">=", 3), r"must be a list of \(column, operator, value\)"),
        ("day>=3", "must be a list of"),
        ([[]], "must be a list of"),
        ([("day", ">=", 3), [("day", "<", 5)]], "must be a list of"),
        ([("day", "=>", 3)], "has no operator '=>'"),
        ([("site", "in", "ab")], "takes a list of values"),
        ([("day", "==", [1])], "takes one value"),
        ([("day", "<", None)], "has no order"),
        ([("day", "==", 1j)], "Give a number, text, date or time"),
        ([("day", "==", "third")], "'day' holds numbers, which cannot be compared with 'third'"),
        ([("site", "==", 3)], "'site' holds text, which cannot be compared with 3"),
        ([("site", "==", date(2024, 1, 1))], "'site' holds 'a' in row 0 of the frame"),
        ([("depth", "==", np.nan)], "A null or NaN passes no condition"),
    ],
)
def test_a_wrong_filter_is_refused(filters, message):
    with pytest.raises(InputError, match=message):
        open_dataset(ROWS, filters=filters)


def test_an_array_is_refused(tmp_path):
    np.save(tmp_path / "rows.npy", np.ones((3, 2)))
    for data in (np.ones((3, 2)), tmp_path / "rows.npy", open_dataset([[1, 2]]), ROWS[XY].to_xarray()):
        with pytest.raises(InputError, match=r"chooses rows of a table, but .* is an array"):
            open_dataset(data, filters=[("0", ">", 0)])
