from dataclasses import replace

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from dkmeans import KMeans, open_dataset
from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.arrays import frozen
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.kernels.search.nearest import Frame, Search
from dkmeans.passes.lloyd.boundary import Boundary, table_bytes
from dkmeans.passes.lloyd.bounds import Step
from dkmeans.passes.survey import survey
from dkmeans.prepare.blocks import UNWEIGHTED, Block
from dkmeans.summaries.moves import Table
from tests import plain
from tests.samples import bits, mixture


def check_along(x, path, room, offsets=None):
    """Take a boundary along a path of centres, and check each tally. Returns the number of scans."""
    with Rows(ScanSetup.of(open_dataset(x), 1), Needs(), Resources()) as rows:
        data = survey(rows, FOR_PASSES)
    frame, whole = Frame.around(path[0], data.reach).grouped(path[0]), Block(x, UNWEIGHTED, 0, len(x))
    blocks = [replace(whole, x=frozen(piece)) for piece in np.array_split(x, 5)]
    precision, n_scans = data.precision.sums, 0
    boundary = Boundary(precision, table_bytes(precision, *path[0].shape) + room, Search(path[0]), len(x))
    offsets, search = np.zeros((len(path), len(path[0]))) if offsets is None else offsets, None
    for number, centers in enumerate(path):
        before, search = search, Search(centers, frame, offsets[number])
        drifts = before and search.drifts(before)
        boundary.begin(step := Step(0, number, search, drifts, np.inf, anew=number % 7 == 0))
        if boundary.covers():
            boundary.update()
        else:
            n_scans += 1
            boundary.begin_scan()
            for at, block in enumerate(blocks):
                boundary.visit(at, block)
        if step.anew:
            table = Table.zeros(precision, len(centers))
        boundary.conclude().moves.add_to(table)
        labels = (plain.squared_distances(x, centers) + offsets[number]).argmin(axis=1)
        expected = precision.zeros(len(centers))
        expected.add(np.c_[x, np.ones(len(x))], UNWEIGHTED, labels.astype(np.int32))
        np.testing.assert_array_equal(table.counts, np.bincount(labels, minlength=len(centers)))
        np.testing.assert_array_equal(table.sums.carried(), expected.carried())
    return n_scans


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from([(1, 1), (1, 3), (2, 7), (5, 16), (9, 17), (64, 70)]),
    st.sampled_from([0.0, 0.01, 0.1, 0.4, 3.0]),
    st.sampled_from([(np.float32, 1.0), (np.float64, 2.0**-300), (np.float64, 2.0**300)]),
    st.booleans(),
)
def test_wherever_the_centres_wander_the_totals_are_those_of_a_plain_assignment(
    seed, shape, share, kind, ties
):
    (d, k), (dtype, unit), rng = shape, kind, np.random.default_rng(seed)
    x = mixture(1500, d, k, seed, spread=1.5)
    speeds = rng.random((k, 1)) ** 6 * 10.0 ** rng.integers(-3, 0)
    steps = rng.normal(size=(1, k, d)) * speeds * np.ones((15, 1, 1))
    steps[rng.integers(15), rng.integers(k)] += 0.1 * rng.normal(size=d)  # a centre at rest starts to move
    path = x[:k] + steps.cumsum(axis=0)
    if ties:
        x, path = np.round(4 * x) / 4, np.round(32 * path) / 32
    x = (x * unit).astype(dtype)
    check_along(x, list(path * unit), int(share * (x.nbytes + 44 * len(x))))


@pytest.mark.parametrize("speed", [0, 0.002])
@pytest.mark.parametrize(("d", "k"), [(2, 7), (9, 17), (64, 70)])
def test_offsets_may_wander_too(d, k, speed):
    x, rng = mixture(1500, d, k, spread=1.5), np.random.default_rng(d)
    path = x[:k] + speed * rng.normal(size=(15, k, d)).cumsum(axis=0)
    offsets = d * (rng.normal(size=k) + 0.002 * rng.normal(size=k) * np.arange(15)[:, None] ** 2).clip(0)
    assert 1 < check_along(x, list(path), x.nbytes // 2, offsets) < 15


def test_centres_at_rest_leave_more_margin_to_one_that_travels():
    x = mixture(20_000, 8, 48, spread=1.5)
    start = KMeans(16).fit(x).cluster_centers_
    moves = np.arange(40)[:, None, None] * np.full((16, 8), 0.01)
    only_one = check_along(x, list(start + moves * (np.arange(16) < 2)[:, None]), x.nbytes // 5)
    assert only_one <= check_along(x, list(start + moves), x.nbytes // 5) // 2


@pytest.mark.parametrize("scratch_dir", [None, False])
def test_with_a_fifth_of_the_rows_in_memory_most_iterations_read_nothing(scratch_dir, tmp_path):
    x = mixture(200_000, 8, 48, spread=1.5).astype(np.float32)
    zarr.create_array(path := tmp_path / "x.zarr", data=x, chunks=(4000, 8))
    settings = {"init": x[:16], "tol": 0, "max_iter": 80}
    model = KMeans(16, memory_limit=x.nbytes // 5 + 1_000_000, scratch_dir=scratch_dir, **settings).fit(path)
    assert model.n_passes_ <= model.n_iter_ // 2
    assert bits(model) == bits(KMeans(16, **settings).fit(x))
