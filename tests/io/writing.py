"""Drives a label writer as the engine does, and reads its output with other libraries."""

import io
import pickle
from itertools import pairwise

import fsspec
import numpy as np
import pandas as pd
import xarray as xr

from dkmeans.io.dataset import open_dataset
from dkmeans.io.labels import Labelled, open_writer
from tests.io.reading import kept_of

SUFFIXES = [".zarr", ".parquet", ".csv", ".npy"]


def source_of(n_rows):
    return open_dataset(np.zeros((n_rows, 1)))._source()


def begin(path, source, *, distance=False, overwrite=False, storage_options=None, on_cluster=False):
    writer = open_writer(
        path,
        source,
        distance=distance,
        overwrite=overwrite,
        inputs=(),
        storage_options=storage_options,
        on_cluster=on_cluster,
    )
    writer.begin(source)
    return writer


def write_runs(writer, labels, distances=None, kept=None):
    """Three runs, the last first and one of them empty, in batches of four rows."""
    cuts = [0, len(labels) // 3, len(labels) // 3, len(labels)]
    receipts = []
    for index, (start, stop) in reversed(list(enumerate(pairwise(cuts)))):
        blocks = (slice(row, min(row + 4, stop)) for row in range(start, stop, 4))
        batches = (
            Labelled(
                np.asarray(labels[rows], np.int32),
                None if distances is None else distances[rows],
                None if kept is None else kept[rows],
            )
            for rows in blocks
        )
        copy = pickle.loads(pickle.dumps(writer))
        receipts.insert(0, copy.write(index, start if writer.needs_rows else None, batches))
    return receipts


def write(path, labels, source=None, distances=None, **options):
    source = source or source_of(len(labels))
    writer = begin(path, source, distance=distances is not None, **options)
    writer.commit(write_runs(writer, labels, distances, kept_of(source) if source.kept_schema else None))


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
