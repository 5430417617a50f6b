"""Layouts, memory, scratch space and progress, in one process."""

from contextlib import nullcontext
from itertools import groupby
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from dask.callbacks import Callback
from scipy.sparse import eye_array

from dkmeans import InputError, KMeans
from tests import plain
from tests.memory import peak_bytes
from tests.samples import bits, mixture

X = mixture(30_000, 4, 6, spread=1.0)


@pytest.fixture
def stored(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=X, chunks=(2000, 4))
    return tmp_path / "rows.zarr"


@pytest.mark.parametrize("chunks", [(0, 40, 0, 60), (1,) * 30], ids=["empty", "one row"])
@pytest.mark.parametrize("init", ["otsu-pca-part", "maximin", "first", "forgy", "k-means||"])
def test_empty_and_tiny_chunks_change_nothing(chunks, init):
    x = X[: sum(chunks)]
    model, expected = (KMeans(8, init=init).fit(rows) for rows in (da.from_array(x, chunks=(chunks, 4)), x))
    assert bits(model) == bits(expected)
    np.testing.assert_array_equal(model.labels_, expected.labels_)


def test_many_clusters_need_no_table_of_rows_by_centres():
    x = np.random.default_rng(0).random((900_000, 2))  # rows x K is above 2^32
    model = KMeans(5000, init=x[:5000], max_iter=1).fit(x[:6000])  # loads the kernels
    assert peak_bytes(lambda: model.fit(x)) < len(x) * 5000 / 20
    np.testing.assert_array_equal(model.counts_, np.bincount(model.labels_, minlength=5000))
    np.testing.assert_array_equal(model.labels_[-200:], plain.nearest(x[-200:], model.cluster_centers_)[0])


def test_rows_of_eight_times_the_limit_are_fitted_and_labelled_within_it(tmp_path):
    limit = 16_000_000
    np.save(path := tmp_path / "rows.npy", np.tile(mixture(limit // 640, 64, 6), (10, 1)))
    model = KMeans(6, memory_limit=limit, max_iter=3)

    def work(source):
        model.fit(source).write_labels(source, tmp_path / "labels.npy", overwrite=True)

    work(np.load(path, mmap_mode="r")[:50_000])  # loads the kernels
    assert peak_bytes(lambda: work(path)) < limit
    np.testing.assert_array_equal(np.bincount(np.load(tmp_path / "labels.npy")), model.counts_)


def test_the_limit_that_a_refusal_names_is_enough(stored):
    with pytest.raises(InputError, match=r"too small for .*, as a chunk of .*rows\.zarr takes") as caught:
        KMeans(3, memory_limit="10kB").fit(stored)
    enough = str(caught.value).rstrip(".").split()[-1]
    model = KMeans(3, init="var-part", max_iter=0, memory_limit=enough)
    assert bits(model.fit(stored)) == bits(model.set_params(memory_limit=None).fit(X))


def test_a_late_iteration_on_many_chunks_takes_no_more_tasks_than_an_early_one():
    x, counts, tasks = np.linspace(0, 1, 5000)[:, None] ** 3, [], []

    def listen(event):
        if event.phase == "lloyd" and event.fraction == 1:
            counts.append(len(tasks))

    with Callback(pretask=lambda key, *_: tasks.append(key)):
        model = KMeans(30, init="first", max_iter=200, tol=0, progress=listen).fit(
            da.from_array(x, chunks=10)
        )
    each = np.diff(counts)
    assert model.n_iter_ == 200
    assert each[-1] <= each[0] < 50


@pytest.mark.parametrize("ending", [None, RuntimeError, KeyboardInterrupt])
@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="open files are found through /proc")
def test_scratch_space_is_freed_however_a_fit_ends(stored, tmp_path, ending):
    scratch, process = tmp_path / "scratch", psutil.Process()

    def held():
        """A scratch file has no name, so only its descriptor or its mapping shows it."""
        links = [link for link in Path("/proc/self/fd").iterdir() if link.is_symlink()]
        paths = [*(str(link.resolve()) for link in links), *(area.path for area in process.memory_maps())]
        return [path for path in paths if path.startswith(str(scratch))]

    def listen(event):
        if event.phase == "lloyd" and not during:
            during.extend(held())
            if ending:
                raise ending

    during = []
    model = KMeans(6, memory_limit="800kB", scratch_dir=scratch, max_iter=2, progress=listen)
    with pytest.raises(ending) if ending else nullcontext():
        model.fit(stored)
    assert during
    assert held() == list(scratch.iterdir()) == []


def test_a_corrupt_chunk_is_named(stored):
    (stored / "c" / "9" / "0").write_bytes(b"not a chunk")
    with pytest.raises(InputError, match=r"cannot read chunk c/9/0 of .*rows\.zarr"):
        KMeans(3).fit(stored)


def test_progress_names_the_phases_and_counts_the_passes(stored):
    events = []
    model = KMeans(6, progress=events.append).fit(stored)
    ends = [event for event in events if event.fraction == 1]
    phases = (event.phase for event in events if event.phase != "compiling")
    assert [phase for phase, _ in groupby(phases)] == ["survey", "tree", "lloyd"]
    assert [event.n_passes for event in ends] == list(range(1, model.n_passes_ + 1))
    assert {event.iteration for event in ends if event.phase == "lloyd"} >= set(range(1, model.n_iter_ + 1))
    assert ends[-1].sse in model.history_


def test_a_refusal_of_wide_sparse_rows_points_to_their_columns():
    with pytest.raises(InputError, match="Centres are dense in all 1,048,576 columns"):
        KMeans(200, memory_limit="1GB").fit(eye_array(500, 1 << 20, format="csr"))


def test_tables_may_pass_a_small_limit_but_not_a_large_one():
    x = mixture(400, 70, 6)
    assert bits(KMeans(130, memory_limit="1MB", max_iter=1).fit(x)) == bits(KMeans(130, max_iter=1).fit(x))
    with pytest.raises(InputError, match="too small for so many clusters"):
        KMeans(100_000, memory_limit="1GB").fit(da.zeros((200_000, 256), chunks=(1000, 256)))
