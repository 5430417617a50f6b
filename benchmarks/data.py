"""The data that the benchmarks run on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

from benchmarks.harness import Bench

SHAPES = [
    (4_000_000, 4, 16),
    (2_000_000, 16, 32),
    (500_000, 64, 100),
    (200_000, 128, 256),
    (50_000, 768, 1024),
]
WIDE_FITS = [("text256", 256), ("text256", 4096), ("fashion", 1024)]


Case = tuple[str, np.ndarray, int]  # a name, the rows and K


def generated_cases(bench: Bench) -> Iterator[Case]:
    for n, d, k in SHAPES[:1] if bench.toy else SHAPES:
        yield shape_name(n := bench.rows(n, k), d, k), mixture(n, d, k), k


def real_cases(bench: Bench) -> Iterator[Case]:
    x = photographs()[:: 100 if bench.toy else 1]
    yield f"Photographs, {shape_name(*x.shape, 64)}", x, 64
    for path in [] if bench.toy else public_sets("uci"):
        if (name := path.stem[3:].title()) in ("Isolet", "Letter"):
            x, classes = labelled(path)
            yield f"{name}, {shape_name(*x.shape, k := classes.nunique())}", min_max(x), k


def some_rows(x: np.ndarray, k: int) -> np.ndarray:
    """Distinct ones, as a start that all contenders share."""
    rows = np.unique(x[np.random.default_rng(0).choice(len(x), 4 * k, replace=False)], axis=0)
    return np.random.default_rng(0).permutation(rows)[:k]


def mixture(n_rows: int, n_columns: int, k: int, draw: int = 0) -> np.ndarray:
    """3 K overlapping Gaussians in up to 16 dimensions, which are then spread over the columns with noise."""
    rng, inner = np.random.default_rng(0), min(n_columns, 16)
    means = (1.5 * rng.normal(size=(3 * k, inner))).astype(np.float32)
    if draw:  # other rows from the same Gaussians
        rng = np.random.default_rng(draw)
    x = means[rng.integers(3 * k, size=n_rows)] + rng.standard_normal((n_rows, inner), np.float32)
    if n_columns == inner:
        return x
    spread = (rng.normal(size=(inner, n_columns)) / np.sqrt(inner)).astype(np.float32)
    x = x @ spread
    for block in np.array_split(x, n_rows // 65536 + 1):  # all the noise at once would double the memory
        block += rng.standard_normal(block.shape, np.float32) / 2
    return x


def shape_name(n_rows: int, n_columns: int, k: int) -> str:
    rows = f"{n_rows / 1e6:.3g}M" if n_rows >= 1e6 else f"{n_rows / 1e3:.3g}k"
    return f"{rows} x {n_columns}, K={k}"


def photographs() -> np.ndarray:
    """The pixels of scikit-learn's two sample photographs."""
    from sklearn.datasets import load_sample_images

    return np.concatenate([image.reshape(-1, 3) for image in load_sample_images().images]).astype(np.float32)


def public_sets(kind: str) -> list[Path]:
    """The files of DKMEANS_DATA/uci or /sipu; none if that variable is not set."""
    folder = os.environ.get("DKMEANS_DATA")
    return (
        [path for path in sorted(Path(folder, kind).glob("*.parquet")) if path.name[:2] != "00"]
        if folder
        else []
    )


def labelled(path: Path) -> tuple[np.ndarray, pd.Series]:
    frame = pd.read_parquet(path)
    return np.ascontiguousarray(frame.drop(columns="class").to_numpy()), frame["class"]


def min_max(x: np.ndarray) -> np.ndarray:
    width = np.ptp(x, axis=0)
    return (x - x.min(axis=0)) / np.where(width > 0, width, 1)


def as_npy(x: np.ndarray, folder: Path) -> str:
    np.save(path := folder / "rows.npy", x)
    return str(path)


def as_zarr(x: np.ndarray, folder: Path, copies: int = 1) -> str:
    """With Zarr's default compression, in chunks of 65,536 rows."""
    path, shape = str(folder / "rows.zarr"), (copies * len(x), x.shape[1])
    store = zarr.create_array(path, shape=shape, dtype=x.dtype, chunks=(65536, x.shape[1]), overwrite=True)
    for copy in range(copies):
        store[copy * len(x) : (copy + 1) * len(x)] = x
    return path


def as_parquet(x: np.ndarray, folder: Path) -> str:
    """With Arrow's default settings."""
    pq.write_table(
        pa.table({f"x{j}": column for j, column in enumerate(x.T)}), path := folder / "rows.parquet"
    )
    return str(path)
