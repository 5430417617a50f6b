"""What the engine may expect of every reader."""

import pickle

import numpy as np
import pytest

from dkmeans.errors import InputError
from dkmeans.io.counting import counted
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import ReadPlan, default_plan
from tests.io.cases import ONLY_FLOAT32, READERS
from tests.io.reading import assert_same, blocks_of, kept_of, parts_of, values_of

VALUES = np.random.default_rng(0).normal(size=(120, 4)) * [1, 1e-12, 1e12, 100]
VALUES[[5, 119], [1, 3]] = np.nan


@pytest.fixture(scope="module", params=READERS)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def values(case):
    return VALUES.astype("f4").astype("f8") if case in ONLY_FLOAT32 else VALUES


@pytest.fixture(scope="module")
def dataset(case, values, tmp_path_factory):
    return open_dataset(READERS[case](values, tmp_path_factory.mktemp(case)))


def names(dataset):
    return dataset.columns or tuple(map(str, range(dataset.n_features)))


@pytest.mark.parametrize(
    "plan", [ReadPlan(1000, 1 << 26), ReadPlan(7, 2000), ReadPlan(50, 2000, scratch_dir=False)], ids=str
)
def test_rows_come_in_order_and_no_block_is_longer_than_planned(dataset, values, plan):
    source = dataset._source(n_parts=3)
    blocks = blocks_of(source, plan)
    assert_same(np.concatenate([block.values for block in blocks], dtype=np.float64), values)
    assert all(0 < len(block.values) <= plan.block_rows for block in blocks)
    assert all(np.can_cast(block.values.dtype, source.dtype) for block in blocks)


def test_a_pickled_part_reads_the_same_blocks_from_another_folder(dataset, tmp_path, monkeypatch):
    parts = parts_of(dataset._source())
    monkeypatch.chdir(tmp_path)
    plan, n_rows = ReadPlan(50, 1 << 26), 0
    for part in parts:
        for ours, theirs in zip(part.read(plan), pickle.loads(pickle.dumps(part)).read(plan), strict=True):
            np.testing.assert_array_equal(ours.values, theirs.values, strict=True)
            n_rows += len(theirs.values)
    assert n_rows == 120


def test_counted_lengths_are_the_lengths_read(dataset):
    source = dataset._source()
    plan = default_plan(source)
    lengths = [sum(len(block.values) for block in part.read(plan)) for part in parts_of(source)]
    assert [part.n_rows for part in counted(source, plan).parts] == lengths
    assert sum(lengths) == 120
    assert source.n_rows in (None, 120)


def test_columns_are_chosen_in_the_order_given(dataset, values):
    a, _, c, d = names(dataset)
    assert_same(values_of(open_dataset(dataset, columns=[d, a, c])._source()), values[:, [3, 0, 2]])
    assert_same(values_of(open_dataset(dataset, exclude=c)._source()), values[:, [0, 1, 3]])
    with pytest.raises(InputError, match="has no column 'depth'"):
        open_dataset(dataset, columns="depth")


def test_a_column_serves_as_weights_or_is_kept(dataset, values):
    a, _, c, _ = names(dataset)
    source = dataset._source(weights=a, keep=[c])
    assert_same(values_of(source), values[:, 1:])
    assert_same(np.concatenate([block.weights for block in blocks_of(source)]), values[:, 0])
    kept = kept_of(source)
    assert kept.schema == source.kept_schema
    assert_same(kept[c].to_numpy().astype(np.float64), values[:, 2])


def test_an_array_of_weights_follows_the_rows(dataset):
    source = dataset._source(weights=np.arange(120))
    assert_same(np.concatenate([block.weights for block in blocks_of(source)]), np.arange(120))
    with pytest.raises(InputError, match=r"shape \(119,\).* 120 rows"):
        dataset._source(weights=np.ones(119))


def test_nodata_reads_as_missing(dataset, values):
    expected = values.copy()
    expected[9, 2] = np.nan
    assert_same(values_of(open_dataset(dataset, nodata=values[9, 2])._source()), expected)


def test_to_dask_has_whole_rows(dataset, values):
    array = dataset.to_dask()
    assert array.chunks[1] == (4,)
    assert_same(array.compute().astype(values.dtype), values)
