"""A document as a `.npz` archive: a member for each array, and a header in JSON for all else."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from dkmeans.model.documents import Body, Format

HEADER = "dkmeans.npy"
SIGNATURE = b"PK\x03\x04"
_HEADER_BYTES = 1 << 30
# What zipfile and NumPy raise for damaged bytes, beside the errors that `Format.reading` knows.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, SyntaxError, tokenize.TokenError)


def write_archive(form: Format, body: Body, stream: IO[bytes]) -> None:
    """Write a document as an archive.

    The header names each array's member and its CRC, so the header's checksum covers them all.
    """

    def store(name: str, array: Any) -> Body:
        # With ZipInfo's fixed date, equal models give equal files.
        with archive.open(info := zipfile.ZipInfo(name), "w", force_zip64=True) as member:
            array = np.require(array, array.dtype.newbyteorder("<"), "C")
            np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
            member.write(array.reshape(-1).view(np.uint8).data)
        return {"member": name, "crc32": info.CRC}

    def without_arrays(value: Any, path: str) -> Any:
        if isinstance(value, dict):
            return {name: without_arrays(item, f"{path}{name}/") for name, item in value.items()}
        return store(f"{path[:-1]}.npy", value) if isinstance(value, np.ndarray) else value

    with zipfile.ZipFile(stream, "w") as archive:
        store(HEADER, np.array(form.to_json(without_arrays(body, "")).strip()))


def read_archive(form: Format, stream: IO[bytes], name: str) -> Body:
    """Read an archive, and return its document's body. Damage is a ValueError, for `Format.reading`."""

    def load(member_name: str) -> Any:
        with archive.open(member_name) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"its {member_name} is not an array as dkmeans writes them")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            n_bytes = archive.getinfo(member_name).file_size - member.tell()
            if dtype.kind not in "ifS" or math.prod(shape) * dtype.itemsize != n_bytes:
                raise ValueError(f"its {member_name} does not hold what it declares")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)  # zipfile checks the CRC at the end

    def with_arrays(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if value.keys() != {"member", "crc32"}:
            return {key: with_arrays(item) for key, item in value.items()}
        if value["crc32"] != archive.getinfo(value["member"]).CRC:
            raise ValueError(f"the checksum of its {value['member']} does not match")
        return load(value["member"])

    try:
        with zipfile.ZipFile(stream) as archive:
            has_header = HEADER in archive.namelist() and archive.getinfo(HEADER).file_size < _HEADER_BYTES
            return form.from_json(load(HEADER).item() if has_header else "null", name, with_arrays)
    except _DAMAGE as error:
        raise ValueError(str(error).rstrip(".") or "it ends too early") from None
