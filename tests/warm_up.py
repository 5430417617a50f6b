"""Compiles the kernels once, so that the test processes and their workers find them cached."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.sparse import csr_array

import dkmeans


def compile_for(dtype):
    rng = np.random.default_rng(0)
    for n_columns, n_clusters in [(3, 3), (64, 260)]:
        x = rng.normal(size=(400, n_columns)).astype(dtype)
        model = dkmeans.KMeans(n_clusters, max_iter=2, refine=n_clusters < 10, sample_size=300).fit(x)
        dkmeans.silhouette(x, model)
    for shape, n_clusters in [((17_000, 3), 3), ((2200, 130), 260)]:
        dkmeans.MiniBatchKMeans(n_clusters, max_iter=1).fit(rng.normal(size=shape).astype(dtype))
    dkmeans.KMeans(3, init="first", max_iter=1, balance=0.1).fit(x[:, :3])
    dkmeans.KMeans(3, max_iter=2, refine="thorough").fit(x[:, :3])
    if dtype is np.float32:  # once, as sparse rows have one type
        dkmeans.KMeans(9, init="otsu-var-part", metric="cosine").fit(rows := csr_array(x)).transform(rows)


if __name__ == "__main__":
    print("Compiling kernels...", file=sys.stderr)
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_for, [np.float64, np.float32]))
