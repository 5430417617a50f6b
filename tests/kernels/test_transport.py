"""The prices of a transport problem are those that a linear programme finds."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dkmeans.kernels.balance.transport import Market, best_prices, loads_at, untie
from tests import plain
from tests.samples import mixture


def market_of(seed, share, weighted, reach=1e6):
    rng, (n, k) = np.random.default_rng(seed), (120, 6)
    x, amounts = mixture(n, 2, 3, seed), rng.integers(1, 9 if weighted else 2, n).astype(float)
    choices, mean = rng.permuted(np.tile(np.arange(k, dtype=np.int32), (n, 1)), axis=1), amounts.sum() / k
    costs = np.take_along_axis(plain.squared_distances(x, x[:k]), choices, axis=1)
    limits = np.full(k, np.floor(mean * (1 - share))), np.full(k, np.ceil(mean * (1 + share)))
    return Market(choices, costs, amounts, np.zeros(k), *limits, np.full(k, -reach), np.full(k, reach))


def least_cost(market):
    """Weight beyond a limit costs as much as a price may be."""
    (n, k), eye = market.costs.shape, np.eye(len(market.low))
    loads = market.choices.ravel() == np.arange(k)[:, None]
    limits = (
        np.block([[loads, -eye, 0 * eye], [-1.0 * loads, 0 * eye, -eye]]),
        np.r_[market.high, -market.low],
    )
    rows = np.c_[np.kron(np.eye(n), np.ones(k)), np.zeros((n, 2 * k))], market.amounts
    return linprog(np.r_[market.costs.ravel(), market.ceiling, -market.floor], *limits, *rows).fun


@pytest.mark.parametrize("reach", [1e4, 2.0])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("share", [0, 0.1, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_the_prices_give_the_bound_of_the_least_cost(seed, share, weighted, reach):
    market = market_of(seed, share, weighted, reach)
    prices, _ = best_prices(market, np.random.default_rng(seed).normal(size=6).clip(-2, 2), 0.1, False)
    paid = market.amounts @ (market.costs + prices[market.choices]).min(axis=1)
    assert paid - prices @ np.where(prices > 0, market.high, market.low) == pytest.approx(least_cost(market))


@pytest.mark.parametrize("seed", range(5))
def test_untied_offsets_give_every_row_its_pick(seed):
    market = market_of(seed, 0, False)
    prices, picks = best_prices(market, np.zeros(6), 0.1, False)
    offsets = untie(market, prices - prices.min(), picks, 1e-9)
    scores = market.costs + offsets[market.choices]
    np.testing.assert_array_equal(scores.argmin(axis=1), picks)
    assert np.diff(np.sort(scores)[:, :2]).min() > 4e-10
    assert (loads_at(market, offsets).tolist(), offsets.min()) == ([20] * 6, 0)
