"""Principal components and fields, against exact solvers, scikit-learn and dask-ml."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import zarr

from benchmarks.blas import fastest_blas
from benchmarks.harness import Bench, Unavailable, fresh, installed, peak_bytes, sse, timed
from benchmarks.pages import megabytes, seconds, table
from benchmarks.wide_sets import sparse_path_of

_N_COMPONENTS, _N_REGIMES = 14, 4
_N_PATTERNS = 512  # of a generated field
_CHUNK_ROWS, _WARM_UP_ROWS = 250, 50
_SPACE = "latitude", "longitude"


def real_fields(bench: Bench) -> str:
    """The SSE is that of the weighted anomalies about the nearest centre, in all cells."""
    from sklearn.cluster import KMeans
    from sklearn.decomposition import PCA

    import dkmeans

    rows = []
    for name, field in _real_anomalies(bench):
        weights = np.sqrt(np.cos(np.deg2rad(field["latitude"].astype(np.float64))))
        days = dkmeans.open_dataset(field, feature_dim=_SPACE)
        x = (field * weights).values.reshape(len(field), -1)
        x = x[:, (sea := np.isfinite(x[0]))]
        ratios = []
        for k in (4,) if bench.toy else (2, 3, 4, 6, 8, 12):
            prepare = dkmeans.Prepare(weights=weights, components=_N_COMPONENTS)
            model = dkmeans.KMeans(k, prepare=prepare, refine="thorough", progress=False).fit(days)
            ours = (model.to_xarray() * weights).values.reshape(k, -1)[:, sea]
            pca = PCA(_N_COMPONENTS, svd_solver="full").fit(x)
            best = KMeans(k, n_init=2 if bench.toy else 100, random_state=0).fit(pca.transform(x))
            ratios.append((f"K={k}", sse(x, ours) / sse(x, pca.inverse_transform(best.cluster_centers_))))
        rows.append([name, f"{len(x):,} x {x.shape[1]:,}", *(f"{ratio:.4f}" for _, ratio in ratios)])
    return table(["Field", "Rows x cells", *(title for title, _ in ratios)], rows)


def _real_anomalies(bench: Bench) -> Iterator[tuple[str, Any]]:
    import xarray as xr

    if (package := find_spec("iris_sample_data")) is None or package.origin is None:
        raise Unavailable("iris-sample-data is not installed")
    folder = Path(package.origin).parent / "sample_data"
    sea = xr.load_dataset(folder / "ostia_monthly.nc")["surface_temperature"].astype(np.float64)
    yield "Sea temperature, by month", sea.groupby("time.month") - sea.groupby("time.month").mean()
    for scenario in () if bench.toy else ("A1B", "E1"):
        air = xr.load_dataset(folder / f"{scenario}_north_america.nc")["air_temperature"].astype(np.float64)
        yield f"Air temperature, {scenario}", air - air.mean("time")
        yield (
            "The same, less a 31-year running mean",
            air - air.rolling(time=31, center=True, min_periods=1).mean(),
        )


def variance(bench: Bench) -> str:
    """One cluster's SSE is the variance within the components."""
    import dkmeans

    rows, n = [], 100 if bench.toy else 3000
    for d in (500, 2500) if bench.toy else (500, 2000, 5000, 20_000, 65_000):
        cells = []
        for slope in (1.0,) if bench.toy else (1.0, 0.5, 0.0):
            x = _generated(n, _patterns(d, slope), 0)
            centered = x - x.mean(axis=0, dtype=np.float64)
            exact = np.linalg.eigvalsh(centered @ centered.T if n < d else centered.T @ centered)[::-1]
            for k in _N_COMPONENTS, 50:
                model = dkmeans.KMeans(1, prepare=dkmeans.Prepare(components=k), progress=False).fit(x)
                cells.append((f"i^-{slope:g}, {k} components", 1 - model.inertia_ / exact[:k].sum()))
        rows.append([f"{d:,}", *(f"{abs(shortfall):.4%}" for _, shortfall in cells)])
    return table(["Columns", *(title for title, _ in cells)], rows)


def _patterns(d: int, slope: float) -> np.ndarray:
    """Random maps, of which the i-th has a variance of i^-slope. A last row holds the noise's deviation."""
    variances = np.arange(1, _N_PATTERNS + 1) ** -slope
    maps = (
        np.random.default_rng(d).standard_normal((_N_PATTERNS, d), np.float32) * np.sqrt(variances)[:, None]
    )
    return np.vstack([maps, np.full(d, np.sqrt(variances.sum() / 4))]).astype(np.float32)


def _generated(n: int, patterns: np.ndarray, seed: int) -> np.ndarray:
    """Mixtures of the patterns, in regimes that overlap, with a fifth of their variance as white noise."""
    rng, regimes = np.random.default_rng([1, seed]), np.random.default_rng(0).normal(size=(_N_REGIMES, 4))
    amounts = rng.standard_normal((n, _N_PATTERNS), np.float32)
    amounts[:, :4] = 0.8 * amounts[:, :4] + 0.6 * regimes[rng.integers(_N_REGIMES, size=n)]
    return amounts @ patterns[:-1] + patterns[-1] * rng.standard_normal((n, patterns.shape[1]), np.float32)


def large_field(bench: Bench) -> str:
    path = _stored_field(bench)
    fits = {"dkmeans, under a limit of 2 GB": fresh(_our_regimes, path)}
    if installed("dask_ml"):
        with fastest_blas("scikit-learn"):
            fits["dask-ml"] = fresh(_their_regimes, path, 0)
            fits["dask-ml, `iterated_power=2`"] = fresh(_their_regimes, path, 2)
    field, errors = zarr.open_array(f"{path}/anomaly"), np.zeros(len(fits))
    weights = np.repeat(_weights(path).values, field.shape[2])
    for start in range(0, field.shape[0], _CHUNK_ROWS):
        x = np.reshape(field[start : start + _CHUNK_ROWS], (-1, len(weights))) * weights
        errors += [sse(x, centers) for *_, centers in fits.values()]
    first = next(iter(fits.values()))
    rows = [
        [
            name,
            seconds(time),
            megabytes(peak),
            f"{time / first[0]:.2f}",
            f"{kept / first[2]:.4f}",
            f"{error:.4f}",
        ]
        for (name, (time, peak, kept, _)), error in zip(fits.items(), errors / errors[0], strict=True)
    ]
    ratios = [f"{what} / the first" for what in ("Time", "Variance in the components", "SSE")]
    return table(["Fit", "Time", "Peak resident memory", *ratios], rows)


def _stored_field(bench: Bench) -> str:
    """Write days on a global grid of one degree."""
    import dask.array as da
    import xarray as xr

    n, *grid = (500, 37, 72) if bench.toy else (15_000, 181, 360)
    coords = dict(
        zip(_SPACE, (np.linspace(-90, 90, grid[0]), np.arange(grid[1]) * 360 / grid[1]), strict=True)
    )
    empty = da.zeros((n, *grid), dtype=np.float32, chunks=(_CHUNK_ROWS, -1, -1))
    path, patterns = str(bench.folder / "field.zarr"), _patterns(grid[0] * grid[1], 1.0)
    xr.Dataset({"anomaly": (("time", *_SPACE), empty)}, coords).to_zarr(
        path, compute=False, consolidated=False
    )
    field = zarr.open_array(f"{path}/anomaly")

    def write(start: int) -> None:
        field[start : start + _CHUNK_ROWS] = _generated(_CHUNK_ROWS, patterns, start).reshape(-1, *grid)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(0, n, _CHUNK_ROWS)))
    return path


def _weights(path: str) -> Any:
    import xarray as xr

    return np.sqrt(np.cos(np.deg2rad(xr.open_zarr(path, consolidated=False)["latitude"])))


def _our_regimes(path: str) -> tuple[float, int, float, np.ndarray]:
    """The seconds to fit and label, the peak of memory, the variance kept, and the weighted centres."""
    import xarray as xr

    import dkmeans

    weights = _weights(path)
    prepare = dkmeans.Prepare(weights=weights, components=_N_COMPONENTS)
    model = dkmeans.KMeans(_N_REGIMES, prepare=prepare, refine="thorough", memory_limit="2GB", progress=False)

    def fit() -> None:
        np.asarray(model.fit(dkmeans.open_dataset(path, feature_dim=_SPACE)).labels_)

    few = xr.open_zarr(path, consolidated=False, chunks=None)["anomaly"][:_WARM_UP_ROWS].load()
    model.fit(dkmeans.open_dataset(few, feature_dim=_SPACE))
    time, _ = timed(fit, True)
    centers, sizes = (model.to_xarray() * weights).values.reshape(_N_REGIMES, -1), model.counts_
    between = sizes @ np.square(centers - np.average(centers, axis=0, weights=sizes)).sum(axis=1)
    return time, peak_bytes(), model.inertia_ + between, centers


def _their_regimes(path: str, n_powers: int) -> tuple[float, int, float, np.ndarray]:
    import dask.array as da
    from dask_ml.cluster import KMeans
    from dask_ml.decomposition import PCA

    def fit(n_rows: int | None = None) -> tuple[Any, ...]:
        field = da.from_zarr(f"{path}/anomaly")[:n_rows] * _weights(path).values.astype(np.float32)[:, None]
        x = field.reshape(len(field), -1).persist()  # or it would read the store in each pass
        pca = PCA(_N_COMPONENTS, svd_solver="randomized", iterated_power=n_powers, random_state=0)
        pca.power_iteration_normalizer = "auto"  # which scikit-learn asks for, and dask-ml has yet to set
        scores = pca.fit(x).transform(x).persist()
        model = KMeans(_N_REGIMES, random_state=0).fit(scores)
        np.asarray(model.labels_)
        return pca, scores, model

    fit(_WARM_UP_ROWS)
    time, (pca, scores, model) = timed(fit, True)
    kept = len(scores) * np.var(scores.compute(), axis=0, dtype=np.float64).sum()
    return time, peak_bytes(), kept, np.asarray(pca.inverse_transform(model.cluster_centers_))


def of_sparse_rows(bench: Bench) -> str:
    """Ours includes a fit of one cluster, whose SSE is the variance within the components."""
    path, k = sparse_path_of("tfidf", bench), 5 if bench.toy else 100
    fits = {"dkmeans": fresh(_our_components, path, k)}
    with fastest_blas("scikit-learn"):
        fits["`TruncatedSVD`"] = fresh(_their_components, path, k, False)
        fits['`PCA(svd_solver="arpack")`, which is exact'] = exact = fresh(_their_components, path, k, True)
    rows = [
        [name, seconds(time), megabytes(peak), f"{time / fits['dkmeans'][0]:.2f}", f"{kept / exact[2]:.4f}"]
        for name, (time, peak, kept) in fits.items()
    ]
    return table(["Fit", "Time", "Peak resident memory", "Time / the first", "Variance / the exact"], rows)


def _our_components(path: str, k: int) -> tuple[float, int, float]:
    import dkmeans

    x, model = sp.load_npz(path), dkmeans.KMeans(1, prepare=dkmeans.Prepare(components=k), progress=False)
    time, _ = timed(lambda: model.fit(x), True)
    return time, peak_bytes(), model.inertia_


def _their_components(path: str, k: int, is_exact: bool) -> tuple[float, int, float]:
    from sklearn.decomposition import PCA, TruncatedSVD

    x = sp.load_npz(path)
    solver = PCA(k, svd_solver="arpack", random_state=0) if is_exact else TruncatedSVD(k, random_state=0)
    time, scores = timed(lambda: solver.fit_transform(x), True)
    return time, peak_bytes(), len(scores) * scores.var(axis=0, dtype=np.float64).sum()
