"""Prints each compiled form of a kernel that some fit needs, and that `dkmeans compile` does not make.

A process asks the disk for a form once, whether it is there or not. So this one runs the command's fits, and
then notes what other fits still ask for.
"""

import itertools
import tempfile
import warnings

import dask
import dask.array as da
import numpy as np
from scipy.sparse import csr_array
from sklearn.base import clone

import dkmeans
from dkmeans import KMeans, MiniBatchKMeans
from dkmeans.cli import small_fits
from dkmeans.kernels.code_files import CodeFiles
from tests.stored_fits import FITS, GAPS, MANY, TALL, X


def cases():
    """Yield a name, a model, rows, weights and a number of threads."""
    for name, (model, x, weights) in FITS.items():
        # Also in the other type, and then by cosine and with weights added or dropped, if that is quick.
        other = x.astype(np.float32 if x.dtype == np.float64 else np.float64)
        yield name, model, x, weights, 1
        if model.n_clusters < 1000 or name == "batches by groups of values":
            yield f"{name}, {other.dtype}", model, other, weights, 3
        if x.shape[0] * model.n_clusters < 600_000:
            changed = clone(model).set_params(metric="cosine", scale=None)
            ramp = np.linspace(1, 2, x.shape[0]) if weights is None else None
            yield f"{name}, {other.dtype}, cosine, other weights", changed, other, ramp, 2
    for dtype, estimator in itertools.product([np.float64, np.float32], [KMeans, MiniBatchKMeans]):
        x, name = TALL.astype(dtype), f"{estimator.__name__}, {dtype.__name__}"
        model = estimator(9, max_iter=2)
        yield f"{name}, by columns", model, np.asfortranarray(x), None, 2
        yield f"{name}, every other column", model, x[:, ::2], None, 2
        yield f"{name}, Dask", model, da.from_array(x, chunks=(5000, -1)), None, 2
        yield (
            f"{name}, little memory",
            estimator(9, max_iter=2, memory_limit="2MB"),
            np.tile(x, (3, 1)),
            None,
            2,
        )
        yield f"{name}, skipped", estimator(9, missing="skip", scale="minmax"), GAPS.astype(dtype), None, 2
    for dtype in np.uint8, np.int64, np.float16, bool:
        yield dtype.__name__, KMeans(4), (np.abs(X) // 2).astype(dtype), np.arange(len(X)), 1
    sparse = csr_array(np.where(np.abs(MANY) > 2, MANY, 0))
    for settings in {}, {"balance": 0.1}, {"refine": "thorough"}, {"init": "k-means||"}, {"init": "maximin"}:
        yield f"sparse, {settings}", KMeans(5, max_iter=2, **settings), sparse, None, 2


def use(model, x, weights):
    model = clone(model).fit(x, sample_weight=weights)
    few = x[:200]
    dask.compute(model.predict(few), model.transform(few), model.labels_[:1])
    model.score(few)
    model.nearest_rows(few, 2)
    model.sample_rows(few, 2)
    dask.compute(model.predict(x[:300]), model.nearest_centers(x[:300], 2))
    if model.tree_ is not None:
        dask.compute(model.tree_.predict(few))
    if model.n_clusters < 10:
        for score in dkmeans.silhouette, dkmeans.davies_bouldin, dkmeans.calinski_harabasz:
            score(x, model)
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.npz")
        dask.compute(dkmeans.load(f"{folder}/model.npz").predict(few))


if __name__ == "__main__":
    for job in small_fits.JOBS:
        small_fits.run(job)
    load = CodeFiles.load

    def noted(files, key):
        print(f"{case}: {files._stem}{key[1 : key.rindex(', (')]}", flush=True)
        return load(files, key)

    CodeFiles.load = noted
    warnings.simplefilter("ignore", dkmeans.DkmeansWarning)
    for case, model, x, weights, n_threads in cases():  # noqa: B007
        with dask.config.set(num_workers=n_threads):
            use(model, x, weights)
