"""A persisted data set gives the bits of its source, without reading that again."""

import os
import pickle
import shutil
import signal
import threading
import tracemalloc
from contextlib import nullcontext

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

from dkmeans import DkmeansWarning, InputError, KMeans, open_dataset
from dkmeans.io.persist.store import persisted_bytes
from tests.cluster.faults import scratch_files
from tests.cluster.processes import wait_until
from tests.io.cases import READERS
from tests.samples import bits, fixed_sparse, mixture

X = mixture(3000, 4, 5)
CHANGED = "has changed or gone since it was persisted"
IN_MEMORY_AND_SCRATCH = pytest.mark.parametrize("limit", [None, "50kB"])


def fit(data, sample_weight=None, **arguments):
    return KMeans(4, max_iter=3, **arguments).fit(data, sample_weight=sample_weight)


def values_of(dataset):
    found = dataset.to_dask().compute()
    return found.toarray() if sp.issparse(found) else found


def assert_same(ours, theirs):
    np.testing.assert_array_equal(values_of(ours), values_of(theirs), strict=True)


@pytest.fixture
def frame():
    mixed = {"a": X[:, 0], "b": X[:, 1].astype("f4"), "c": (10 * X[:, 2]).astype("i2"), "w": abs(X[:, 3])}
    return pd.DataFrame(mixed | {"other": X[::-1, 0], "name": [f"row {at}" for at in range(len(X))]})


@pytest.fixture
def path(frame, tmp_path):
    frame.to_parquet(tmp_path / "rows.parquet", row_group_size=700)
    return tmp_path / "rows.parquet"


@pytest.mark.filterwarnings("ignore::dkmeans.DkmeansWarning")
@pytest.mark.parametrize("name", [*READERS][::4])
def test_the_rows_of_many_formats_outlive_their_source(name, tmp_path):
    values = np.round(X[:60] * 8) / 8
    data = open_dataset(READERS[name](values, tmp_path)).persist()
    shutil.rmtree(tmp_path)
    assert data.n_rows == 60
    assert np.array_equal(values_of(data), values)


@IN_MEMORY_AND_SCRATCH
def test_all_later_work_gives_the_same_without_the_source(path, tmp_path, limit):
    def results(data, folder):
        model = fit(data, scale="zscore")
        model.write_labels(data, folder / "labels.csv", distance=True)
        model.write_clusters(data, folder / "clusters")
        arrays = model.labels_, model.predict(data), model.transform(data), data.to_dask()
        written = (folder / "labels.csv").read_text(), pd.read_parquet(folder / "clusters").to_csv()
        return bits(model), model.score(data), written, [each.compute().tobytes() for each in arrays]

    source = open_dataset(path, exclude="name")
    for name in ("theirs", "ours"):
        (tmp_path / name).mkdir()
    expected, data = results(source, tmp_path / "theirs"), source.persist(limit)
    path.unlink()
    assert results(data, tmp_path / "ours") == expected
    assert ("scratch" in repr(data)) == bool(limit)
    assert "held" not in repr(source)


@IN_MEMORY_AND_SCRATCH
def test_columns_weights_and_nodata_are_found_among_the_held_rows(frame, path, limit):
    data = open_dataset(path, columns=["a", "b", "c", "w"]).persist(limit)
    copy = path.rename(path.with_name("copy.parquet"))
    nodata = [float(str(frame.b[5])), 7]
    for options in ({"columns": ["c", "a"]}, {"columns": "b"}, {"columns": "c"}, {"nodata": nodata}):
        source = open_dataset(open_dataset(copy, columns=data.columns), **options)
        assert_same(open_dataset(data, **options), source)
    assert open_dataset(data, exclude="a").columns == ("b", "c", "w")
    assert bits(fit(data, "w")) == bits(fit(frame[["a", "b", "c"]], frame.w)) != bits(fit(data, frame.w))
    model = fit(frame[["c", "a"]])
    assert np.array_equal(model.predict(data).compute(), model.labels_)


@IN_MEMORY_AND_SCRATCH
def test_sparse_rows_stay_sparse(tmp_path, limit):
    x = fixed_sparse(1500, 300, 6)
    x[:700], x[900] = 0, 1
    sp.save_npz(path := tmp_path / "rows.npz", sp.csr_array(x))
    data = open_dataset(path).persist(limit)
    path.unlink()
    assert sp.issparse(data.to_dask().compute())
    assert bits(fit(data, init="first")) == bits(fit(x, init="first"))
    some = open_dataset(data, columns=[9, 0, 42], nodata=1)
    assert np.array_equal(values_of(some), np.where(x == 1, np.nan, x)[:, [9, 0, 42]], equal_nan=True)


def test_the_empty_rows_of_a_csv_file_count_only_if_missing_rows_are_skipped(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,b,id\n1,2,p\n,,\n3,4,q\n5,7,r\n,,\n9,9,s\n")
    data = open_dataset(path, exclude="id").persist()
    assert data.n_rows == 4
    skipping = KMeans(2, missing="skip").fit(data)
    skipping.write_labels(data, tmp_path / "labels.csv", keep=["id"])
    assert pd.read_csv(tmp_path / "labels.csv").label.tolist() == [0, -1, 0, 1, -1, 1]
    path.unlink()
    for each in (data, data.persist("1MB")):
        assert skipping.predict(each).compute().tolist() == [0, -1, 0, 1, -1, 1]
        with pytest.warns(DkmeansWarning, match="lines without any value get no label, and .* has 2"):
            assert KMeans(2).fit(each).labels_.compute().tolist() == [0, 0, 1, 1]


def test_a_grid_keeps_its_coordinates_and_nodata_names_packed_numbers(tmp_path):
    coords = {"y": np.arange(30.0), "area": (("y", "x"), X[:600, 0].reshape(30, 20))}
    cube = xr.DataArray(X[:600].reshape(30, 20, 4), coords, ("y", "x", "band"), "cube")
    packing = {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -999}
    cube.to_zarr(path := tmp_path / "cube.zarr", encoding={"cube": packing}, consolidated=False)
    source = open_dataset(path, variable="cube", feature_dim="band")
    data, labels, gaps = (
        source.persist(),
        fit(source).labels_.compute(),
        values_of(open_dataset(source, nodata=8)),
    )
    shutil.rmtree(path)
    xr.testing.assert_identical((model := fit(data)).labels_.compute(), labels)
    model.write_labels(data, tmp_path / "labels.zarr")
    assert np.array_equal(zarr.open(tmp_path / "labels.zarr")["area"], cube.area)
    assert np.isnan(gaps).any()
    assert np.array_equal(values_of(open_dataset(data, nodata=8)), gaps, equal_nan=True)


def test_other_columns_are_read_again(frame, path, tmp_path):
    data = open_dataset(path, columns=["b", "a"]).persist()
    model = fit(data, "w")
    assert bits(model) == bits(fit(frame[["b", "a"]], frame.w))
    model.write_labels(data, tmp_path / "labels.parquet", keep=["name"])
    written = pd.read_parquet(tmp_path / "labels.parquet")
    assert (written.name.tolist(), written.label.tolist()) == (list(frame.name), list(model.predict(frame)))
    wider = open_dataset(data, columns=["other", "b"])
    assert_same(wider, open_dataset(frame, columns=["other", "b"]))
    assert_same(wider.persist(), wider)


@pytest.mark.parametrize("change", ["a value", "the order", "fewer rows"])
def test_a_checksum_shows_that_a_dask_collection_has_changed(frame, tmp_path, change):
    halves = [frame[:1500], frame[1500:]]
    source = dd.from_delayed([dask.delayed(lambda at: halves[at])(at) for at in range(2)], meta=frame[:0])
    data = open_dataset(source, columns=["a", "b"]).persist()
    model, wider = fit(data), open_dataset(data, columns=["a", "other"])
    lazy = wider.to_dask()
    assert np.array_equal(lazy.compute(), frame[["a", "other"]])
    changes = {"a value": frame.assign(b=frame.b.mask(frame.index == 2999, 0)), "fewer rows": frame[:-1]}
    halves[1] = changes.get(change, frame.iloc[[*range(2998), 2999, 2998]])[1500:]
    for work in (
        lambda: model.write_labels(data, tmp_path / "labels.parquet", keep=["name"]),
        lambda: model.write_clusters(data, tmp_path / "clusters", keep=["name"]),
        lambda: fit(data, "w"),
        lambda: fit(open_dataset(data, filters=[("w", ">", 1)])),
        lazy.compute,
        wider.to_dask,
        wider.persist,
    ):
        with pytest.raises(InputError, match=CHANGED):
            work()
    assert not os.listdir(tmp_path)
    assert bits(fit(data)) == bits(model)


def test_a_file_in_which_only_a_kept_column_has_changed_is_refused(frame, path, tmp_path):
    data = open_dataset(path, columns=["a", "b"]).persist()
    frame.assign(name=frame.name.str.upper()).to_parquet(path, row_group_size=700)
    with pytest.raises(InputError, match=CHANGED):
        fit(data).write_labels(data, tmp_path / "labels.parquet", keep=["name"])
    with pytest.raises(InputError, match="input"):
        fit(data).write_labels(data, path, overwrite=True)


def test_filters_work_before_and_after(frame, tmp_path):
    for day in range(3):
        (folder := tmp_path / "rows" / f"day={day}").mkdir(parents=True)
        frame[day::3].to_parquet(folder / "part.parquet", index=False)
    source = open_dataset(tmp_path / "rows", columns=["a", "b", "c"], filters=[("other", ">", 0)])
    data = source.persist()
    assert data.n_rows == (frame.other > 0).sum()
    on_held = [[("c", "in", [3, 4.0000001])], [("b", "<=", float(str(frame.b[4]))), ("a", "<", 0)]]
    model, expected = fit(data), values_of(open_dataset(source, filters=on_held))
    for filters in ([("day", "==", 1)], [("name", "<", "row 2")], on_held):
        ours, theirs = (open_dataset(each, filters=filters) for each in (data, source))
        assert_same(ours, theirs)
        nearest = model.nearest_rows(theirs, 2, keep=["name"])
        assert all(
            model.nearest_rows(one, 2, keep=["name"]).equals(nearest) for one in (ours, ours.persist())
        )
    with pytest.raises(InputError, match=r"no row of .* passes"):
        open_dataset(source, filters=[("a", "==", 0.5)]).persist()
    first = open_dataset(source, filters=[("day", "==", 0)]).persist()
    shutil.rmtree(tmp_path / "rows" / "day=2")
    assert len(model.nearest_rows(first, 1, keep=["name"])) == 4  # none of its own files has changed
    shutil.rmtree(tmp_path / "rows")
    assert np.array_equal(values_of(open_dataset(data, filters=on_held).persist()), expected)
    with pytest.raises(InputError, match=CHANGED):
        fit(open_dataset(data, filters=[("day", "==", 1)]))
    with pytest.raises(InputError, match=r"no row of .* passes"):
        fit(open_dataset(data, filters=[("a", "==", 0.5)]))


def test_rows_in_memory_are_copied_and_get_labels_at_once():
    data = open_dataset(x := X.copy()).persist()
    x[:] = 0
    assert isinstance(labels := fit(data).labels_, np.ndarray)
    assert np.array_equal(labels, fit(X).labels_)


def test_dropping_frees_the_rows_although_a_model_was_fitted(path, tmp_path):
    before = persisted_bytes(), scratch_files()
    data = open_dataset(path, exclude="name").persist("100kB", tmp_path / "scratch")
    taken = persisted_bytes() - before[0]
    assert 0 < taken < 100_000
    assert len(scratch_files()) == len(before[1]) + 1
    model, again, labels = fit(data), data.persist(), fit(data).labels_.compute()
    del data
    assert persisted_bytes() - before[0] == taken
    del again
    assert (persisted_bytes(), scratch_files()) == before
    assert np.array_equal(model.labels_.compute(), labels)


@IN_MEMORY_AND_SCRATCH
def test_a_pickle_takes_the_rows_along(frame, path, limit):
    pickled = pickle.dumps(open_dataset(path, exclude="name").persist(limit))
    path.unlink()
    assert_same(pickle.loads(pickled), open_dataset(frame, exclude="name"))


def test_the_limit_holds_and_a_fit_makes_no_second_copy(tmp_path):
    x = np.tile(X, (15, 16))  # 23 MB
    source = open_dataset(
        zarr.create_array(tmp_path / "rows.zarr", data=x, chunks=(1000, 64), compressors=None)
    )
    expected, before = bits(fit(source, init="first")), persisted_bytes()
    tracemalloc.start()
    try:
        tight = source.persist("8MB")
        assert tracemalloc.get_traced_memory()[1] + persisted_bytes() - before < 8e6
        whole = source.persist()
        for data, limit in ((whole, None), (tight, "4MB")):
            tracemalloc.reset_peak()
            assert bits(fit(data, init="first", memory_limit=limit)) == expected
            assert tracemalloc.get_traced_memory()[1] < x.nbytes / 3
    finally:
        tracemalloc.stop()


def test_rows_without_a_place_are_refused(path, tmp_path):
    source, before = open_dataset(path, exclude="name"), persisted_bytes()
    with pytest.raises(InputError, match=r"do not fit .* 100kB, and scratch_dir=False .* Raise memory_limit"):
        source.persist("100kB", False)
    assert persisted_bytes() == before
    assert source.persist("1MB", False).n_rows == len(X)
    with pytest.raises(InputError, match="a chunk takes 96kB and is decoded whole"):
        open_dataset(da.from_array(X, chunks=-1)).persist("50kB")
    with pytest.raises(InputError, match=r"memory_limit= .* must be a positive number"):
        source.persist("much")
    with pytest.raises(InputError, match=r"scratch_dir= .* must be a local folder"):
        source.persist(scratch_dir="s3://bucket")


def test_ctrl_c_does_not_wait_for_a_stuck_read_and_frees_the_rows():
    released, before = threading.Event(), persisted_bytes()

    def read(block, block_id=None):
        if block_id[0] == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(60)
        return block

    with pytest.raises(KeyboardInterrupt) as kept:  # as a notebook keeps it
        open_dataset(da.from_array(X, chunks=(500, 4)).map_blocks(read, meta=X[:0])).persist()
    released.set()
    wait_until(lambda: persisted_bytes() == before)
    assert kept.traceback


def test_the_reading_reports_its_progress(path, monkeypatch):
    events = []
    monkeypatch.setattr("dkmeans.io.persist.reader.listening", lambda _: nullcontext(events.append))
    open_dataset(path, exclude="name").persist("100kB")
    assert {event.phase for event in events} <= {"reading", "compiling"}
    assert len({event.fraction for event in events}) > 3
    assert events[-1].fraction > 0.99
