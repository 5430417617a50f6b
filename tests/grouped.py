"""Rows by cluster in plain pandas, and what `write_clusters` has stored."""

import io

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import dkmeans
from tests import plain


def model_of(centers, **arguments):
    model = dkmeans.KMeans(len(centers), **arguments)
    model.cluster_centers_ = centers
    return model


def tied_rows(n_rows, seed=0):
    """On a coarse lattice, so that many rows lie equally far from their centre."""
    x = np.random.default_rng(seed).integers(-9, 10, (n_rows, 2)) / 2
    x[::3] += np.random.default_rng(seed).normal(size=x[::3].shape)
    return x


def expected(x, centers, farthest=False):
    """`cluster`, `row` and `distance`, in order. Incomplete rows are cluster -1."""
    whole = np.isfinite(x).all(axis=1)
    labels, squares = plain.nearest(np.where(whole[:, None], x, 0), np.asarray(centers, float))
    frame = pd.DataFrame(
        {
            "cluster": np.where(whole, labels, -1).astype(np.int32),
            "row": np.arange(len(x)),
            "distance": np.where(whole, np.sqrt(squares), np.nan),
        }
    )
    return frame.sort_values(
        ["cluster", "distance", "row"], ascending=[True, not farthest, True], ignore_index=True
    )


def expected_nearest(x, centers, n, farthest=False):
    frame = expected(x, centers, farthest).query("cluster >= 0")
    frame.insert(1, "rank", frame.groupby("cluster").cumcount())
    return frame[frame["rank"] < n].reset_index(drop=True)


def stored(path, storage_options=None):
    """Every file's rows as they lie, after the cluster that its folder names."""
    fs, root = fsspec.core.url_to_fs(str(path), **(storage_options or {}))
    fs.invalidate_cache()
    tables = {}
    for file in fs.find(root):
        folder, name = file.removeprefix(root + "/").split("/")
        assert name == "part-0.parquet"
        table, cluster = (
            pq.ParquetFile(io.BytesIO(fs.cat_file(file))).read(),
            int(folder.removeprefix("cluster=")),
        )
        tables[cluster] = table.add_column(0, "cluster", [np.full(len(table), cluster, np.int32)])
    return pa.concat_tables(tables[cluster] for cluster in sorted(tables))


def assert_same(found, wanted):
    found = found.to_pandas() if isinstance(found, pa.Table) else found
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)
