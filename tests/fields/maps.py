"""A small field of the sea, and the same rows as a matrix that xarray has stacked."""

import numpy as np
import pandas as pd
import xarray as xr

import dkmeans

MAP = ("lat", "lon")


def sea(n_days=40, seed=0, land=True):
    """Days of three regimes on 7 x 9 cells, of which 11 are land."""
    rng = np.random.default_rng(seed)
    regimes = np.random.default_rng(9).normal(size=(3, 7, 9))
    values = (regimes[rng.integers(3, size=n_days)] + rng.normal(size=(n_days, 7, 9))).astype("float32")
    if land:
        values[:, 2:5, 3:6] = values[:, 0, 0] = values[:, -1, -1] = np.nan
    coords = {
        "time": pd.date_range("2001-01-01", periods=n_days),
        "lat": ("lat", np.linspace(90, 20.1, 7), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(9) * 0.1 - 0.3, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", *MAP), "sst", {"units": "K", "long_name": "warmth"})


def opened(data, dims=MAP, **options):
    return dkmeans.open_dataset(data, feature_dim=dims, **options)


def stacked(field, dims=MAP):
    """The matrix of the cells that have a value in some row."""
    cells = field.stack(cell=dims)
    cells = cells.stack(row=[dim for dim in cells.dims if dim != "cell"]).transpose("row", "cell")
    return cells.dropna("cell", how="all").values


def fit(data, k=3, **arguments):
    return dkmeans.KMeans(k, **arguments).fit(data)
