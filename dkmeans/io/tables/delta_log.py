"""A program that pickles to its output what the log of the Delta table in a local folder says.

It has a process of its own because deltalake cannot be interrupted, and aborts in the forked child of any
process that has used it.
"""

from __future__ import annotations

import pickle
import sys
from typing import Any
from urllib.parse import unquote

# Those that leave a file's values as they are, and the two that are applied.
_READER_FEATURES = {"timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}
_READER_FEATURES |= {"columnMapping", "deletionVectors"}
_NAME, _ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"
_MAPPINGS = {"none": (), "name": (_NAME,), "id": (_NAME, _ID)}


def current_files(folder: str) -> tuple[Any, list[tuple[str, dict[str, Any], bytes]]]:
    """Return the schema of the stored columns, and each file's path, keys and deleted rows as bits."""
    import numpy as np
    import pyarrow as pa
    from deltalake import DeltaTable

    table = DeltaTable(folder)
    features = set(table.protocol().reader_features or ())
    if unknown := {name.removesuffix("-preview") for name in features} - _READER_FEATURES:
        raise ValueError(f"it needs a reader of {', '.join(sorted(unknown))}")
    metadata = table.metadata()
    mapping = _MAPPINGS[metadata.configuration.get("delta.columnMapping.mode", "none").lower()]
    stored = (
        each for each in pa.schema(table.schema().to_arrow()) if each.name not in metadata.partition_columns
    )
    columns = pa.schema(_field(each, mapping) for each in stored)
    deleted = {}
    for block in table.deletion_vectors() if "deletionVectors" in features else ():
        for uri, kept in zip(*pa.record_batch(block).columns, strict=True):
            deleted[unquote(uri.as_py())] = np.packbits(~kept.values.to_numpy(zero_copy_only=False)).tobytes()
    actions, files = pa.table(table.get_add_actions(flatten=False)), []
    for row, path in enumerate(map(unquote, actions["path"].to_pylist())):
        keys = {key: actions["partition"][row][key] for key in metadata.partition_columns}
        uri = path if ":/" in path else unquote(table.table_uri).rstrip("/") + "/" + path
        files.append((path, {key: (v.as_py(), v.type) for key, v in keys.items()}, deleted.pop(uri, b"")))
    if deleted:
        raise ValueError(f"it deletes rows of {min(deleted)}, which is none of its files")
    return columns, files


def _field(field: Any, mapping: tuple[bytes, ...]) -> Any:
    """Return a field that may be null, with only the metadata by which it is found in a file."""
    import pyarrow as pa

    kind = field.type
    if pa.types.is_struct(kind):
        kind = pa.struct(_field(each, mapping) for each in kind)
    elif pa.types.is_map(kind):
        kind = pa.map_(_field(kind.key_field, mapping).type, _field(kind.item_field, mapping).type)
    elif pa.types.is_list(kind):
        kind = pa.list_(_field(kind.value_field, mapping))
    found = {key: value for key, value in (field.metadata or {}).items() if key in mapping}
    return pa.field(field.name, kind, metadata=found or None)


if __name__ == "__main__":
    try:
        pickle.dump(current_files(sys.argv[1]), sys.stdout.buffer)
    except Exception as error:
        sys.exit(str(error).partition("\n")[0])
