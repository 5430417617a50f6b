"""The rows grouped by cluster, against Parquet labels with the same columns."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import data
from benchmarks.harness import Bench, fresh, peak_bytes, timed
from benchmarks.pages import megabytes, seconds, table

_CASES = [  # rows, columns, what is kept, and the memory limit
    (4_000_000, 16, ["id"], None),
    (400_000, 256, ["id", "text"], None),
    (400_000, 256, ["id", "text", "vector"], None),
    (400_000, 256, ["id", "text", "vector"], "100MB"),
]


def clusters(bench: Bench) -> str:
    rows, k = [], bench.clusters(1000)
    for n, d, keep, limit in _CASES:
        x = data.mixture(n := bench.rows(n), d, k)
        path, centers = _stored(x, bench.folder), data.some_rows(x, k)
        (ours, peak), (labels, _) = (
            fresh(_written, path, centers, keep, limit, grouped, bench.toy) for grouped in (True, False)
        )
        times = seconds(ours), seconds(labels), f"**{ours / labels:.2f}x**"
        rows.append([data.shape_name(n, d, k), ", ".join(keep), limit or "-", *times, megabytes(peak)])
    heading = ["Data", "Kept", "Limit", "`write_clusters`", "`write_labels`", "Ratio", "Peak resident memory"]
    return table(heading, rows)


def _stored(x: np.ndarray, folder: Path) -> Path:
    """With an id and about 100 characters of text for each row."""
    rng = np.random.default_rng(0)
    words = pa.array([rng.bytes(length).hex() for length in rng.integers(1, 6, 5000)])
    text = pc.binary_join_element_wise(*(words.take(rng.integers(5000, size=len(x))) for _ in range(14)), " ")
    vectors = pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])
    rows = pa.table({"id": rng.permutation(len(x)), "text": text, "vector": vectors})
    pq.write_table(rows, path := folder / "rows.parquet", row_group_size=50_000, use_dictionary=False)
    return path


def _written(
    path: Path, centers: np.ndarray, keep: list[str], limit: str | None, grouped: bool, toy: bool
) -> tuple[float, int]:
    import dkmeans

    model = dkmeans.KMeans(len(centers), memory_limit=limit)
    model.cluster_centers_ = centers
    model.predict(centers)
    rows, outputs = dkmeans.open_dataset(path, columns="vector"), path.with_name("outputs")
    outputs.mkdir()

    def write() -> None:
        out = outputs / f"{len(list(outputs.iterdir()))}.parquet"
        if grouped:
            model.write_clusters(rows, out, keep=keep)
        else:
            model.write_labels(rows, out, keep=keep, distance=True)

    best = timed(write, toy)[0]
    shutil.rmtree(outputs)
    return best, peak_bytes()
