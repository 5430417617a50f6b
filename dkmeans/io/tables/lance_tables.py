"""Reads Lance data sets, in the version that was the latest when they were opened."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.locations.location import Location, protocol_of, reading, require
from dkmeans.io.locations.transfers import tuned
from dkmeans.io.reader import even_ranges
from dkmeans.io.source import ReadPlan
from dkmeans.io.tables.folders import TableFile
from dkmeans.io.tables.stored import BatchesPart, StoredTable, StoredTablesReader, Wanted, fields_of

_CACHE_BYTES = 1 << 24
_STORE_OPTIONS = {  # Lance has its own clients of object stores. Their names for the options of fsspec's:
    "s3": {
        "key": "aws_access_key_id",
        "username": "aws_access_key_id",
        "aws_access_key_id": "aws_access_key_id",
        "secret": "aws_secret_access_key",
        "password": "aws_secret_access_key",
        "aws_secret_access_key": "aws_secret_access_key",
        "token": "aws_session_token",
        "aws_session_token": "aws_session_token",
        "endpoint_url": "aws_endpoint",
        "region_name": "aws_region",
        "anon": "aws_skip_signature",
        "requester_pays": "aws_request_payer",
    },
    "gs": {},
}


@dataclass(frozen=True)
class _Version(StoredTable):
    number: int


class LanceReader(StoredTablesReader[_Version]):
    """The `Reader` of Lance data sets."""

    def _describe(self, file: TableFile) -> _Version:
        location = file.location
        require("lance", location.name, "pylance", "lance")
        with reading(location):
            if not location.is_on_the_web and location.kind() == "file":
                raise InputError(
                    f"{location.name} is one file of a Lance data set, and may hold deleted rows. Give the "
                    "data set's folder, which holds _versions."
                )
            data = _open(location, None)
            n_rows = data.count_rows()
            fields = fields_of(data.schema, partial(_read, location, data.version), n_rows)
            return _Version(file, data.schema.remove_metadata(), fields, n_rows, data.version)

    def _cut(self, table: _Version, wanted: Wanted, part_rows: int, n_parts: int) -> Iterator[BatchesPart]:
        read = partial(_read, table.file.location, table.number)
        for start, stop in even_ranges(table.n_rows, round(table.n_rows / part_rows)):
            yield BatchesPart.of(table, range(start, stop), wanted, read)


def _open(location: Location, version: int | None) -> Any:
    import lance

    options = _store_options(location)
    if location.kind() is None:
        raise FileNotFoundError("the data set is not there")
    return lance.dataset(
        location.url, version, storage_options=options, metadata_cache_size_bytes=_CACHE_BYTES
    )


def _store_options(location: Location) -> dict[str, str] | None:
    if location.is_local:
        return None
    ours = tuned(protocol_of(location.url), {})
    given = {key: value for key, value in location.fs.storage_options.items() if ours.get(key) != value}
    given |= given.pop("client_kwargs", None) or {}
    given = {key: value for key, value in given.items() if value}
    names = None if location.chain else _STORE_OPTIONS.get(protocol_of(location.url))
    if names is None:
        raise InputError(
            f"{location.name} is a Lance data set, which is read only from a folder, s3:// or gs://. Copy it."
        )
    if unknown := given.keys() - names.keys():
        raise InputError(
            f"Lance has its own client for {location.name}, which lacks the storage option {min(unknown)!r}. "
            "Leave it out, and set the store's environment variables instead."
        )
    options = {names[key]: "true" if value is True else str(value) for key, value in given.items()}
    return options | ({"allow_http": "true"} if options.get("aws_endpoint", "").startswith("http:") else {})


def _read(
    location: Location, version: int, names: list[str], rows: range, plan: ReadPlan
) -> Iterator[pa.RecordBatch]:
    """Yield these rows of the named columns, with one scan for every block.

    A scan reads far ahead of its reader, so each is given only the rows that may be held.
    """
    data = _open(location, version)
    for start in rows[:: plan.block_rows]:
        n_rows = min(plan.block_rows, rows.stop - start)
        yield from data.to_table(names, offset=start, limit=n_rows, batch_size=n_rows).to_batches()
