"""Whatever the runs remember, the clusters are those of a plain assignment."""

from contextlib import contextmanager
from unittest import mock

import dask
import numpy as np
import pytest

from dkmeans import KMeans, open_dataset
from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.engine.memory.joined_runs import JoinedRuns
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.memory.run_cache import Run
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.passes.lloyd.assignment import Assign, Assigner
from dkmeans.passes.survey import survey
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.moves import Moves, Table
from tests import plain
from tests.samples import bits, mixture
from tests.teams import in_small_pieces


@contextmanager
def in_four_runs(x, weights=None):
    with dask.config.set(num_workers=2), in_small_pieces():
        setup = ScanSetup.of(open_dataset(x), 1, weights=weights)
    assert setup.n_runs == len(setup.source.parts) == 4
    with Rows(setup, Needs(), Resources()) as rows:
        yield survey(rows, FOR_PASSES)


@pytest.mark.parametrize("mishap", ["none", "forgets", "runs twice", "has little room", "has no room"])
@pytest.mark.parametrize("joined_in", [range(5), (), (0, 1, 3)], ids=["joined", "one by one", "by turns"])
@pytest.mark.parametrize(("d", "k"), [(3, 7), (20, 40)])
def test_the_clusters_are_exact_if_one_run(mishap, joined_in, d, k, monkeypatch):
    x, scan, room = mixture(160, d, 5, spread=1.0), Assign.scan, Run.room.fget
    w = np.random.default_rng(0).uniform(0.1, 5, len(x))
    scan_joined, troubled_in = Assign.scan_joined, set()

    def trouble(run, scan_again):
        if run.index == 1 and number in (2, 3):
            troubled_in.add(number)
            if mishap == "forgets":
                run.recall(Assign, 0)
            elif mishap == "runs twice":
                scan_again()

    def troubled(self, run):
        trouble(run, lambda: scan(self, run))
        return scan(self, run)

    def troubled_joined(self, runs):
        if number not in joined_in:
            return None
        trouble(runs.runs[1], lambda: scan_joined(self, runs))
        return scan_joined(self, runs)

    limit = {"has little room": 200, "has no room": 0}.get(mishap)
    monkeypatch.setattr(Assign, "scan", troubled)
    monkeypatch.setattr(Assign, "scan_joined", troubled_joined)
    if limit is not None:
        monkeypatch.setattr(
            Run, "room", property(lambda run: limit if run.index == 1 and number else room(run))
        )
        monkeypatch.setattr(JoinedRuns, "room", property(JoinedRuns.room.func))  # or it would not change
    centers, number = x[:k], 0
    with in_four_runs(x, w) as data:
        assign = Assigner(data)
        for number in range(5):  # noqa: B007  # the mishaps read it
            clusters, labels = assign({0: centers})[0], plain.nearest(x, centers)[0]
            np.testing.assert_array_equal(clusters.counts, np.bincount(labels))
            assert clusters.sse == plain.exact_sse(x, centers, labels, w)
            centers = clusters.means()
            np.testing.assert_array_equal(centers, plain.exact_means(x, labels, w))
    assert troubled_in == {2, 3}


@pytest.mark.parametrize("n_moved", [0, 3, 20, 200])
def test_moves_add_up_alike_as_rows_and_as_a_table(n_moved):
    rng, k = np.random.default_rng(n_moved), 12
    x = mixture(200, 5, 3)
    old, new = rng.integers(k, size=(2, len(x)), dtype=np.int32)
    new[n_moved:] = old[n_moved:]
    with in_four_runs(x) as data:
        precision = data.precision.sums
    table, expected = Table.zeros(precision, k), precision.zeros(k)
    for sums, labels in (table.sums, old), (expected, new):
        sums.add(np.c_[x, np.ones(len(x))], UNWEIGHTED, labels)
    parts = [Moves(precision, k) for _ in range(3)]
    for moves, rows in zip(parts, np.split(np.arange(n_moved), [n_moved // 20, n_moved // 2]), strict=True):
        moves.add(x, UNWEIGHTED, np.c_[rows, old[rows], new[rows]].astype(np.int32))
    touched = (parts[0] + parts[1] + parts[2]).add_to(table)
    np.testing.assert_array_equal(table.sums.carried(), expected.carried())
    np.testing.assert_array_equal(table.counts, np.bincount(new, minlength=k) - np.bincount(old, minlength=k))
    assert touched[np.r_[old[:n_moved], new[:n_moved]]].all()
    assert touched.sum() <= 2 * n_moved


def test_bounds_last_where_the_limit_is_below_the_size_of_the_rows(tmp_path):
    x = mixture(40_000, 64, 900, spread=1.0).astype(np.float32)
    np.save(path := tmp_path / "rows.npy", x)
    work, found, call = [], [], Assigner.__call__

    def counted(self, *arguments):
        clusters = call(self, *arguments)
        work[-1] = self._data.rows.n_distances
        return clusters

    for limit in None, x.nbytes:
        work.append(0)
        with dask.config.set(num_workers=2), mock.patch.object(Assigner, "__call__", counted):
            model = KMeans(300, init="first", max_iter=30, tol=0, memory_limit=limit).fit(path)
        found.append(bits(model))
    assert found[0] == found[1]
    assert work[1] <= 1.5 * work[0] < len(x) * 300 * model.n_iter_
