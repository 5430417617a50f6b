"""The filter and the bounds never change a label that the float64 definition gives."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pytest

from dkmeans.arrays import Array, frozen
from dkmeans.kernels.search.nearest import (
    Bounds,
    Frame,
    Search,
    bounds_bytes,
    codes_pay,
    is_grouped,
    n_lower_bounds,
)
from tests.teams import led_team

Rng = np.random.Generator

# (columns, centres): each kernel, with whole and ragged vectors, and groups of one panel and of several.
TILED = [(1, 1), (1, 5), (2, 7), (3, 3), (4, 16), (5, 2), (7, 32), (16, 33), (33, 9), (100, 12)]
GROUPED = [(17, 500), (128, 65), (35, 470), (130, 127), (32, 1100)]  # the last three on codes
DTYPES = [np.float32, np.float64]


def squared_distances(x: Array, centers: Array, dtype: type = np.float64) -> Array:
    out = np.zeros((len(x), len(centers)), dtype)
    for column, center_column in zip(x.T.astype(dtype), centers.T.astype(dtype), strict=True):
        out += (column[:, None] - center_column) ** 2
    return out


def true_gaps(x: Array, centers: Array, labels: Array, scale: float) -> Array:
    """How much farther than the labelled centre the nearest other one is, in the frame's units."""
    distances = np.zeros((len(x), len(centers)))
    for column, center_column in zip(x.T, centers.T, strict=True):
        distances += ((column[:, None] - center_column) * scale) ** 2
    distances = np.sqrt(distances)
    own = distances[np.arange(len(x)), labels]
    distances[np.arange(len(x)), labels] = np.inf
    return distances.min(axis=1) - own


def blobs(rng: Rng, n: int, d: int) -> Array:
    mixing = rng.normal(size=(min(d, 4), d))
    latent = 2 * rng.normal(size=(12, len(mixing)))[rng.integers(12, size=n)]
    return (latent + rng.normal(size=latent.shape)) @ mixing + 0.1 * rng.normal(size=(n, d))


def with_outlier(rng: Rng, n: int, d: int) -> Array:
    x = blobs(rng, n, d)
    x[n // 2, 0] = 1e30
    return x


CASES: dict[str, tuple[Callable[[Rng, int, int], Array], list[type]]] = {
    "blobs": (blobs, DTYPES),
    "lattice": (lambda rng, n, d: rng.integers(3, size=(n, d)) * (np.arange(d) < 5), DTYPES),
    "constant": (lambda rng, n, d: np.full((n, d), 0.1), DTYPES),
    "shifted by 1e6": (lambda rng, n, d: blobs(rng, n, d) + 1e6, [np.float32]),
    "shifted by 1e12": (lambda rng, n, d: blobs(rng, n, d) + 1e12, [np.float64]),
    "far apart": (lambda rng, n, d: blobs(rng, n, d) + 1e5 * rng.integers(2, size=(n, 1)), DTYPES),
    "mixed units": (lambda rng, n, d: blobs(rng, n, d) * np.where(np.arange(d) % 2, 1e12, 1e-12), DTYPES),
    "outlier": (with_outlier, DTYPES),
    "subnormal float32": (lambda rng, n, d: blobs(rng, n, d) * 1e-43, DTYPES),
    "subnormal squares": (lambda rng, n, d: blobs(rng, n, d) * 2.0**-537, [np.float64]),
    "subnormal float64": (lambda rng, n, d: blobs(rng, n, d) * 1e-320, [np.float64]),
    "largest float32": (lambda rng, n, d: np.tanh(blobs(rng, n, d)) * 3.4e38, [np.float32]),
    "near 2^499": (lambda rng, n, d: np.tanh(blobs(rng, n, d)) * 2.0**499, [np.float64]),
}


def lloyd(x: Array, centers: Array, n_steps: int) -> Iterator[Array]:
    for _ in range(n_steps):
        yield centers
        labels = squared_distances(x, centers).argmin(axis=1)
        centers = centers.copy()
        for k in np.unique(labels):
            centers[k] = x[labels == k].mean(axis=0, dtype=np.float64)


def blank(n: int, k: int, d: int) -> Bounds:
    return Bounds.blank(n, k, n_lower_bounds(k, d))


def follow(x: Array, path: Iterable[Array], reach: float = 0.0) -> list[int]:
    """Check every promise of `update` along a path of centres. Returns the distances evaluated per step."""
    x, path = frozen(x), list(path)
    frame, bounds = Frame.around(path[0], reach).grouped(path[0]), blank(len(x), *path[0].shape)
    work, before, old_gaps = [], None, None
    for centers in path:
        search, old = Search(centers, frame), bounds.labels.copy()
        drift = None if before is None else search.drifts(Search(before))
        moves, n_distances = search.update(x, bounds, drift)
        expected = squared_distances(x, centers).argmin(axis=1)
        np.testing.assert_array_equal(bounds.labels, expected)
        np.testing.assert_array_equal(search.labels(x), expected)
        changed = np.flatnonzero(old != expected)
        np.testing.assert_array_equal(
            moves[np.argsort(moves[:, 0])], np.c_[changed, old[changed], expected[changed]]
        )

        gaps = true_gaps(x, centers, expected, frame.scale)
        assert ((bounds.gaps() <= gaps) | (bounds.gaps() == 0)).all()
        if drift is not None and len(centers) > 1:
            noise = 2.0**-44 * frame.scale * max(np.ptp(np.r_[x, centers, before], axis=0))  # of `true_gaps`
            lost = old_gaps - true_gaps(x, centers, old, frame.scale)
            others = np.where(old[:, None] == np.arange(len(centers)), 0, drift).max(axis=1)
            assert (lost - noise <= drift[old] + others).all()
        work.append(n_distances)
        before, old_gaps = centers, gaps
    return work


def some_rows(rng: Rng, x: Array, k: int) -> Array:
    return x[rng.integers(len(x), size=k)].astype(np.float64)


@pytest.mark.parametrize(("d", "k"), TILED + GROUPED)
@pytest.mark.parametrize("case", CASES)
def test_labels_follow_the_definition_through_lloyd(case: str, d: int, k: int) -> None:
    rng = np.random.default_rng([d, k])
    make, dtypes = CASES[case]
    for dtype in dtypes:
        x = make(rng, 101, d).astype(dtype)
        follow(x, lloyd(x, some_rows(rng, x, k), 4), reach=np.ptp(x.astype(np.float64), axis=0).max())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("d", "k"), [(2, 7), (5, 16), (3, 29), (4, 40), (47, 350)])
def test_bounds_stay_true_and_save_work_over_many_iterations(d: int, k: int, dtype: type) -> None:
    rng = np.random.default_rng(1)
    x = blobs(rng, 2501 if d < 30 else 1001, d).astype(dtype)
    work = follow(x, lloyd(x, some_rows(rng, x, k), 20))
    assert work[-1] < work[0] / 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("d", "k"), TILED[1:] + GROUPED[:4])
def test_near_ties_are_decided_by_the_definition(d: int, k: int, dtype: type) -> None:
    rng = np.random.default_rng(2)
    centers = blobs(rng, k, d)
    apart = squared_distances(centers, centers) + np.diag(np.full(k, np.inf))
    a = rng.integers(k, size=203)
    b = apart.argmin(axis=1)[a]
    offsets = rng.normal(size=(len(a), 1)) * 10.0 ** rng.integers(-17, -2, size=(len(a), 1))
    x = (centers[a] + (0.5 + offsets) * (centers[b] - centers[a])).astype(dtype)
    follow(x, [centers + size * rng.normal(size=(k, d)) for size in (0, 1e-15, 1e-10, 1e-7, 1e-5, 0)])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("d", "k"), [(2, 6), (5, 18), (44, 400)])
def test_the_first_of_equal_centres_wins(d: int, k: int, dtype: type) -> None:
    rng = np.random.default_rng(3)
    x = blobs(rng, 151, d).astype(dtype)
    distinct = some_rows(rng, x, k)
    doubled = np.r_[distinct[k // 2 :], distinct[k // 2 :]]
    follow(x, [distinct, doubled, doubled, distinct, distinct[[0] * k]])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("jump", [1e2, 1e4, 1e5, 1e10, 1e25, 1e100])
@pytest.mark.parametrize(("d", "k"), [(3, 5), (60, 280)])
def test_centres_and_rows_may_leave_the_frame(d: int, k: int, jump: float, dtype: type) -> None:
    rng = np.random.default_rng(4)
    x = blobs(rng, 101, d)
    x[::7] *= min(jump, 1e30)
    home = blobs(rng, k, d)
    one_away = np.r_[home[:-1], x[:1]]
    follow(x.astype(dtype), [home, one_away, one_away, home, home * jump, home * jump, home, home + 0.01])


@pytest.mark.parametrize("n", [0, 1, 2, 7, 31, 33, 63, 64, 65, 128, 257])
@pytest.mark.parametrize(("d", "k"), [(1, 2), (3, 5), (6, 5), (60, 280)])
def test_any_number_of_rows_will_do(d: int, k: int, n: int) -> None:
    rng = np.random.default_rng(5)
    centers = blobs(rng, k, d)
    follow(blobs(rng, n, d), [centers, centers + 0.1, centers])


@pytest.mark.parametrize("rows", [slice(13, 150), np.arange(3, 200, 3)], ids=["slice", "indices"])
@pytest.mark.parametrize(("d", "k"), [(3, 5), (60, 280)])
def test_taken_bounds_serve_their_rows_alone(d: int, k: int, rows: Array | slice) -> None:
    rng = np.random.default_rng(6)
    x = frozen(blobs(rng, 200, d))
    before, after = lloyd(x, some_rows(rng, x, k), 2)
    frame, bounds = Frame.around(before), blank(len(x), k, d)
    Search(before, frame).update(x, bounds, None)
    others = np.delete(np.arange(len(x)), rows)
    kept, part, search = bounds.take(others), bounds.take(rows), Search(after, frame)
    search.update(frozen(x[rows]), part, search.drifts(Search(before)))
    np.testing.assert_array_equal(part.labels, squared_distances(x[rows], after).argmin(axis=1))
    np.testing.assert_array_equal(bounds.take(others).labels, kept.labels)
    np.testing.assert_array_equal(bounds.take(others).gaps(), kept.gaps())


@pytest.mark.parametrize(("d", "k"), [(2, 3), (2, 12), (2, 20), (2, 32), (2, 33), (60, 280)])
def test_each_centres_drift_reaches_its_own_rows(d: int, k: int) -> None:
    rng = np.random.default_rng(7)
    path = [blobs(rng, k, d)]
    x = np.resize(path[0], (192, d)) + 0.01 * rng.normal(size=(192, d))
    for one in range(0, k, 1 if d == 2 else 37):  # with two on the move, their rows lose more than others
        path.append(path[-1].copy())
        path[-1][[one, one - 1]] += 0.02 * rng.normal(size=(2, d))
    follow(x, path)


def test_a_row_may_visit_more_groups_than_a_word_has_bits() -> None:
    rng = np.random.default_rng(8)
    centers = blobs(rng, 1270, 80)
    assert n_lower_bounds(*centers.shape) == 40
    last_group = centers[Frame.around(centers).grouped(centers).order[-16:]]
    follow(np.r_[last_group + 0.01, blobs(rng, 20, 80)], [centers, centers + 0.01])


def test_the_definition_decides_alone_beyond_the_proven_number_of_columns() -> None:
    x = frozen(np.random.default_rng(9).normal(size=(3, 2**18 + 1)))
    bounds = blank(3, *x.shape)
    Search(x[::-1].copy()).update(x, bounds, None)
    assert bounds.labels.tolist() == [2, 1, 0]
    assert not bounds.gaps().any()


def test_the_shapes_here_reach_both_kernels_and_both_filters() -> None:
    assert not any(is_grouped(k, d) for d, k in TILED)
    assert all(is_grouped(k, d) and not codes_pay(k, d) for d, k in GROUPED[:2])
    assert all(codes_pay(k, d) for d, k in [*GROUPED[2:], (44, 400), (47, 350), (60, 280)])


@pytest.mark.parametrize(("d", "k"), TILED + GROUPED)
def test_bounds_bytes_is_the_size_of_a_rows_bounds(d: int, k: int) -> None:
    bounds = blank(10, k, d)
    assert bounds.labels.nbytes + bounds.first.nbytes + bounds.lower.nbytes == 10 * bounds_bytes(
        n_lower_bounds(k, d)
    )


@pytest.mark.parametrize("most", [8, 24])
def test_fewer_and_wider_groups_will_do(most: int) -> None:
    rng = np.random.default_rng(10)
    x = frozen(blobs(rng, 300, 64))
    path = list(lloyd(x, blobs(rng, 1000, 64), 4))
    frame, bounds = Frame.around(path[0]).grouped(path[0]), Bounds.blank(len(x), 1000, most)
    for before, centers in zip([None, *path], path, strict=False):
        search = Search(centers, frame)
        search.update(x, bounds, None if before is None else search.drifts(Search(before)))
        np.testing.assert_array_equal(bounds.labels, squared_distances(x, centers).argmin(axis=1))


@pytest.mark.parametrize(("case", "expected"), [("blobs", [True]), ("far apart", [True, False])])
def test_float32_takes_over_where_codes_cannot_tell_centres_apart(case: str, expected: list[bool]) -> None:
    rng = np.random.default_rng(11)
    x = frozen(CASES[case][0](rng, 900, 64) + rng.normal(size=(900, 64)))
    search = Search(some_rows(rng, x, 400))
    np.testing.assert_array_equal(search.labels(x), squared_distances(x, search.centers).argmin(axis=1))
    assert list(search._tables) == expected
    search = Search(search.centers)
    np.testing.assert_array_equal(search.ranked(x, 3), ranks_of(x, search)[:3])
    assert list(search._tables) == expected


def ranks_of(x: Array, search: Search) -> Array:
    return np.argsort(squared_distances(x, search.centers) + search.offsets, axis=1, kind="stable").T


@pytest.mark.parametrize(("d", "k"), [(1, 1), (3, 20), (33, 9), (17, 500), (130, 127), (17, 2100)])
@pytest.mark.parametrize("case", CASES)
def test_ranks_are_the_definitions(case: str, d: int, k: int) -> None:
    """Some centres are equal, some all but equal, and some have an offset that hides their distances."""
    rng, (make, dtypes) = np.random.default_rng([16, d]), CASES[case]
    for dtype in dtypes:
        x = frozen(make(rng, 53, d).astype(dtype))
        centers = x[rng.integers(len(x), size=k)] * (
            1 - rng.choice([0, 2.0**-52, 2.0**-24, 0.1], size=(k, 1))
        )
        distances = squared_distances(x, centers)
        for offsets in None, rng.choice([0, 1e300], size=k), rng.choice([0, np.inf], size=k):
            order = ranks_of(x, search := Search(centers, offsets=offsets))
            for n_wanted in {1, min(8, k), min(k, 500) if offsets is None else 1}:
                labels, squares = search.nearest(x, n_wanted)
                np.testing.assert_array_equal(labels.T, order[:n_wanted])
                np.testing.assert_array_equal(squares, np.take_along_axis(distances, labels, 1))


@pytest.mark.parametrize(("d", "k"), [(3, 20), (130, 127)])
def test_threads_share_the_ranks_and_none_is_given_that_is_not_there(d: int, k: int) -> None:
    rng = np.random.default_rng(17)
    x, search = frozen(blobs(rng, 2_000_000 // (d * k), d).repeat(5, axis=0)), Search(blobs(rng, k, d))
    with led_team(3):
        np.testing.assert_array_equal(search.ranked(x, 4), ranks_of(x[::5], search)[:4].repeat(5, axis=1))
    assert search.ranked(x[:0], 4).shape == (4, 0)
    for rows, n_wanted in (x, 0), (x, k + 1), (x[:, 1:], 1):
        with pytest.raises(IndexError, match="too few, or for other rows"):
            search.ranked(rows, n_wanted)


@pytest.mark.parametrize("d", [1, 4, 7, 130])
@pytest.mark.parametrize("dtype", DTYPES)
def test_own_distances_are_added_from_column_to_column(d: int, dtype: type) -> None:
    rng = np.random.default_rng(18)
    x, centers = frozen(blobs(rng, 23, d).astype(dtype)), blobs(rng, 5, d)
    labels = rng.integers(5, size=23, dtype=np.int32)
    expected = squared_distances(x, centers)[np.arange(23), labels]
    np.testing.assert_array_equal(Search(centers).own_distances(x, labels), expected)


@pytest.mark.parametrize(("d", "k"), [(3, 1), (5, 18), *GROUPED[1:4]])
@pytest.mark.parametrize("case", ["blobs", "lattice", "outlier", "near 2^499"])
def test_the_nearest_other_centre_is_the_definitions(case: str, d: int, k: int) -> None:
    rng = np.random.default_rng(12)
    x = frozen(CASES[case][0](rng, 70, d).astype(np.float64))
    centers = some_rows(rng, x, k)
    distances = squared_distances(x, centers)
    labels = np.where(np.arange(len(x)) % 3, distances.argmin(axis=1), 0).astype(np.int32)
    for offsets in np.zeros(k), rng.random(k) * np.median(distances):
        others = np.where(labels[:, None] == np.arange(k), np.inf, distances + offsets)
        found = Search(centers, offsets=offsets).other_distances(x, labels)
        np.testing.assert_array_equal(found, others.min(axis=1))


@pytest.mark.parametrize(("d", "k"), [(1, 5), (3, 3), (16, 33), *GROUPED[:3]])
@pytest.mark.parametrize("case", CASES)
def test_offsets_count_in_labels_bounds_and_ranks(case: str, d: int, k: int) -> None:
    rng = np.random.default_rng([15, d])
    make, dtypes = CASES[case]
    x = frozen(make(rng, 131, d).astype(dtypes[0]))
    first, second = lloyd(x, some_rows(rng, x, k), 2)
    typical = np.median(squared_distances(x, first))
    some = typical * rng.integers(3, size=k) / 2
    nudged, huge = some * (1 + 1e-7 * rng.random(k)), min(typical, 1e280) * 1e20 * (np.arange(k) % 2)
    path = [(first, some), (first, nudged), (first, 0.9 * some), (second, some[::-1].copy()), (second, huge)]
    frame, bounds, before = Frame.around(first).grouped(first), blank(len(x), k, d), None
    for centers, offsets in [*path, (second, 0 * some)]:
        search = Search(centers, frame, offsets)
        search.update(x, bounds, before and search.drifts(before))
        order, before = np.argsort(squared_distances(x, centers) + offsets, axis=1, kind="stable").T, search
        np.testing.assert_array_equal(bounds.labels, order[0])
        np.testing.assert_array_equal(Search(centers, offsets=offsets).labels(x), order[0])
        for n_wanted in min(k, 4), min(k, 20):
            np.testing.assert_array_equal(search.ranked(x, n_wanted), order[:n_wanted])


@pytest.mark.parametrize("d", [32, 64, 67, 200, 1100])
def test_codes_of_the_largest_magnitudes_do_not_overflow(d: int) -> None:
    """Points whose columns are all as large as they can be, or all in one word or one half of each word."""
    rng = np.random.default_rng(13)
    shapes = np.array([np.ones(d), np.arange(d) < 4, np.arange(d) % 4 < 2, np.arange(d) % 64 < 9])
    signs = np.where(rng.random((140, d)) < rng.choice([0, 0.02, 0.5], size=(140, 1)), -1, 1)
    points = shapes[rng.integers(4, size=140)] * signs * rng.uniform(0.9, 1, size=(140, 1))
    centers = np.r_[points, -points, 0.5 * points, -0.5 * points]
    search = Search(centers, Frame(np.zeros(d), 2.0**48, np.arange(len(centers))))
    x, bounds = frozen(1.01 * np.r_[points[:15], -points[:15]]), blank(30, len(centers), d)
    search.update(x, bounds, None)
    np.testing.assert_array_equal(bounds.labels, squared_distances(x, centers).argmin(axis=1))
    assert (bounds.gaps() <= true_gaps(x, centers, bounds.labels, 2.0**48)).all()
    assert list(search._tables) == [True]


@pytest.mark.parametrize(("d", "k"), [(3, 5), (60, 280)])
def test_bounds_of_other_rows_or_centres_are_refused(d: int, k: int) -> None:
    rng = np.random.default_rng(14)
    x, search = frozen(blobs(rng, 50, d)), Search(blobs(rng, k, d))
    misfits = (
        (blank(49, k, d), None),
        (blank(50, k + 1, d), None),
        (blank(50, k, d), np.zeros(k - 1, np.float32)),
    )
    for bounds, drifts in misfits:
        with pytest.raises(IndexError, match="other rows or centres"):
            search.update(x, bounds, drifts)
