"""Whatever state the calling process is in, a fit ends and gives the same bits."""

import ctypes
import platform
import sys
from contextlib import contextmanager

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from joblib import Parallel, delayed

import dkmeans
from dkmeans import KMeans
from tests.cluster.processes import in_forked_child
from tests.samples import bits, mixture

X = mixture(120_000, 6, 4)  # enough for several threads
TINY = mixture(3000, 3, 4) * [1, 1e-160, 1e-310]  # subnormal values, and squares


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("forms"), pd.DataFrame(X).rename(columns="c{}".format)
    zarr.create_array(folder / "rows.zarr", data=X, chunks=(10_000, 6))
    frame.to_parquet(folder / "rows.parquet", row_group_size=10_000)
    frame[:3000].to_csv(folder / "rows.csv", index=False)
    array = da.from_array(X, chunks=(10_000, 6))
    return [X, *folder.iterdir(), array, array[array[:, 0] < 99], dd.from_pandas(frame, 4)]


def fit_and_write(rows, path):
    model = KMeans(4, max_iter=3).fit(rows)
    model.write_labels(rows, path, overwrite=True)
    return bits(model), np.load(path).tobytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only there is forking safe")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_fits_what_its_parent_has_fitted(forms, tmp_path):
    expected = [fit_and_write(rows, tmp_path / "labels.npy") for rows in forms]
    assert in_forked_child(
        lambda: [fit_and_write(rows, tmp_path / "labels.npy") for rows in forms] == expected
    )


def test_fits_run_side_by_side_in_joblibs_threads(forms, tmp_path):
    jobs = [delayed(fit_and_write)(rows, tmp_path / f"{at}.npy") for at, rows in enumerate(forms)]
    assert Parallel(4, backend="threading")(jobs) == Parallel(1)(jobs)


@contextmanager
def mxcsr_mode(flags):
    """Sets bits of this thread's MXCSR register, as a library built with -ffast-math does when it loads."""
    if (sys.platform, platform.machine(), platform.libc_ver()[0]) != ("linux", "x86_64", "glibc"):
        pytest.skip("the layout of fenv_t is known for glibc on x86-64")
    libm, before, changed = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)(), (ctypes.c_uint32 * 8)()
    libm.fegetenv(before)
    changed[:] = [*before[:7], before[7] | flags]
    libm.fesetenv(changed)
    try:
        yield
        libm.fegetenv(changed)
        assert changed[7] & flags == flags  # the caller gets its own mode back
    finally:
        libm.fesetenv(before)


MODES = {
    "flush to zero": lambda: mxcsr_mode(0x8040),
    "round up": lambda: mxcsr_mode(0x4000),
    "raise": lambda: np.errstate(all="raise"),
}


def everything(rows, settings, path):
    model = KMeans(5, max_iter=4, **settings).fit(rows)
    model.save(path)
    loaded, sweep = dkmeans.load(path), dkmeans.sweep(rows, [2, 3], max_iter=2, **settings)
    arrays = loaded.transform(rows), loaded.predict(rows), sweep.table.sse, model.tree_.centers
    return bits(loaded), path.read_bytes(), [np.asarray(array).tobytes() for array in arrays], model.summary()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("settings", [{}, {"scale": "minmax", "metric": "cosine"}], ids=["plain", "prepared"])
@pytest.mark.parametrize("rows", [TINY, da.from_array(TINY, chunks=(500, 3))], ids=["memory", "threads"])
def test_the_callers_floating_point_mode_changes_nothing(mode, settings, rows, tmp_path):
    expected = everything(rows, settings, tmp_path / "model.json")
    with MODES[mode]():
        found = everything(rows, settings, tmp_path / "model.json")
    assert found == expected
