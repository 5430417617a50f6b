"""Features that have coordinates, or AnnData's names, are found in any order."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dkmeans
from dkmeans.errors import DkmeansWarning, InputError
from dkmeans.io.dataset import open_dataset
from tests.io.reading import assert_same, read

ROWS = np.random.default_rng(0).normal(size=(60, 4))
ORDER = [2, 0, 3, 1]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def along(bands):
    return xr.DataArray(ROWS, {"band": bands}, ("row", "band"), name="v")


def assert_labels(model, data, rows=ROWS):
    np.testing.assert_array_equal(model.predict(data), model.predict(rows))


@pytest.mark.parametrize(
    "bands", [[443, 490, 560, 665], [0.443, 0.49, 0.56, 1.0], pd.date_range("2020", periods=4, freq="6h")]
)
def test_the_same_coordinates_are_matched_by_a_model_and_among_files(bands):
    array = along(bands)
    model, turned = dkmeans.KMeans(5).fit(array), array[:, ORDER]
    array.to_netcdf("a.nc"), turned.to_netcdf("b.nc", encoding={"band": {"dtype": "f4"}})
    model.save("model.json"), model.save("model.npz")
    for each in (dkmeans.load("model.json"), dkmeans.load("model.npz"), pickle.loads(pickle.dumps(model))):
        assert_labels(each, turned)
    assert_labels(model, "b.nc"), assert_labels(model, open_dataset("b.nc").persist())
    assert_same(read(["a.nc", "b.nc"], columns=[3, 0]), np.vstack([ROWS, ROWS])[:, [3, 0]])
    assert not hasattr(model, "feature_names_in_")
    assert model.fingerprint_ == dkmeans.KMeans(5).fit(ROWS).fingerprint_


def test_a_stored_model_has_its_keys_under_a_version_that_earlier_releases_refuse():
    stored = Path(__file__).parents[1] / "model" / "samples" / "keyed-3.json"
    rows = xr.DataArray([[0.0, 9.0], [9.0, 0.0]], {"band": [443, 490]}, ("row", "band"))
    model = dkmeans.load(stored)
    assert model.predict(rows).values.tolist() == model.predict(rows[:, ::-1]).values.tolist() == [0, 1]
    assert model.predict(rows.values[:, ::-1]).tolist() == [1, 0]
    model.save("keyed.json"), dkmeans.KMeans(2).fit(rows.values).save("plain.json")
    assert [json.loads(Path(f"{name}.json").read_text())["version"] for name in ("keyed", "plain")] == [3, 1]


def test_other_coordinates_go_by_position():
    model = dkmeans.KMeans(5).fit(along([1, 2, 3, 4]))
    assert_labels(model, along([5, 4, 3, 2]))
    with pytest.raises(InputError, match="X has 5 features"):
        model.predict(along([1, 2, 3, 4]).reindex(band=range(5), fill_value=0))


def test_stacked_levels_and_lists_of_variables_are_matched():
    cube = xr.DataArray(ROWS.reshape(-1, 2, 2), {"kind": ["t", "q"], "p": [850, 500]}, ("row", "kind", "p"))
    model = dkmeans.KMeans(5).fit(cube.stack(band=("kind", "p")))
    assert_labels(model, cube.stack(band=("p", "kind")))
    data, options = cube.to_dataset("kind"), {"variable": ["t", "q"], "feature_dim": "p"}
    model = dkmeans.KMeans(5).fit(open_dataset(data, **options))
    assert_labels(model, open_dataset(data.sortby("p"), **options))


def cells(path, rows, genes):
    with h5py.File(path, "w") as file:
        file["X"], file["var/gene"] = rows, genes
        file["var"].attrs["_index"] = "gene"
    return open_dataset(path, variable="X")


def test_anndatas_features_are_found_by_name():
    model = dkmeans.KMeans(5).fit(cells("a.h5ad", ROWS, list("abcd")))
    assert_labels(model, cells("b.h5ad", ROWS[:, [*ORDER, 0]], list("cadbz")))
    assert_labels(model, frame := pd.DataFrame(ROWS[:, ORDER], columns=list("cadb")))
    assert_labels(dkmeans.KMeans(5).fit(frame), open_dataset("a.h5ad", variable="X"), frame)
    with pytest.warns(DkmeansWarning, match="lacks the features 'd'"):
        assert_labels(model, cells("c.h5ad", ROWS, list("abcz")))


def test_written_features_are_in_the_models_order():
    model = dkmeans.KMeans(2).fit(along([1, 2, 3, 4]))
    model.write_clusters(along([1, 2, 3, 4])[:, ORDER], "out", features=True)
    np.testing.assert_array_equal(np.stack(pd.read_parquet("out").sort_values("row")["features"]), ROWS)


@pytest.mark.parametrize(
    "labels", [[443, 490, 560, 665], ["depth", 0, 7.5, "salt"], pd.date_range("2020", periods=4)]
)
def test_a_frames_labels_are_matched_even_if_they_are_no_names(labels):
    frame = pd.DataFrame(ROWS, columns=labels)
    dkmeans.KMeans(5).fit(frame).save("model.json")
    model, turned = dkmeans.load("model.json"), frame.iloc[:, ORDER]
    for data in (turned, xr.DataArray(turned), [row for _, row in turned.iterrows()]):
        assert_labels(model, data)
    assert_labels(model, frame.set_axis([9, 8, 7, 6], axis=1))
    assert not hasattr(model, "feature_names_in_")


def test_numbers_as_labels_match_the_names_that_a_file_gives_them():
    frame = pd.DataFrame(ROWS, columns=[443, 490, 560, 665])
    (turned := frame.iloc[:, ORDER]).rename(columns=str).to_parquet("turned.parquet")
    model = dkmeans.KMeans(5).fit(frame)
    assert_labels(model, "turned.parquet")
    np.testing.assert_array_equal(model.predict(dd.from_pandas(turned, 2)).compute(), model.labels_)
    assert_labels(dkmeans.KMeans(5).fit("turned.parquet"), frame, turned.to_numpy())


def test_a_frame_that_is_labelled_by_position_or_picked_twice_gives_a_model_no_keys():
    for data in (pd.DataFrame(ROWS), open_dataset(along([5, 6, 7, 8]), columns=[1, 1, 2])):
        dkmeans.KMeans(2).fit(data).save("model.json")
        assert "keys" not in Path("model.json").read_text()


def test_rows_that_name_their_values_are_matched():
    frame = pd.DataFrame(ROWS, columns=list("abcd"))
    model, turned = dkmeans.KMeans(5).fit(frame), frame.iloc[:, ORDER]
    assert_labels(model, list(turned.itertuples(index=False)))
    assert_labels(model, [(frame if at % 2 else turned).iloc[at] for at in range(len(ROWS))])


@pytest.mark.parametrize("numbered", [{}, {"band": [1, 2, 3, 4]}])
def test_a_second_coordinate_of_text_identifies_features_that_are_only_numbered(numbered):
    array = xr.DataArray(ROWS, {"colour": ("band", list("rgbn"))}, ("row", "band"), name="v")
    model = dkmeans.KMeans(5).fit(array.assign_coords(numbered))
    (turned := array[:, ORDER].assign_coords(numbered)).to_netcdf("turned.nc")
    assert_labels(model, turned), assert_labels(model, "turned.nc")


@pytest.mark.parametrize("bands", [[443, 490, 560, 665], list("rgbn")])
def test_a_zarr_array_is_matched_by_the_coordinate_beside_it(bands):
    along(bands)[:, ORDER].to_zarr("a.zarr", zarr_format=2)
    model = dkmeans.KMeans(5).fit(along(bands))
    assert_labels(model, "a.zarr/v"), assert_labels(model, zarr.open_group("a.zarr")["v"])


def test_the_channels_of_ome_images_are_matched_by_their_labels():
    def image(path, order):
        levels = [{"axes": list("cyx"), "datasets": [{"path": "0"}]}]
        attributes = {"multiscales": levels, "omero": {"channels": [{"label": "rgbn"[i]} for i in order]}}
        zarr.open_group(path, zarr_format=2, attributes=attributes)["0"] = ROWS.T[order, None]
        return open_dataset(path, feature_dim="c")

    model = dkmeans.KMeans(5).fit(image("a.zarr", [0, 1, 2, 3]))
    np.testing.assert_array_equal(np.ravel(model.predict(image("b.zarr", ORDER))), model.predict(ROWS))


@pytest.mark.parametrize("bands", [[443, 490, 560, 665], list("rgbn")])
def test_given_centres_are_matched_as_rows_are(bands):
    turned = (array := along(bands))[:3, ORDER]
    for centers in (turned, turned.to_pandas()):
        model = dkmeans.KMeans(3, init=centers, max_iter=0).fit(array)
        assert_same(model.cluster_centers_, ROWS[:3])
        model.cluster_centers_ = centers * 2
        assert_same(model.cluster_centers_, ROWS[:3] * 2)


@pytest.mark.parametrize("layout", ["NETCDF4", "NETCDF4_CLASSIC"])
@pytest.mark.parametrize("bands", [[443, 490, 560, 665], ["red", "green", "blue", "nir"]])
def test_an_open_hdf5_array_is_matched_by_its_dimension_scale(bands, layout):
    along(bands)[:, ORDER].to_netcdf("a.nc", format=layout)
    with h5py.File("a.nc") as file:
        assert_labels(dkmeans.KMeans(5).fit(along(bands)), file["v"])


def test_a_structured_array_is_a_table_in_memory_as_in_its_file():
    frame = pd.DataFrame(ROWS, columns=list("abcd"))
    np.save("a.npy", records := frame.iloc[:, ORDER].to_records(index=False))
    for data in (records, np.load("a.npy"), np.load("a.npy", mmap_mode="r")):
        assert open_dataset(data).columns == tuple("cadb")
        assert_labels(dkmeans.KMeans(5).fit(frame), data)
