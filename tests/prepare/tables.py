"""A mixed table, and its preparation in plain pandas and NumPy."""

import numpy as np
import pandas as pd

from dkmeans import Prepare

PREPARE = Prepare(
    exclude=["id"],
    log=["spend"],
    clip=0.02,
    fill={"spend": "median", "age": 40},
    scale="zscore",
    categories=["plan", "region"],
    dates=["joined"],
    weights={"age": 2, "region": 0.5},
)


def customers(n_rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    kind = rng.integers(0, 3, n_rows)
    frame = pd.DataFrame(
        {
            "id": np.arange(n_rows),
            "spend": np.exp(rng.normal(2 + kind, 1)).round(2),
            "plan": np.array(["free", "pro", "team"])[(kind + (rng.random(n_rows) < 0.2)) % 3],
            "age": rng.normal(30 + 10 * kind, 6).round(),
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 30_000, n_rows), "h"),
            "region": rng.choice([2, 10, 33], n_rows),
        }
    )
    for name in "spend", "plan", "age":
        frame[name] = frame[name].mask(rng.random(n_rows) < 0.05)
    frame.loc[7, "plan"] = "trial"  # rare
    return frame


def quantile(values, share):
    return np.quantile(values, share, axis=0, method="averaged_inverted_cdf")


def by_hand(frame):
    """Return the rows as `PREPARE` should make them."""
    spend = np.log1p(frame["spend"].fillna(frame["spend"].median()))
    days = (frame["joined"] - pd.Timestamp(0)) / pd.Timedelta(days=1)
    x = np.column_stack([spend, frame["age"].fillna(40), days])
    x = x.clip(quantile(x, 0.02), quantile(x, 0.98))
    plan, region = frame["plan"], frame["region"]
    plans = [plan == "free", plan == "pro", plan == "team", plan.isna(), plan == "trial"]
    regions = [region == 2, region == 10, region == 33, region < 0]
    levels = np.column_stack([*plans, *(0.5 * one for one in regions)]) * np.sqrt(0.5)
    return np.hstack([(x - x.mean(axis=0)) / x.std(axis=0) * [1, 2, 1], levels])
