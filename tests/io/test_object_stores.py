"""Input, labels and small files on an S3-protocol server."""

import traceback

import fsspec
import numpy as np
import pytest
import rasterio

import dkmeans
from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.locations import files
from dkmeans.io.locations.location import display
from dkmeans.io.outputs.protection import check_new_file
from tests.io.cases import READERS, cube_of
from tests.io.reading import assert_same, values_of
from tests.io.writing import SUFFIXES, check, labels_in, write
from tests.s3 import s3  # noqa: F401

VALUES = np.random.default_rng(1).normal(size=(30, 3)).astype("f4").astype("f8")
STORED = """zarr_3 zarr_group parquet parquet_folder csv tsv_gzip json_lines_gzip npy npy_shards
    npz_compressed fvecs fbin feather arrow_stream hugging_face lance hdf5 geotiff geotiff_by_band"""


@pytest.fixture
def store(request):
    url, options = request.getfixturevalue("s3")
    return url, options, fsspec.filesystem("s3", **options)


def test_every_stored_format_is_read_and_no_repr_holds_the_keys(store, tmp_path):
    url, options, fs = store
    for name in STORED.split():
        (tmp_path / name).mkdir()
        local = str(READERS[name](VALUES, tmp_path / name))
        remote = f"{url}/{name}/{local.rpartition('/')[2]}"
        fs.put(local, remote, recursive=True)
        dataset = open_dataset(remote, storage_options=options)
        source = dataset._source()
        assert_same(values_of(source), VALUES)
        assert "dummy" not in f"{dataset!r} {dataset._repr_html_()} {source!r}"
        assert dataset._options_for(f"{url}/labels.csv") == options
        assert dataset._options_for("memory://labels.csv") is dataset._options_for(tmp_path) is None
        with pytest.raises(InputError, match=r"the output .* is the input"):
            check_new_file(remote, [dataset], overwrite=True, storage_options=options)


def test_grids_are_read_with_their_coordinates_and_labelled_as_geotiff(store, tmp_path):
    url, options, fs = store
    cube = cube_of(VALUES).assign_coords(y=np.arange(5.0), x=np.arange(6.0)).rename(y="lat", x="lon")
    for kind in ("NETCDF3_CLASSIC", "NETCDF4"):
        cube.to_netcdf(tmp_path / "cube.nc", format=kind, unlimited_dims=["band"])
        fs.put(str(tmp_path / "cube.nc"), f"{url}/cube.nc")
        dataset = open_dataset(f"{url}/cube.nc", feature_dim="band", storage_options=options)
        assert_same(values_of(dataset._source()), VALUES)
        write(f"{url}/labels.tif", np.arange(30), dataset, overwrite=True, on_cluster=True)
        with rasterio.MemoryFile(fs.cat_file(f"{url}/labels.tif")) as file, file.open() as labels:
            assert (labels.crs, list(labels.sample([(2.0, 3.0)]))) == ("EPSG:4326", [20])
    assert sorted(name.rpartition("/")[2] for name in fs.find(url)) == ["cube.nc", "labels.tif"]


def test_every_label_format_is_written_and_replaced(store):
    url, options, fs = store
    for suffix in SUFFIXES:
        path = f"{url}/out/labels{suffix}"
        write(path, [1, 1], storage_options=options)
        with pytest.raises(InputError, match="already exists"):
            check(path, storage_options=options)
        write(path, [0, 1, 2, 3, 4], storage_options=options, overwrite=True, on_cluster=True)
        assert labels_in(path, options) == [0, 1, 2, 3, 4]
    assert not [path for path in fs.find(url) if "partial" in path or "incomplete" in path]


def test_small_files_round_trip_and_errors_hold_no_keys(store):
    url, options, fs = store
    files.write_atomic(f"{url}/model.json", b"{}", storage_options=options)
    with files.opened(f"{url}/model.json", options) as stream:
        assert stream.read() == b"{}"
    fs.pipe_file(f"{url}/broken.parquet", b"PAR1 and no more")
    for attempt in (
        lambda: dkmeans.load(f"{url}/model.json", storage_options=options),
        lambda: open_dataset(f"{url}/absent.parquet", storage_options=options),
        lambda: open_dataset(f"{url}/broken.parquet", storage_options=options),
        lambda: check(f"{url}-absent/labels.csv", storage_options=options),
    ):
        with pytest.raises(InputError, match=url) as caught:
            attempt()
        assert "dummy" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/cr@t@bucket/a.csv", "s3://bucket/a.csv"),
        ("https://host/a.csv?X-Amz-Signature=abc", "https://host/a.csv"),
        ("data/me@home/a.csv", "data/me@home/a.csv"),
    ],
)
def test_a_url_is_shown_without_its_credentials(url, shown):
    assert display(url) == shown
