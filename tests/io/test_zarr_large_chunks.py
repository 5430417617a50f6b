"""A large local chunk is decoded without Zarr, which stays the judge of all that is unusual."""

import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, TransposeCodec, ZstdCodec

from dkmeans import InputError, open_dataset
from dkmeans.io.arrays import parts, zarr_large_chunks, zarr_stores

X = np.random.default_rng(0).normal(size=(10, 4)).astype(np.float32)
LAYOUTS = {
    "default": ({}, 2),  # the third chunk is not full
    "checksum": ({"compressors": ZstdCodec(checksum=True)}, 2),
    "other keys": ({"chunk_key_encoding": {"name": "v2"}}, 2),
    "big-endian": ({"serializer": BytesCodec(endian="big")}, 0),
    "transposed": ({"filters": [TransposeCodec(order=(1, 0))]}, 0),
    "blosc": ({"compressors": BloscCodec()}, 0),
    "two compressors": ({"compressors": [ZstdCodec(), Crc32cCodec()]}, 0),
    "shards": ({"shards": (8, 4)}, 0),
    "format 2": ({"zarr_format": 2, "order": "F"}, 0),
}


@pytest.fixture
def decoded(monkeypatch):
    """Whether each box was decoded without Zarr, when every chunk counts as large."""
    found = []

    def watched(array, box):
        found.append((chunk := zarr_large_chunks.large_chunk(array, box)) is not None)
        return chunk

    monkeypatch.setattr(zarr_large_chunks, "_LARGE", 1)
    monkeypatch.setattr(parts, "_READ_BYTES", 64)
    monkeypatch.setattr(zarr_stores, "large_chunk", watched)
    return found


@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_the_default_codecs_are_decoded_and_all_give_the_rows(layout, decoded, tmp_path):
    options, n_decoded = LAYOUTS[layout]
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(4, 4), **options)
    np.testing.assert_array_equal(open_dataset(tmp_path / "x.zarr").to_dask().compute(), X)
    assert sum(decoded) == n_decoded


@pytest.mark.parametrize("n_values", [None, 12, 20], ids=["cut short", "too few values", "too many"])
def test_a_damaged_chunk_is_named(n_values, decoded, tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(4, 4))
    chunk = tmp_path / "x.zarr/c/1/0"
    if n_values:
        zarr.create_array(tmp_path / "other.zarr", data=np.ones(n_values, np.float32), chunks=(n_values,))
    chunk.write_bytes((tmp_path / "other.zarr/c/0").read_bytes() if n_values else chunk.read_bytes()[:-5])
    with pytest.raises(InputError, match="chunk c/1/0 of"):
        open_dataset(tmp_path / "x.zarr").to_dask().compute()
