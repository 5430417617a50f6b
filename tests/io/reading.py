"""Reads a source as the engine does, for tests to look at."""

import numpy as np
import pyarrow as pa

from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import Deferred, default_plan


def parts_of(source):
    return [p.task.compute(scheduler="sync") if isinstance(p, Deferred) else p for p in source.parts]


def blocks_of(source, plan=None):
    return [block for part in parts_of(source) for block in part.read(plan or default_plan(source))]


def values_of(source, plan=None):
    pieces = [block.values for block in blocks_of(source, plan)]
    return np.concatenate([np.empty((0, source.n_features)), *pieces], dtype=np.float64)


def kept_of(source):
    return pa.concat_tables(block.kept for block in blocks_of(source))


def read(data, **options):
    return values_of(open_dataset(data, **options)._source(quiet=True))


def assert_same(found, expected):
    np.testing.assert_array_equal(found, np.asarray(expected, np.float64), strict=True)
