"""Each row's several best centres, in memory, lazily and in files."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import csr_array

import dkmeans
from dkmeans import InputError
from tests.grouped import model_of, tied_rows
from tests.samples import mixture

CENTERS = np.array([[0.0, 0], [3, 3], [-3, 3], [3, 3], [3, -3], [0, -7]])
X = tied_rows(1000)
X[5] = np.nan, 1
FRAME = pd.DataFrame(X, columns=["a", "b"])
SQUARES = ((X[:, None] - CENTERS) ** 2).sum(axis=2)
LABELS = SQUARES.argsort(axis=1, kind="stable")[:, :3].astype(np.int32)
DISTANCES = np.sqrt(np.take_along_axis(SQUARES, LABELS, 1))
LABELS[5] = -1


def mapped(folder):
    np.save(folder / "rows.npy", X)
    return np.load(folder / "rows.npy", mmap_mode="r")


KINDS = {
    "array": (lambda _: X, False),
    "few rows": (lambda _: X[:40].tolist(), False),
    "no rows": (lambda _: X[:0], False),
    "frame": (lambda _: FRAME, False),
    "filtered frame": (lambda _: dkmeans.open_dataset(FRAME, filters=[("b", "<", 99)]), False),
    "persisted": (lambda _: dkmeans.open_dataset(X[:40]).persist(), False),
    "mapped": (mapped, False),
    "file": (lambda folder: mapped(folder).filename, True),
    "Dask array": (lambda _: da.from_array(X, (300, 1)), True),
    "Dask frame": (lambda _: dd.from_pandas(FRAME, 3), True),
}


@pytest.mark.parametrize("kind", KINDS)
def test_they_are_the_head_of_the_sorted_distances(kind, tmp_path):
    (make, is_lazy), model = KINDS[kind], model_of(CENTERS, missing="skip", memory_limit="200kB")
    found = model.nearest_centers(data := make(tmp_path), 3)
    assert [isinstance(one, da.Array) for one in found] == [is_lazy] * 2
    n_rows = len(model.predict(data))
    for one, wanted in zip(dask.compute(*found), (LABELS, DISTANCES), strict=True):
        np.testing.assert_array_equal(one, wanted[:n_rows], strict=True)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    "model",
    [
        dkmeans.KMeans(6, balance=0.01, max_iter=2),
        dkmeans.KMeans(6, metric="cosine", max_iter=2),
        dkmeans.DivisiveClustering(6),
    ],
    ids=["balanced", "cosine", "tree"],
)
def test_the_first_is_the_label_and_the_nearest_others_follow(model, form):
    x = mixture(400, 3, 3, spread=1.0)
    offsets = getattr(model.fit(x), "offsets_", None)
    costs = model.transform(x) ** 2 + (0 if offsets is None else offsets)
    costs[np.arange(len(x)), model.labels_] = -1
    for rows, n in (form(x), 1), (form(x), 3), (form(x), 6), (form(x[:100]), 3):
        labels, distances = model.nearest_centers(rows, n)
        np.testing.assert_array_equal(labels, costs.argsort(axis=1)[: len(labels), :n])
        np.testing.assert_array_equal(distances, np.take_along_axis(model.transform(rows), labels, 1))


@pytest.mark.parametrize("suffix", ["parquet", "csv", "zarr"])
def test_further_centres_are_further_columns(suffix, tmp_path):
    path, model = tmp_path / f"out.{suffix}", model_of(CENTERS, missing="skip", memory_limit="1MB")
    model.write_labels(FRAME, path, n_nearest=3, distance=True, keep=["b"])
    if suffix == "zarr":
        found = xr.open_zarr(path).to_dataframe()
    else:
        found = pd.read_csv(path, engine="pyarrow") if suffix == "csv" else pd.read_parquet(path)
    assert len(found.columns) == 7
    np.testing.assert_array_equal(found[["label", "label_2", "label_3"]], LABELS)
    np.testing.assert_array_equal(found[["distance", "distance_2", "distance_3"]], DISTANCES)
    np.testing.assert_array_equal(found["b"], X[:, 1])


def test_in_npy_they_are_a_last_axis(tmp_path):
    grid = dkmeans.open_dataset(X.reshape(20, 50, 2), feature_dim=2)
    model_of(CENTERS, missing="skip").write_labels(grid, tmp_path / "out.npy", n_nearest=3)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), LABELS.reshape(20, 50, 3), strict=True)
    with pytest.raises(InputError, match=r"n_nearest= .* write to .zarr"):
        model_of(CENTERS).write_labels(grid, tmp_path / "out.tif", n_nearest=3)


@pytest.mark.parametrize("n", [0, 7, 10**12, 2.0, True, None])
def test_a_wrong_count_is_refused(n, tmp_path):
    with pytest.raises(InputError, match="n= must be a whole number from 1 to the number of clusters, 6"):
        model_of(CENTERS).nearest_centers(X, n)
    with pytest.raises(InputError, match=r"n_nearest= .* the number of clusters, 6"):
        model_of(CENTERS).write_labels(X, tmp_path / "out.csv", n_nearest=n)
    assert not any(tmp_path.iterdir())
