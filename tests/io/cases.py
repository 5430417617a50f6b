"""Every way of storing a matrix that dkmeans reads.

Each entry of `READERS` stores a 2-D float64 array under a folder and returns what one passes to `fit`.
"""

import gzip
import json
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import rasterio
import xarray as xr
import zarr

from dkmeans.io.dataset import open_dataset

READERS: dict[str, Callable[[np.ndarray, Path], object]] = {}


def case(store):
    READERS[store.__name__] = store
    return store


def names_of(values):
    return [f"x{i}" for i in range(values.shape[1])]


def frame_of(values):
    return pd.DataFrame(values, columns=names_of(values))


def table_of(values):
    return pa.table(dict(zip(names_of(values), values.T, strict=True)))


def uneven(values):
    """Pieces of the rows, two of them empty."""
    cuts = [0, 0, 2 * len(values) // 5, 2 * len(values) // 5, len(values)]
    return [values[start:stop] for start, stop in pairwise(cuts)]


def cube_of(values):
    """Features first, then a grid as square as the row count allows."""
    height = max(size for size in range(1, int(len(values) ** 0.5) + 1) if len(values) % size == 0)
    return xr.DataArray(values.T.reshape(values.shape[1], height, -1), dims=("band", "y", "x"))


def a_share(length, n_shares):
    return max(1, -(-length // n_shares))


def zarr_array(path, values, **options):
    zarr.create_array(path, data=values, **options)
    return str(path)


def text_of(values, delimiter=",", decimal="."):
    rows = (delimiter.join(repr(v).replace(".", decimal) for v in row) for row in values.tolist())
    return "\n".join([delimiter.join(names_of(values)), *rows, ""])


@case
def numpy(values, folder):
    return values.copy()


@case
def numpy_fortran(values, folder):
    return np.asfortranarray(values)


@case
def numpy_big_endian(values, folder):
    return values.astype(">f8")


@case
def numpy_masked(values, folder):
    return np.ma.array(np.nan_to_num(values, nan=7.0), mask=np.isnan(values))


@case
def nested_lists(values, folder):
    return values.tolist()


@case
def npy(values, folder):
    np.save(folder / "rows.npy", values)
    return folder / "rows.npy"


@case
def npy_fortran(values, folder):
    return npy(np.asfortranarray(values), folder)


@case
def memmap(values, folder):
    return np.load(npy(values, folder), mmap_mode="r")


@case
def memmap_slice(values, folder):
    return memmap(np.pad(values, ((3, 0), (1, 1))), folder)[3:, 1:-1]


@case
def pandas(values, folder):
    return frame_of(values)


@case
def pandas_nullable(values, folder):
    return frame_of(values).astype("Float64")


@case
def pandas_arrow(values, folder):
    return table_of(values).to_pandas(types_mapper=pd.ArrowDtype)


@case
def pandas_embedding(values, folder):
    return pd.DataFrame({"embedding": list(values)})


@case
def arrow(values, folder):
    return pa.concat_tables(map(table_of, uneven(values)))


@case
def polars(values, folder):
    return pl.from_arrow(table_of(values))


@case
def dask_array(values, folder):
    return da.from_array(values, chunks=(tuple(map(len, uneven(values))), -1))


@case
def dask_array_by_column(values, folder):
    return da.from_array(values, chunks=(a_share(len(values), 2), 1))


@case
def dask_array_filtered(values, folder):
    doubled = da.from_array(np.repeat(values, 2, axis=0), chunks=(a_share(len(values), 2), 2))
    return doubled[da.arange(2 * len(values), chunks=doubled.chunks[:1]) % 2 == 0]


@case
def dask_frame_filtered(values, folder):
    doubled = frame_of(np.repeat(values, 2, axis=0)).assign(wanted=[True, False] * len(values))
    frame = dd.from_pandas(doubled, npartitions=3)
    return frame[frame["wanted"]][names_of(values)]


@case
def zarr_3(values, folder):
    return zarr_array(folder / "rows.zarr", values, chunks=(a_share(len(values), 7), values.shape[1]))


@case
def zarr_2(values, folder):
    return zarr_array(folder / "rows.zarr", values.astype(">f8"), zarr_format=2, order="F")


@case
def zarr_by_column(values, folder):
    return zarr_array(folder / "rows.zarr", values, chunks=(len(values), 1))


@case
def zarr_sharded(values, folder):
    rows, width = a_share(len(values), 7), values.shape[1]
    return zarr_array(folder / "rows.zarr", values, chunks=(rows, width), shards=(3 * rows, width))


@case
def zarr_object(values, folder):
    return zarr.open(zarr_3(values, folder), mode="r")


@case
def zarr_group(values, folder):
    zarr.open_group(folder / "cells.zarr", mode="w").create_array("obsm/X_pca", data=values)
    return folder / "cells.zarr"


@case
def zarr_cube(values, folder):
    cube = cube_of(values).to_dataset(name="cube").chunk(band=1)
    cube.to_zarr(folder / "cube.zarr", consolidated=False)
    return open_dataset(folder / "cube.zarr", feature_dim="band")


@case
def xarray_cube(values, folder):
    return open_dataset(cube_of(values), feature_dim="band")


@case
def xarray_on_dask(values, folder):
    cube = cube_of(values)
    chunks = {"band": 1, "y": a_share(cube.sizes["y"], 2), "x": a_share(cube.sizes["x"], 2)}
    return open_dataset(cube.chunk(chunks), feature_dim="band")


@case
def xarray_lazy(values, folder):
    zarr_cube(values, folder)
    return open_dataset(
        xr.open_zarr(folder / "cube.zarr", chunks=None, consolidated=False), feature_dim="band"
    )


@case
def xarray_variables(values, folder):
    return xr.Dataset(dict(zip(names_of(values), cube_of(values), strict=True)))


@case
def parquet(values, folder):
    pq.write_table(table_of(values), folder / "rows.parquet", row_group_size=a_share(len(values), 3))
    return folder / "rows.parquet"


@case
def parquet_folder(values, folder):
    (folder / "rows").mkdir()
    (folder / "rows" / "_SUCCESS").touch()
    for number, piece in zip((1, 2, 3, 10), uneven(values), strict=True):
        pq.write_table(table_of(piece), folder / "rows" / f"part.{number}.parquet")
    return folder / "rows"


@case
def parquet_embedding(values, folder):
    pq.write_table(pa.table({"embedding": values.tolist()}), folder / "rows.parquet")
    return folder / "rows.parquet"


@case
def csv(values, folder):
    (folder / "rows.csv").write_text(text_of(values))
    return folder / "rows.csv"


@case
def csv_from_a_spreadsheet(values, folder):
    text = "Measurements\n\n" + text_of(values, ";", ",")
    (folder / "rows.csv").write_text(text, encoding="utf-16", newline="\r\n")
    return folder / "rows.csv"


@case
def tsv_gzip(values, folder):
    (folder / "rows.tsv.gz").write_bytes(gzip.compress(text_of(values, "\t").encode()))
    return folder / "rows.tsv.gz"


@case
def json_lines_gzip(values, folder):
    rows = frame_of(values).astype(object).replace(np.nan, None).to_dict("records")
    (folder / "rows.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode()))
    return folder / "rows.jsonl.gz"


@case
def npy_shards(values, folder):
    (folder / "rows").mkdir()
    for number, piece in zip((1, 2, 3, 10), uneven(values), strict=True):
        np.save(folder / "rows" / f"shard{number}.npy", np.asfortranarray(piece) if number == 2 else piece)
    return folder / "rows"


@case
def npy_records(values, folder):
    return npy(frame_of(values).to_records(index=False), folder)


@case
def npz(values, folder):
    np.savez(folder / "rows.npz", values.astype(">f8"))
    return folder / "rows.npz"


@case
def npz_compressed(values, folder):
    np.savez_compressed(folder / "rows.npz", rows=np.asfortranarray(values), names=["row"] * len(values))
    return folder / "rows.npz"


@case
def fvecs(values, folder):
    lengths = np.full((len(values), 1), values.shape[1], "<i4")
    np.hstack([lengths.view("<f4"), values.astype("<f4")]).tofile(folder / "rows.fvecs")
    return folder / "rows.fvecs"


@case
def fbin(values, folder):
    (folder / "rows.fbin").write_bytes(
        np.array(values.shape, "<u4").tobytes() + values.astype("<f4").tobytes()
    )
    return folder / "rows.fbin"


ONLY_FLOAT32 = ("fvecs", "fbin")


@case
def feather(values, folder):
    frame_of(values).to_feather(folder / "rows.feather", chunksize=a_share(len(values), 3))
    return folder / "rows.feather"


@case
def arrow_from_polars(values, folder):
    pl.DataFrame({"embedding": values}).write_ipc(folder / "rows.arrow")
    return folder / "rows.arrow"


@case
def arrow_stream(values, folder):
    with pa.ipc.new_stream(folder / "rows.arrows", table_of(values).schema) as stream:
        for piece in uneven(values):
            stream.write_batch(pa.record_batch(list(piece.T), names_of(values)))
    return folder / "rows.arrows"


@case
def hugging_face(values, folder):
    import datasets

    datasets.Dataset.from_dict({"embedding": values}).save_to_disk(folder / "rows", num_shards=2)
    return folder / "rows"


@case
def delta(values, folder):
    from deltalake import write_deltalake

    for rows in (values + 1, values):
        write_deltalake(folder / "rows", table_of(rows), mode="overwrite")
    return folder / "rows"


@case
def lance(values, folder):
    from lance import write_dataset

    write_dataset(table_of(values), folder / "rows.lance", max_rows_per_file=a_share(len(values), 3))
    return folder / "rows.lance"


@case
def hdf5(values, folder):
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("a/b", data=values.astype(">f8"), chunks=(len(values), 1), compression="gzip")
    return folder / "rows.h5"


@case
def hdf5_compound(values, folder):
    with h5py.File(folder / "rows.h5", "w") as file:
        file.create_dataset("rows", data=frame_of(values).to_records(index=False), chunks=(7,))
    return folder / "rows.h5"


@case
def netcdf_4(values, folder):
    cube_of(values).assign_coords(band=names_of(values)).to_netcdf(folder / "cube.nc", engine="netcdf4")
    return open_dataset(folder / "cube.nc", feature_dim="band")


@case
def netcdf_3(values, folder):
    xarray_variables(values, folder).to_netcdf(folder / "cube.nc", engine="scipy", unlimited_dims=["y"])
    return open_dataset(folder / "cube.nc", variable=names_of(values))


UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000.1, 0, -30, 4_000_000.3)}


def raster(path, cube, **options):
    """An open GeoTIFF that holds these bands."""
    count, height, width = cube.shape
    shape = {"count": count, "height": height, "width": width, "dtype": cube.dtype}
    file = rasterio.open(path, "w", **{"driver": "GTiff", **shape, **UTM, **options})
    file.write(cube)
    return file


@case
def geotiff(values, folder):
    raster(folder / "scene.tif", cube_of(values).values, compress="deflate", blockysize=3).close()
    return folder / "scene.tif"


@case
def geotiff_by_band(values, folder):
    (folder / "scene").mkdir()
    for number, band in enumerate(cube_of(values).values, 8):
        raster(folder / "scene" / f"B{number}.TIF", band[None]).close()
    return folder / "scene"
