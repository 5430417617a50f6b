"""The scores of a mini-batch step are those of their definition in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.arrays import frozen
from dkmeans.kernels.minibatch.clusters import Targets
from dkmeans.passes.minibatch.scoring import ScoreBatch, Units, regrouped
from dkmeans.prepare.blocks import UNWEIGHTED
from dkmeans.summaries.totals import FixedPoint
from tests import plain
from tests.samples import mixture

F = np.float32


def summed_in_lanes(values, n_lanes):
    """16 running sums over the columns, which are then halved and added down to so many."""
    sums = np.cumsum(values.reshape(len(values), -1, 16), axis=1, dtype=F)[:, -1]
    while sums.shape[1] > n_lanes:
        sums = sums[:, : sums.shape[1] // 2] + sums[:, sums.shape[1] // 2 :]
    return sums


def coded(points, shift):
    """Codes, their step, and the squared norm of what they stand for."""
    values = np.pad(((points - shift[:-1]) * shift[-1]).astype(F), [(0, 0), (0, -points.shape[1] % 64)])
    fours = summed_in_lanes((values * values).reshape(-1, 64), 4).reshape(len(values), -1, 2, 2)
    widest = (fours[..., 0] + fours[..., 1]).max(axis=(1, 2))
    step = np.maximum((np.sqrt(widest) + F(2.0**-50)) / F(178), np.abs(values).max(axis=1) / F(90))
    codes = np.rint(values * (F(1) / step)[:, None])
    return codes.astype(np.int64), step, summed_in_lanes(codes * codes, 1)[:, 0] * step * step


def plain_scores(x, centers, factors, shift, offsets=0):
    if shift is None:
        return (plain.squared_distances(x, centers) + offsets) * factors
    (a, a_steps, a_norms), (b, b_steps, b_norms) = coded(x, shift), coded(centers, shift)
    products = (a @ b.T).astype(F) * (F(-2) * b_steps) * a_steps[:, None]
    return (
        (products + (b_norms + F(offsets * shift[-1] ** 2)) + a_norms[:, None]) * factors.astype(F)
    ).astype(float)


ROWS = {
    "mixture": lambda d: mixture(300, d, 5),
    "ties": lambda d: np.random.default_rng(0).integers(-1, 2, (20, d)).repeat(15, axis=0) * 1.0,
    "extremes": lambda d: np.random.default_rng(0).choice([-1.0, 1.0], (300, d)) * (np.arange(d) % 4 < 2),
}


@pytest.mark.parametrize(("in_groups", "offset"), [(False, 0.0), (True, 0.0), (False, 0.3), (True, 0.3)])
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(("d", "by_codes"), [(3, False), (20, False), (16, True), (70, True), (259, True)])
def test_the_two_best_scores_are_the_plain_ones(d, by_codes, rows, in_groups, offset):
    thresholds, search = replace(FOR_PASSES, most_scored=18, group_size=6), "groups" if in_groups else "all"
    x, shift = frozen(ROWS[rows](d).astype(F)), np.append(np.zeros(d), 0.25) if by_codes else None
    centers, factors = x[::4].astype(float), 1 - 1 / (2 + np.arange(75) % 3)
    units = Units(1, 1, 1e9, thresholds, search, shift)
    grouping, offsets = regrouped(centers, None, units), offset * d * (np.arange(75) % 4)
    scores, order = plain_scores(x, centers, factors, shift, offsets), np.arange(75)
    if in_groups:
        groups, guides = grouping
        near = np.where(
            np.isin(np.arange(len(guides)), groups), plain_scores(x, guides, np.ones(13), shift), np.inf
        )
        scores[(near > np.sort(near)[:, [2]])[:, groups]] = np.inf
        order = np.argsort(groups, kind="stable")
    axes, middles = np.eye(d, dtype=F)[np.arange(75) % d], np.full(75, 0.25)
    precisions = FixedPoint.widest(d + 1), FixedPoint.widest(2)
    batch = ScoreBatch(
        range(1), Targets(centers, factors, offsets, middles), axes, units, grouping, precisions
    )
    labels, sides = np.divmod(batch.groups(x, UNWEIGHTED, totals := precisions[1].zeros(75)), 2)
    best = np.sort(scores)[:, :2].clip(0) * (16 if by_codes else 1)
    np.testing.assert_array_equal(labels, order[scores[:, order].argmin(axis=1)])
    np.testing.assert_array_equal(sides, x[np.arange(len(x)), labels % d] > 0.25)
    expected = precisions[1].zeros(75)  # these sums are exact, so they show the last bit of any row's score
    distances = (best[:, 0] / factors[labels] - offsets[labels]).clip(0)
    expected.add(np.c_[distances, best[:, 1] - best[:, 0]], UNWEIGHTED, labels)
    np.testing.assert_array_equal(totals.carried(), expected.carried())
