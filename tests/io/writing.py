"""Drives a label writer as the engine does, and reads its output with other libraries."""

import io
import pickle
from itertools import pairwise

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

from dkmeans.io.dataset import open_dataset
from dkmeans.io.outputs.labels.formats import open_writer
from tests.io.reading import kept_of

SUFFIXES = [".zarr", ".parquet", ".csv", ".npy"]


def rows_of(n_rows):
    return open_dataset(np.zeros((n_rows, 1)))


def check(path, dataset=None, *, distance=False, keep=(), overwrite=False, **options):
    dataset = dataset or rows_of(1)
    return open_writer(path, dataset, distance=distance, keep=keep, overwrite=overwrite, **options)


def begin(path, dataset, *, on_cluster=False, **options):
    writer = check(path, dataset, **options)
    writer.begin(dataset._source(quiet=True), on_cluster)
    return writer


def write_runs(writer, labels, *others):
    """Three runs, the last first and one of them empty, in blocks of four rows."""
    columns = [np.asarray(labels, np.int32), *others]
    cuts = [0, len(labels) // 3, len(labels) // 3, len(labels)]
    receipts = []
    for index, (start, stop) in reversed(list(enumerate(pairwise(cuts)))):
        blocks = ([each[row : min(row + 4, stop)] for each in columns] for row in range(start, stop, 4))
        copy = pickle.loads(pickle.dumps(writer))
        receipts.insert(0, copy.write(index, start if writer.needs_rows else None, blocks))
    return receipts


def write(path, labels, dataset=None, distances=None, **options):
    """All columns of `dataset` that are no features are kept."""
    dataset = dataset or rows_of(len(labels))
    keep, others = not_features(dataset), [] if distances is None else [distances]
    writer = begin(path, dataset, distance=bool(others), keep=keep, **options)
    others += kept_of(dataset._kept_source(keep)).columns if keep else []
    try:
        writer.commit(write_runs(writer, labels, *others))
    finally:
        writer.staging.discard()


def not_features(dataset):
    names = [field.name for field in dataset._reader.fields]
    return [name for name in names if name != "feature"] if "feature" in names else []


def load(path, storage_options=None):
    """The output as a frame."""
    path, options = str(path), storage_options or {}
    if path.endswith(".zarr"):
        return xr.open_zarr(path, chunks=None, storage_options=storage_options).to_dataframe()
    fs, inner = fsspec.core.url_to_fs(path, **options)
    fs.invalidate_cache()
    if path.endswith(".parquet"):
        files = [io.BytesIO(fs.cat_file(file)) for file in fs.find(inner)]
        return pd.concat(map(pd.read_parquet, files), ignore_index=True)
    file = io.BytesIO(fs.cat_file(inner))
    if path.endswith(".csv"):
        return pd.read_csv(file, converters={"distance": lambda cell: float(cell or "nan")})
    return pd.DataFrame({"label": np.load(file).ravel()})


def labels_in(path, storage_options=None):
    return load(path, storage_options)["label"].tolist()
