"""Importing this loads the kernels of small fits. `forks.py` does so once, for all its workers."""

import numpy as np

import dkmeans
import dkmeans.engine.cluster.worker_state

_rows = np.random.default_rng(0).normal(size=(3000, 128))
for _estimator in (dkmeans.KMeans, dkmeans.MiniBatchKMeans):
    _estimator(256, max_iter=2, n_threads=1, progress=False).fit(_rows)
