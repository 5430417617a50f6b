"""Shards of arrays, .npz, raw vectors, HDF5 and netCDF, as their producers write them."""

import pickle
import shutil
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from dkmeans.errors import DkmeansWarning, InputError, MissingExtraError, ReadError
from dkmeans.io.arrays import npz
from dkmeans.io.arrays.pandas_stores import _loads
from dkmeans.io.dataset import open_dataset
from dkmeans.io.graphs.lazy import on_grid
from dkmeans.io.source import ReadPlan
from tests.io.cases import READERS
from tests.io.reading import assert_same, blocks_of, kept_of, read, values_of

SAMPLES = Path(__file__).parent / "samples"
SAMPLE_ROWS = np.arange(12.0).reshape(4, 3)
ROWS = np.random.default_rng(0).integers(0, 100, (600, 5)).astype("f4")
NAMES = [f"é{i}" for i in range(600)]
SMALL = ReadPlan(50, 3000)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kept(data, column, **options):
    return kept_of(open_dataset(data, **options)._source(keep=[column], quiet=True))[column].to_pylist()


def test_shards_of_any_type_follow_each_other_in_natural_order():
    for number, piece, dtype in zip((1, 2, 10), np.split(ROWS, [100, 350]), ("u1", ">f2", "f8"), strict=True):
        np.save(f"{number}.npy", piece.astype(dtype))
    np.save("3.npy", [])
    source = open_dataset("*.npy")._source()
    assert_same(values_of(source), ROWS)
    assert (source.n_rows, source.dtype) == (600, "f8")
    assert_same(read(["10.npy", "1.npy"]), np.vstack([ROWS[350:], ROWS[:100]]))


@pytest.mark.parametrize(
    ("shapes", "message"),
    [([(3, 4), (3, 5)], r"1\.npy has 5 columns, but .*0\.npy has 4"), ([4, 4], "one row or one column")],
)
def test_shards_that_do_not_fit_together_are_refused(shapes, message):
    for number, shape in enumerate(shapes):
        np.save(f"{number}.npy", np.ones(shape))
    with pytest.raises(InputError, match=message):
        open_dataset(".")


def test_the_other_arrays_of_shards_are_found_by_name():
    np.savez("0.npz", a=ROWS[:200, 0], ids=np.arange(200), names=NAMES[:200], x=ROWS[:200])
    np.savez("1.npz", ids=np.arange(200.0, 600), names=NAMES[200:], x=ROWS[200:])
    assert kept(".", "names", variable="x") == NAMES
    blocks = blocks_of(open_dataset(".", variable="x")._source(weights="ids"))
    assert_same(np.concatenate([block.weights for block in blocks]), np.arange(600))
    for column, message in (("a", "no column 'a'"), ("ids", r"1\.npz \(x\) stores double")):
        with pytest.raises(InputError, match=message):
            kept(".", column, variable="x")


def test_a_model_or_raster_beside_a_table_does_not_stop_it():
    pd.DataFrame({"x": [1.0]}).to_csv("a.csv", index=False)
    np.savez("model.npz", ROWS)
    with pytest.warns(DkmeansWarning, match=r"passed over ./model.npz \(a .npz file"):
        assert_same(read("."), [[1]])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
def test_a_member_of_many_pieces_is_read_from_anywhere_and_few_times(monkeypatch, save, order):
    monkeypatch.setattr(npz, "_PIECE_BYTES", 1000)
    save("a.npz", np.asarray(ROWS, order=order))
    dataset, decoded, decode = open_dataset("a.npz"), [], npz._MemberFile._decode
    assert_same(
        dataset._reader.variables[0].data[(slice(500, 590), slice(1, 4))].astype("f8"), ROWS[500:590, 1:4]
    )
    monkeypatch.setattr(npz._MemberFile, "_decode", lambda file, n: decode(file, n) or decoded.append(n))
    assert_same(values_of(dataset._source(), SMALL), ROWS)
    assert len(decoded) <= 3 * len(set(decoded)) == 3 * 13


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_changed_byte_in_a_npz_is_found_and_its_repair_too(save):
    values = np.random.default_rng(0).random((3000, 3))
    save("a.npz", x=values)
    whole = Path("a.npz").read_bytes()
    Path("a.npz").write_bytes(whole[:40_000] + bytes([whole[40_000] ^ 1]) + whole[40_001:])
    with pytest.raises(ReadError, match=r"'x' of a\.npz"):
        read("a.npz")
    Path("a.npz").write_bytes(whole)
    assert_same(read("a.npz"), values)


def test_pickled_objects_in_a_npz_are_not_loaded_and_not_in_the_way():
    np.savez("a.npz", x=ROWS, names=np.array(NAMES, object), seed=3)
    assert_same(read("a.npz"), ROWS)
    with pytest.raises(InputError, match=r"'names' of a\.npz holds pickled objects"):
        kept("a.npz", "names")


@pytest.mark.parametrize("kind", ["bsr", "dia"])
def test_scipys_rarer_formats_are_named_as_sparse(kind):
    scipy.sparse.save_npz("a.npz", scipy.sparse.eye_array(4, format=kind))
    with pytest.raises(InputError, match=r"a\.npz is sparse.*CSR, CSC or COO"):
        open_dataset("a.npz")


VECTORS = {"fvecs": "f4", "ivecs": "i4", "bvecs": "u1", "fbin": "f4", "ibin": "i4", "f16bin": "f2"}


@pytest.mark.parametrize(("suffix", "dtype"), [*VECTORS.items(), ("u8bin", "u1"), ("I8BIN", "i1")])
def test_the_suffix_of_raw_vectors_gives_their_type_and_a_wrong_one_is_noticed(suffix, dtype):
    def save(rows):
        if suffix.endswith("vecs"):
            Path(f"a.{suffix}").write_bytes(b"".join(b"\5\0\0\0" + row.tobytes() for row in rows))
        else:
            Path(f"a.{suffix}").write_bytes(np.array(rows.shape, "<u4").tobytes() + rows.tobytes())

    save(rows := (ROWS * 2 - (0 if dtype == "u1" else 100)).astype(dtype))
    assert_same(values_of(open_dataset(f"a.{suffix}")._source(), SMALL), rows)
    save(ROWS[:594].astype("f8"))
    with pytest.raises(ReadError, match=rf"a\.{suffix}.*(correct its name|wrong type)"):
        read(f"a.{suffix}")


def test_vectors_whose_header_spells_another_format_are_vectors():
    with open("a.u8bin", "wb") as file:
        file.write(b"II*\0\1\0\0\0")
        file.truncate(8 + 0x2A4949)
    assert open_dataset("a.u8bin").n_rows == 0x2A4949


def test_an_h5ad_offers_its_arrays_and_the_columns_of_its_observations():
    path = SAMPLES / "cells.h5ad"
    assert_same(read(path, variable="obsm/X_pca"), SAMPLE_ROWS)
    assert kept(path, "obs/_index", variable="obsm/X_pca") == list("abcd")
    assert kept(path, "obs/kind", variable="obsm/X_pca") == ["T", None, "B", "T"]
    assert kept(path, "obs/w", variable="obsm/X_pca") == [1, 2, 3, 4]
    with pytest.raises(InputError, match=r"'X', 'obsm/X_pca', 'obs/w'"):
        open_dataset(path)
    assert_same(open_dataset(path, variable="X").to_dask().compute().toarray(), SAMPLE_ROWS)
    assert kept(path, "obs/kind", variable="X") == ["T", None, "B", "T"]


@pytest.mark.parametrize("key", ["fixed", "table"])
def test_a_frame_of_pandas_has_its_columns_in_order_without_its_index(key):
    dataset = open_dataset(SAMPLES / "pandas.h5", variable=key)
    assert (dataset.columns, list(dataset.left_out)) == (("a", "é", "c"), ["name", "day"])
    assert_same(read(dataset), SAMPLE_ROWS)
    with pytest.raises(InputError, match="'day', which only pandas reads"):
        kept(dataset, "day")


def test_the_names_of_pandas_columns_cannot_run_code():
    with pytest.raises(pickle.UnpicklingError, match="never loaded"):
        _loads(pickle.dumps([Path("a")], 0).decode())


def test_a_compound_array_is_a_table_with_text_and_embeddings():
    records = np.empty(600, [("name", h5py.string_dtype()), ("a", ">f8"), ("e", "f2", (4,)), ("z", "c8")])
    records["name"], records["a"], records["e"] = NAMES, ROWS[:, 0], ROWS[:, 1:]
    with h5py.File("a.h5", "w", userblock_size=512) as file:
        file.create_dataset("t", data=records, chunks=(70,), compression="lzf")
    assert open_dataset("a.h5").columns == ("a", "e[0]", "e[1]", "e[2]", "e[3]")
    assert_same(read("a.h5"), ROWS)
    assert kept("a.h5", "name") == NAMES


def test_text_is_kept_beside_an_array_that_goes_through_the_scratch_file():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=ROWS, chunks=(600, 1))
        file.create_dataset("names", data=NAMES, chunks=(100,))
    blocks = blocks_of(open_dataset("a.h5")._source(keep=["names"]), SMALL)
    assert [name for block in blocks for name in block.kept["names"].to_pylist()] == NAMES


def test_links_are_followed_and_absent_sources_are_not_filled_in():
    with h5py.File("source.h5", "w") as file:
        file["x"] = ROWS
    with h5py.File("a.h5", "w") as file:
        layout = h5py.VirtualLayout(ROWS.shape, ROWS.dtype)
        layout[:] = h5py.VirtualSource("source.h5", "x", ROWS.shape)
        file.create_virtual_dataset("virtual", layout)
        file["linked"], file["broken"], file["loop"] = (
            h5py.ExternalLink("source.h5", "x"),
            h5py.SoftLink("/no"),
            file,
        )
    for name in ("virtual", "linked"):
        assert_same(read("a.h5", variable=name), ROWS)
    Path("source.h5").unlink()
    with pytest.raises(ReadError, match=r"takes its values from source\.h5"):
        read("a.h5", variable="virtual")


def test_an_hdf5_array_that_shrank_or_has_an_unknown_filter_is_named(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=ROWS, chunks=True)
        file.create_dataset("z", ROWS.shape, "f4", compression=32123, allow_unknown_filter=True)
    dataset = open_dataset("a.h5", variable="x")
    with h5py.File("a.h5", "r+") as file:
        file["x"].resize(500, 0)
    with pytest.warns(DkmeansWarning), pytest.raises(ReadError, match=r"'x' of a\.h5 has changed"):
        read(dataset)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(MissingExtraError, match=r"filter 32123.*pip install hdf5plugin"):
        read("a.h5", variable="z")


KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


@pytest.mark.parametrize("width", [3, 12_001])
@pytest.mark.parametrize("kind", KINDS)
def test_netcdf_is_decoded_as_xarray_does_and_has_its_coordinates(kind, width):
    rng, dims = np.random.default_rng(0), ("time", "x")
    data = xr.Dataset(
        {"t": (dims, rng.random((3, width))), "p": (dims[::-1], rng.random((width, 3)))},
        {"time": pd.date_range("2024", periods=3), "lat": (dims, rng.random((3, width)))},
    ).transpose(*dims)
    data["t"][1, 2] = np.nan
    packed = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 0.3, "_FillValue": -9999}
    store = xr.backends.NetCDF4DataStore.open("a.nc", "w", kind)
    data.dump_to_store(store, encoding={"t": packed, "time": {"dtype": "i4"}}, unlimited_dims=["time"])
    store.close()
    expected, dataset = xr.load_dataset("a.nc"), open_dataset("a.nc", variable=["t", "p"])
    assert_same(read(dataset), np.stack([expected["t"], expected["p"]], -1).reshape(-1, 2))
    labels = on_grid(expected["p"].values.ravel(), dataset._source().grid)
    xr.testing.assert_equal(labels[1:, ::-2].compute(), expected["p"][1:, ::-2])
    with pytest.raises(InputError, match=r"holds 2 arrays.*'p', 't'\.$"):
        open_dataset("a.nc")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4_CLASSIC"])
def test_letters_are_joined_to_the_names_of_features(kind):
    xr.DataArray(ROWS, {"band": ["r", "g", "b", "nir", "swir"]}, ("row", "band")).to_netcdf(
        "a.nc", format=kind
    )
    assert_same(read("a.nc", columns=["swir", "r"]), ROWS[:, [4, 0]])


def test_classic_netcdf_with_one_variable_of_records_has_no_padding_and_needs_no_extra(monkeypatch):
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("row"), file.createDimension("column", 5)
        file.createVariable("x", "i1", ("row", "column"))[:] = ROWS
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_same(read("a.nc"), ROWS)
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-5])
    with pytest.raises(ReadError, match=r"a\.nc is truncated"):
        open_dataset("a.nc")


def test_a_group_of_netcdf_has_the_coordinates_of_its_parents():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("row", 600), file.createDimension("column", 5)
        file.createVariable("row", "i4", "row")[:] = np.arange(600) * 2
        file.createGroup("a").createVariable("x", "f4", ("row", "column"), zlib=True)[:] = ROWS
    assert_same(read("a.nc"), ROWS)
    assert on_grid(np.zeros(600), open_dataset("a.nc")._source().grid)["row"][-1] == 1198


@pytest.mark.parametrize(
    ("case", "module", "command"),
    [("hdf5", "h5py", "h5py"), ("lance", "lance", "pylance"), ("geotiff", "rasterio", "rasterio")],
)
def test_an_absent_library_gives_the_install_command(tmp_path, monkeypatch, case, module, command):
    path = READERS[case](ROWS, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf'pip install {command}, or pip install "\.\[{case}\]"'):
        open_dataset(path)


@pytest.mark.parametrize("case", ["npz", "feather", "arrow_stream", "hdf5", "geotiff"])
def test_the_content_tells_the_format_also_within_an_archive(tmp_path, case):
    Path("in").mkdir()
    READERS[case](ROWS, tmp_path / "in").rename("in/rows.bin")
    assert_same(read("in/rows.bin"), ROWS)
    assert_same(read(f"zip://rows.bin::{shutil.make_archive('all', 'zip', 'in')}"), ROWS)
