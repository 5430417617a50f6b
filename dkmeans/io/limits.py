"""The limits on rows, chunks, files and stored columns.

Data beyond them has a wrong shape, and its fit would never end.
"""

from __future__ import annotations

from dkmeans.errors import InputError

LIMITS = {
    "rows": 10**12,
    "chunks": 10**9,
    "Dask chunks": 10**7,
    "files": 10**7,
    "stored columns": 10**7,
}
_ADVICE = {
    "rows": "Check its shape, or cluster a slice of it.",
    "chunks": "Store it in larger chunks.",
    "Dask chunks": "Make it with larger chunks.",
    "files": "Join them into larger files, or choose some with a glob.",
    "stored columns": "If they are its rows, name the right axis with feature_dim= (--feature-dim).",
}


def check_limit(what: str, count: float | None, where: str) -> None:
    """Refuse data that has more of `what` than `LIMITS` allows.

    A count that is not known yet is None or NaN.
    """
    if count is not None and count > LIMITS[what]:
        raise InputError(f"{where} has {count:,} {what}; the limit is {LIMITS[what]:,}. {_ADVICE[what]}")
