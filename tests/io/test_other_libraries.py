"""Other libraries' objects and folders are read, or named with a way out."""

import json
import ntpath
from types import SimpleNamespace

import dask.dataframe as dd
import datasets
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dkmeans import KMeans
from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.locations import listing, location
from tests.io.reading import assert_same, read

X = np.random.default_rng(0).normal(size=(120, 2))
FRAME = pd.DataFrame(X, columns=["a", "b"])


def test_a_duckdb_relation_gives_its_rows_and_names_its_files(tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet")
    data = open_dataset(duckdb.connect().sql(f"select b, a from '{tmp_path}/*.parquet' where a > 0"))
    assert (data.columns, data._paths) == (("b", "a"), (str(path),))
    assert_same(read(data), X[X[:, 0] > 0, ::-1])


def test_a_hugging_face_dataset_is_read_in_its_own_order():
    data = datasets.Dataset.from_dict({"e": X.tolist(), "n": range(120)}).select([7, 3, 90])
    assert_same(read(data.with_format("numpy", columns=["e"])), X[[7, 3, 90]])
    assert_same(read(data, columns="e", filters=[("n", ">", 3)]), X[[7, 90]])
    with pytest.raises(InputError, match="has a transform"):
        open_dataset(data.with_transform(dict))
    with pytest.raises(InputError, match=r"DatasetDict, of Hugging Face.*one of its splits"):
        open_dataset(datasets.DatasetDict(train=data))


def test_an_object_that_does_not_convert_is_named():
    class OnDevice:
        def __array__(self, *arguments, **named):
            raise TypeError("no implicit conversion")

        def to_pandas(self): ...

    for source, words in [
        (OnDevice(), r"OnDevice.*to_pandas\(\)"),
        ([[{}]], "list"),
        (duckdb.connect(), "DuckDB"),
    ]:
        with pytest.raises(InputError, match=words):
            open_dataset(source)


@pytest.mark.parametrize(
    ("names", "text", "words"),
    [
        (["t.zarr/snapshots/A", "t.zarr/transactions/A", "t.zarr/refs/main/ref.json"], "{}", "Icechunk"),
        (["t/snapshots/A", "t/transactions/A", "t/repo"], "", "Icechunk"),
        (["t.parq/.zmetadata", "t.parq/x/refs.0.parq"], "", "Kerchunk"),
        (["t.json"], json.dumps({"version": 1, "refs": {".zgroup": "{}"}}), "Kerchunk"),
        (["v1.metadata.json"], json.dumps({"format-version": 2, "table-uuid": "a"}), "Iceberg.*pyiceberg"),
    ],
)
def test_references_and_metadata_are_never_clustered(tmp_path, names, text, words):
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        open_dataset(tmp_path / names[0].partition("/")[0])


def test_every_file_of_a_polars_query_is_an_input(tmp_path):
    paths = [tmp_path / f"{name}.parquet" for name in ("a", "b, c", "d", "other")]
    for path in paths:
        FRAME.to_parquet(path)
    query = pl.concat([pl.scan_parquet(tmp_path / "[a-d]*.parquet"), pl.scan_parquet(paths[3]).head(1)])
    assert set(open_dataset(query.map_batches(lambda frame: frame))._paths) == set(map(str, paths))


def test_an_empty_embedding_is_missing_even_throughout_a_shard(tmp_path):
    cells = [[]] * 1500 + [[1.0, 2.0], [], None]
    pq.write_table(pa.table({"e": cells[:1500]}), tmp_path / "0.parquet")
    pq.write_table(pa.table({"e": cells[1500:]}), tmp_path / "1.parquet")
    for source in (tmp_path, pd.DataFrame({"e": cells}), pl.DataFrame(pa.table({"e": cells}))):
        assert_same(read(source), [cell or [np.nan] * 2 for cell in cells])


def test_a_model_finds_columns_of_several_levels_by_name_and_says_what_to_do_about_others():
    frame = pd.DataFrame(X, columns=pd.MultiIndex.from_product([["depth"], ["low", "high"]]))
    model = KMeans(3).fit(frame)
    assert model.predict(frame.iloc[:, ::-1]).tolist() == model.labels_.tolist()
    with pytest.raises(InputError, match=r"rename them.*to_dask"):
        model.predict(FRAME)


@pytest.mark.parametrize("missing", ["mean", "skip"])
def test_a_column_that_is_missing_throughout_a_large_batch_is_warned_of(missing):
    model, broken = KMeans(3, missing=missing).fit(FRAME), FRAME.assign(b=np.nan)
    with pytest.warns(DkmeansWarning, match="column 'b': missing in all 120 rows"):
        model.predict(broken)
    assert len(model.predict(broken[:20])) == 20
    assert len(model.predict(pd.concat([broken, FRAME[:1]]))) == 121


@pytest.mark.parametrize("given", ["Dask", "URL"])
def test_such_a_column_is_found_as_the_labels_are_made(given, tmp_path):
    model, broken = KMeans(3, missing="mean").fit(FRAME), FRAME.assign(b=np.nan)

    def data(*frames):
        if given == "Dask":
            return dd.from_map(frames.__getitem__, range(len(frames)), meta=FRAME[:0])
        for at, frame in enumerate(frames):
            frame.to_parquet(f"memory://{tmp_path.name}/{at}.parquet")
        return f"memory://{tmp_path.name}"

    for work in (
        lambda rows: model.predict(rows).compute(),
        lambda rows: model.write_labels(rows, tmp_path / "labels.npy", overwrite=True),
        model.score,
    ):
        with pytest.warns(DkmeansWarning, match="column 'b': missing in all 120 rows") as caught:
            work(data(broken[:70], broken[:0], broken[70:]))
        assert len(caught) == 1
        work(data(broken, FRAME[:1], broken))


def test_backslashes_separate_folders_where_the_system_says_so(monkeypatch):
    windows = SimpleNamespace(path=ntpath, sep="\\", PathLike=location.os.PathLike, fspath=str)
    for module in (location, listing):
        monkeypatch.setattr(module, "os", windows)
    file = location.locate(r"C:\data\k=1\rows.csv")
    assert (file.path, file.basename) == ("C:/data/k=1/rows.csv", "rows.csv")
    root, steps = listing._split(location.locate(r"C:\*.csv"))
    assert (root.path, steps) == ("C:/", ("*.csv",))


def test_a_list_of_frames_and_an_open_archive_are_named(tmp_path):
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})
    for each in (frame, pl.from_pandas(frame).lazy()):
        with pytest.raises(InputError, match=r"a list of \w+Frame objects. Join them"):
            open_dataset([each, each])
    np.savez(tmp_path / "a.npz", x=frame)
    with np.load(tmp_path / "a.npz") as file, pytest.raises(InputError, match="NpzFile, of NumPy"):
        open_dataset(file)
