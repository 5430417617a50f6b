"""A kept column of a table is what the format's own library reads."""

import json
from datetime import UTC, datetime

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from tests.io.reading import kept_of

FAR = [datetime(2024, 1, 1, 12), None, datetime(9999, 12, 31), datetime(1, 1, 2)]


def kept(source, *names, **options):
    return kept_of(open_dataset(source, **options)._source(keep=names, quiet=True))


def save_int96(path, times):
    rows = pa.table({"x": [0.5] * len(times), "t": times})
    pq.write_table(rows, path, use_deprecated_int96_timestamps=True, store_schema=False)


@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: [t], lambda t: {"end": t}])
def test_far_dates_in_int96_survive_in_any_file_and_at_any_depth(tmp_path, wrap):
    times = list(map(wrap, FAR))
    save_int96(tmp_path / "0.parquet", times[:2])
    save_int96(tmp_path / "1.parquet", times[2:])
    assert kept(tmp_path, "t")["t"].to_pylist() == times


def test_int96_keeps_its_nanoseconds_and_is_filtered_by_its_true_dates(tmp_path):
    save_int96(tmp_path / "fine.parquet", fine := pa.array([1, 10**18 + 1], pa.timestamp("ns")))
    assert kept(tmp_path / "fine.parquet", "t")["t"].combine_chunks() == fine
    save_int96(tmp_path / "far.parquet", FAR)
    assert kept(tmp_path / "far.parquet", "t", filters=[("t", ">", "2030-01-01")])["t"].to_pylist() == [
        FAR[2]
    ]


def test_a_delta_table_maps_by_id_and_has_the_names_and_zones_of_its_log(tmp_path):
    def logged(name, number, kind):
        mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
        return {"name": name, "type": kind, "nullable": True, "metadata": mapping}

    def stored(name, number, kind):
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    inner = {"type": "struct", "fields": [logged("city", 4, "string"), logged("added", 6, "long")]}
    places = {"type": "array", "elementType": inner, "containsNull": True}
    fields = [logged("x", 1, "double"), logged("until", 2, "timestamp"), logged("places", 3, places)]
    place = pa.struct([stored("added", 5, pa.int64()), stored("town", 4, pa.string())])
    schema = [
        stored("col-2", 1, pa.float64()),
        stored("b", 2, pa.timestamp("us")),
        stored("c", 3, pa.list_(place)),
    ]
    rows = pa.table([[0.5, 1.5], FAR[::2], [[{"added": 1, "town": "Oslo"}, None], None]], pa.schema(schema))
    pq.write_table(rows, tmp_path / "0.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    about = {
        "id": "t",
        "format": {"provider": "parquet", "options": {}},
        "partitionColumns": [],
        "configuration": {"delta.columnMapping.mode": "id", "delta.columnMapping.maxColumnId": "6"},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
    }
    file = {"path": "0.parquet", "size": 1, "partitionValues": {}, "modificationTime": 0, "dataChange": True}
    actions = [
        {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}},
        {"metaData": about},
        {"add": file},
    ]
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
    data = open_dataset(tmp_path)
    assert kept(data, "x", "until", "places").to_pydict() == {
        "x": [0.5, 1.5],
        "until": [time.replace(tzinfo=UTC) for time in FAR[::2]],
        "places": [[{"city": "Oslo", "added": None}, None], None],
    }
    assert kept(data, "x", filters=[("until", ">", datetime(2030, 1, 1, tzinfo=UTC))])["x"].to_pylist() == [
        1.5
    ]


def test_nested_columns_of_a_table_that_maps_by_name(tmp_path):
    maps = pa.array([[("k", {"n": 1})], None], pa.map_(pa.string(), pa.struct({"n": pa.int64()})))
    rows = pa.table({"x": [0.5, 1.5], "s": [{"a": 1, "b": {"c": "d"}}, None], "m": maps, "e": [[1.0], [2.0]]})
    deltalake.write_deltalake(tmp_path, rows, configuration={"delta.columnMapping.mode": "name"})
    assert kept(tmp_path, *rows.column_names).to_pydict() == rows.to_pydict()


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_folders_in_the_given_paths_are_keys_unless_the_files_store_that_column(tmp_path, suffix):
    folders = [tmp_path / "x=9" / f"site={site}" for site in ("north", "south")]
    for value, folder in enumerate(folders):
        folder.mkdir(parents=True)
        getattr(pd.DataFrame({"x": [value + 0.5]}), f"to_{suffix}")(folder / f"0.{suffix}", index=False)
    for source in (folders, [f / f"0.{suffix}" for f in folders], [f / f"*.{suffix}" for f in folders]):
        data = open_dataset(source)
        assert (data.columns, data.left_out) == (("x",), {})
        assert kept(data, "site")["site"].to_pylist() == ["north", "south"]
        for condition in (("site", "==", "south"), ("x", "==", 1.5)):
            assert kept(source, "site", filters=[condition])["site"].to_pylist() == ["south"]


def test_a_range_index_is_kept_from_the_metadata(tmp_path):
    frame = pd.DataFrame({"x": [0.5] * 6}, pd.RangeIndex(100, 82, -3, name="id"))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=4)
    frame.to_feather(tmp_path / "a.feather", chunksize=4)
    for source in (tmp_path / "a.parquet", tmp_path / "a.feather", pa.table(frame)):
        assert (open_dataset(source).columns, open_dataset(source).left_out) == (("x",), {})
        assert kept(source, "id")["id"].to_pylist() == list(frame.index)
        assert kept(source, "id", filters=[("id", "<", 90)])["id"].to_pylist() == [88, 85]
    assert open_dataset(tmp_path / "a.parquet")._count_distinct("id") == 6
    frame.drop(97).to_parquet(tmp_path / "b.parquet")
    assert kept(tmp_path / "*.parquet", "id")["id"].to_pylist() == [*frame.index, *frame.drop(97).index]
    with pytest.raises(InputError, match="no column 'id'"):
        kept(pa.table(frame).slice(1), "id")
