"""Tables spread over files: finding them, their Hive keys, and the columns that they share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Selection
from dkmeans.io.location import Location

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_HELPER_ENDINGS = (".crc", "_$folder$", "/")


@dataclass(frozen=True)
class TableFile:
    location: Location
    keys: Mapping[str, Any] = field(default_factory=dict)  # from folders named key=value


def files_below(root: Location, paths: Iterable[str]) -> list[TableFile]:
    """The data files among these paths, in natural order."""
    files = []
    for path in sorted(paths, key=_natural):
        relative = path[len(root.path) :].lstrip("/")
        steps = relative.split("/")
        hidden = any(step.startswith(".") or (step.startswith("_") and "=" not in step) for step in steps)
        if relative and not hidden and not path.endswith(_HELPER_ENDINGS):
            files.append(TableFile(root.child(relative), hive_keys(steps[:-1])))
    return files


def hive_keys(folders: Iterable[str]) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in folders if "=" in folder)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, _, value in pairs}


def _natural(path: str) -> tuple[list[Any], str]:
    """part.2 comes before part.10."""
    steps = [re.split(r"([0-9]+)", step) for step in path.split("/")]
    return [[int(text) if i % 2 else text for i, text in enumerate(step)] for step in steps], path


def typed_keys(files: Sequence[TableFile]) -> tuple[list[TableFile], dict[str, Any]]:
    """The files with keys that are numbers throughout as numbers, and each key's Arrow type."""
    import pyarrow as pa

    types, parsers = {}, dict[str, Any]()
    for key in dict.fromkeys(key for file in files for key in file.keys):
        texts = [text for file in files if (text := file.keys.get(key)) is not None]
        if all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts):
            types[key], parsers[key] = pa.int64(), int
        elif all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?([eE][-+]?[0-9]+)?", text) for text in texts):
            types[key], parsers[key] = pa.float64(), float
        else:
            types[key], parsers[key] = pa.string(), str
    typed = [
        replace(file, keys={k: None if (v := file.keys.get(k)) is None else parsers[k](v) for k in types})
        for file in files
    ]
    return typed, types


def shared_fields(files: Iterable[Sequence[Field]], key_types: Mapping[str, Any]) -> list[Field]:
    """Every column of any file, matched by name. Where files disagree, numbers win."""
    merged: dict[tuple[str, int], Field] = {}
    for fields in files:
        seen: dict[str, int] = {}
        for each in fields:
            seen[each.name] = seen.get(each.name, 0) + 1
            known = merged.setdefault(key := (each.name, seen[each.name]), each)
            if each.dtype is None or each == known:
                continue
            if known.dtype is None or (known.width is None and each.width is not None):
                merged[key] = each
            else:
                merged[key] = replace(known, dtype=np.result_type(known.dtype, each.dtype))
    keys = [
        Field(key, None if str(kind) == "string" else np.dtype(np.float64), left_out="Hive partition key")
        for key, kind in key_types.items()
    ]
    stored = [
        replace(f, left_out="Hive partition key") if f.name in key_types else f for f in merged.values()
    ]
    return stored + [key for key in keys if (key.name, 1) not in merged]


def check_present(selection: Selection, file: TableFile, names: Iterable[str]) -> None:
    present = {*names, *file.keys}
    for pick in selection.picks:
        if pick.name not in present:
            raise InputError(
                f"{file.location.name} has no column {pick.name!r}, which other files have. "
                "Leave it out with exclude= (--exclude), or choose with columns= (--columns)."
            )
