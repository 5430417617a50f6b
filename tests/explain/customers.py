"""A small table of mixed columns with two plain segments, whose words would be markup or formulas."""

import numpy as np
import pandas as pd

from dkmeans import Prepare

PRO, HOSTILE = '=<b>"pro"</b>', "=1+1 <script>'$x$'"
PREPARE = Prepare(
    exclude=["id"], log=["spend"], fill="median", scale="zscore", categories=["plan"], dates=["joined"]
)


def customers(n_rows=400):
    """Every fourth customer spends much, comes seldom, has the plan PRO and joined late."""
    rng, is_rich = np.random.default_rng(0), np.arange(n_rows) % 4 == 0
    days = rng.integers(0, 100, n_rows) + 400 * is_rich
    return pd.DataFrame(
        {
            "id": np.arange(n_rows),
            "spend": np.where(is_rich, 1000, 10) * rng.lognormal(0, 0.3, n_rows),
            "visits": np.where(rng.random(n_rows) < 0.05, np.nan, rng.poisson(np.where(is_rich, 2, 30))),
            "plan": np.where(is_rich, PRO, rng.choice(["free", "free", "trial"], n_rows)),
            "joined": pd.Timestamp("2023-01-01") + pd.to_timedelta(days, "D"),
        }
    )
