"""The steps of a preparation, as a model's document and its fingerprint hold them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkmeans.io.conversion.parts import Conversion
from dkmeans.model.documents import Body
from dkmeans.prepare.steps import Steps

_NAMES = ("dropped", "dates", "categories")


def steps_body(steps: Steps) -> Body:
    """Return the steps as JSON values, without those that do nothing."""
    conversion, fill = steps.conversion, (steps.fill + 0.0).tolist()
    body = {
        "dropped": list(conversion.dropped),
        "dates": list(conversion.dates),
        "categories": list(conversion.levels),
        "levels": [list(own) for own in conversion.levels.values()],
        "fill": [] if np.isnan(steps.fill).all() else [value if value == value else None for value in fill],
        "log": np.flatnonzero(steps.logged).tolist(),
        "bounds": [] if np.isinf(steps.bounds).all() else (steps.bounds + 0.0).tolist(),
        "factors": [] if (steps.factors == 1).all() else (steps.factors + 0.0).tolist(),
    }
    return {name: value for name, value in body.items() if value}


def steps_digest(steps: Steps) -> bytes:
    """Return what the steps add to a fingerprint. As elsewhere, the names of columns are no part of it."""
    body = {name: value for name, value in steps_body(steps).items() if name not in _NAMES}
    return json.dumps(body, sort_keys=True, separators=(",", ":")).encode() if body else b""


def steps_of(body: Mapping[str, Any], n_stored: int) -> Steps:
    """Check and return the steps for stored rows of so many columns. It is the inverse of `steps_body`."""
    dropped, dates, categories = (tuple(map(str, body.get(name, ()))) for name in _NAMES)
    levels = [tuple(one if one is None else str(one) for one in own) for own in body.get("levels", ())]
    plain = Steps.none(m := n_stored - len(categories))
    plain.logged[body.get("log", [])] = True
    width = m + sum(len(own) + 1 for own in levels)
    steps = Steps(
        Conversion(dates, dict(zip(categories, levels, strict=True)), dropped),
        np.array(body.get("fill", [None] * n_stored), np.float64).reshape(n_stored),
        plain.logged,
        np.array(body.get("bounds", plain.bounds), np.float64).reshape(2, m),
        np.array(body.get("factors", np.ones(width)), np.float64).reshape(width),
    )
    are_valid = (steps.bounds[0] <= steps.bounds[1]).all() and (steps.factors >= 0).all() and len(dates) <= m
    if not are_valid or steps_body(steps) != body:
        raise ValueError("its 'steps' are not valid")
    return steps
