"""Dask frames whose rows have been moved about, and whose weights tell which row they belong to."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

from dkmeans import open_dataset
from dkmeans.io.counting import over_parts
from dkmeans.io.source import default_plan

_A = np.arange(600.0)
_RANDOM = np.random.default_rng(0)
LEFT = pd.DataFrame(
    {"a": _A, "w": 2 * _A + 1, "key": _RANDOM.integers(0, 20, 600), "id": _RANDOM.permutation(600)}
)


def in_random_order(rows):
    return rows.sample(frac=1, random_state=np.random.default_rng())


def _merged(frame, n_partitions=2, **options):
    return frame.merge(dd.from_pandas(pd.DataFrame({"key": range(20), "one": 1}), n_partitions), **options)


STEPS = {
    "merge": _merged,
    "broadcast merge": lambda frame: _merged(frame, broadcast=True),
    "persisted merge": lambda frame: _merged(frame).persist(),
    "shuffle": lambda frame: frame.shuffle("key"),
    "filter": lambda frame: frame[frame["key"] > 4],
    "empty partitions": lambda frame: frame[(frame["a"] < 150) | (frame["a"] >= 330)],
    "filtered merge": lambda frame: _merged(frame).query("id > 99"),
    "unique index": lambda frame: frame.set_index("id"),
    "index with ties": lambda frame: frame.set_index("key"),
    "sort": lambda frame: frame.sort_values("id", ascending=False).sort_values("a"),
    "repartition": lambda frame: frame.repartition(npartitions=3),
    "divided shuffle": lambda frame: frame.shuffle("key").repartition(npartitions=6),
    "distinct": lambda frame: frame.drop_duplicates(split_out=2),
    "random order": lambda frame: frame.map_partitions(in_random_order),
}


def frame_of(step):
    return STEPS[step](dd.from_pandas(LEFT, 4))


def assert_paired(rows, weights):
    source = open_dataset(rows)._source(weights=weights)
    plan = default_plan(source)
    found = over_parts(lambda part, plan: list(part.read(plan)), source.parts, plan)
    pairs = np.concatenate([np.c_[block.values, block.weights] for blocks in found for block in blocks])
    assert len(np.unique(pairs[:, 0])) == len(pairs) > 400
    np.testing.assert_array_equal(pairs[:, 1], 2 * pairs[:, 0] + 1)
