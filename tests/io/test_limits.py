"""Absurd sizes are refused at once, and long reads can be ended."""

from pathlib import Path

import numpy as np
import pytest
import zarr

from dkmeans.errors import InputError
from dkmeans.io.dataset import open_dataset
from dkmeans.io.limits import LIMITS
from dkmeans.io.source import ReadPlan
from tests.io.reading import assert_same, values_of


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**13, 2), (1, 2), "10,000,000,000,000 rows; the limit"),
        ((10**20, 2), (1, 2), "rows; the limit"),
        ((10**10, 2), (1, 2), "10,000,000,000 chunks; the limit"),
        ((2, 10**12), (2, 10**6), "stored columns; the limit.*feature_dim"),
    ],
)
def test_a_store_beyond_a_limit_is_refused_as_it_is_opened(tmp_path, shape, chunks, message):
    zarr.create_array(tmp_path / "rows.zarr", shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(InputError, match=message):
        open_dataset(tmp_path / "rows.zarr", columns=[0])


def test_the_limit_on_rows_holds_in_memory_too():
    with pytest.raises(InputError, match="rows; the limit"):
        open_dataset(np.broadcast_to(1.0, (10**13, 2)))


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "formats.md").read_text().lower()
    assert all(f"| {what} | {most:,}".lower() in manual for what, most in LIMITS.items())


@pytest.mark.parametrize("shape", [(10**6, 2), (1, 60_000)])
def test_a_read_of_tiny_chunks_can_be_cancelled_after_a_few(tmp_path, shape):
    asked = []

    class Counting(zarr.storage.WrapperStore):
        async def get(self, key, *arguments, **options):
            asked.append(key)
            return await super().get(key, *arguments, **options)

    def check_cancelled():
        if len(asked) > 10:
            raise TimeoutError

    store = Counting(zarr.storage.LocalStore(tmp_path))
    source = open_dataset(zarr.create_array(store, shape=shape, chunks=(1, 1), dtype="f4"))._source(
        quiet=True
    )
    asked.clear()
    with pytest.raises(TimeoutError):
        values_of(source, ReadPlan(1 << 20, 1 << 26, check_cancelled=check_cancelled))
    assert len(asked) < 600
    assert max(part.n_rows for part in source.parts) <= 2000


def test_a_box_of_many_chunks_is_put_together_in_order():
    values = np.arange(1, 601.0).reshape(30, 20)
    assert_same(values_of(open_dataset(zarr.create_array({}, data=values, chunks=(1, 1)))._source()), values)
