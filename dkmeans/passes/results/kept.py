"""Makes room in a memory plan for kept columns, which may be far longer than the features."""

from __future__ import annotations

from dataclasses import replace

from dkmeans.io.reading import read_blocks
from dkmeans.io.source import Deferred, ReadPlan, Source

_SAMPLE = ReadPlan(block_rows=256, buffer_bytes=1 << 26, scratch_dir=False)


def with_kept_bytes(source: Source) -> Source:
    """Add to the source's `kept_bytes` an estimate of the bytes that a row's kept columns take.

    The length of texts and lists is that in the first rows. A Dask collection is not computed for it.
    """
    if source.kept_schema is None:
        return source
    import pyarrow as pa

    n_bytes = 8 * len(source.kept_schema)
    if not all(map(pa.types.is_primitive, source.kept_schema.types)):
        stored = (part for part in source.parts if not isinstance(part, Deferred))
        block = next(read_blocks(stored, _SAMPLE), None)
        if block is not None and block.kept is not None:
            n_bytes = block.kept.nbytes // len(block.values)
    return replace(source, kept_bytes=source.kept_bytes + n_bytes)
