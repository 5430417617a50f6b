"""Compiles the kernels once, so that the test processes and their workers find them cached."""

import sys

import numpy as np

import dkmeans


def compile_for(dtype):
    rng = np.random.default_rng(0)
    for n_columns, n_clusters in [(3, 3), (64, 260)]:
        x = rng.normal(size=(400, n_columns)).astype(dtype)
        model = dkmeans.KMeans(n_clusters, max_iter=2, refine=n_clusters < 10, sample_size=300).fit(x)
        dkmeans.silhouette(x, model)
    dkmeans.KMeans(3, max_iter=2, refine="thorough").fit(x[:, :3])


if __name__ == "__main__":
    print("Compiling kernels...", file=sys.stderr)
    compile_for(np.float64)
    compile_for(np.float32)
