"""Matches features by their keys: coordinates such as wavelengths, or names such as AnnData's `var_names`.

Keys are no names of columns. Such columns are still chosen by position, and data without keys still fits.
"""

from __future__ import annotations

from collections.abc import Sequence

from dkmeans.errors import warn
from dkmeans.io.columns import Catalog, Column, Key, Pick, listing


def keys_of(catalog: Catalog, picks: Sequence[Pick]) -> tuple[Key, ...] | None:
    """Return the key of each picked column, or None if no field has keys."""
    if not any(catalog.fields[pick.position].keys for pick in picks):
        return None
    keys = tuple(_keyed(catalog, picks))
    return keys if len(keys) == sum(pick.n_columns for pick in picks) else None  # one was picked twice


def matched(catalog: Catalog, picks: tuple[Pick, ...], wanted: Sequence[Key]) -> tuple[Pick, ...]:
    """Return the picked columns in the order of the wanted keys, or as they are if they have other keys.

    Names may also pick some of the columns. Coordinates only reorder them.
    """
    own = {_spelling(key): column for key, column in _keyed(catalog, picks).items()}
    are_names = all(isinstance(key, str) for key in wanted)
    wanted = list(map(_spelling, wanted))
    absent = [key for key in wanted if key not in own]
    if not absent and (are_names or len(own) == len(wanted)):
        return catalog.picks(own[key] for key in wanted)
    if are_names and len(absent) < len(wanted) == len(own):
        warn(
            f"{catalog.where} lacks the features {listing(map(str, absent), 3)}, so its columns are taken by "
            "position. Check that they are the right ones."
        )
    return picks


def _spelling(key: Key) -> Key:
    """Return a lone coordinate as the name that a file would give its column."""
    return key[1] if isinstance(key, tuple) and len(key) == 2 and not key[0] else key


def _keyed(catalog: Catalog, picks: Sequence[Pick]) -> dict[Key, Column]:
    found: dict[Key, Column] = {}
    for pick in picks:
        field = catalog.fields[pick.position]
        keys = field.keys or field.column_names()
        for i in pick.elements or range(len(keys)):
            found[keys[i]] = pick.position, None if field.width is None else i
    return found
