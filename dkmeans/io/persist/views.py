"""Finds the columns of a selection among those that were persisted, and what to read for the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.io.columns import Field, Pick, Selection
from dkmeans.io.persist.parts import View
from dkmeans.io.values import plain_dtype, stored_forms


def lacking(wanted: Selection, persisted: Selection) -> tuple[Pick, ...]:
    """Return the features and weights of `wanted` that are not among the features of `persisted`."""
    if wanted.numbers == persisted.features:
        return ()
    places, found = _places(persisted.features), []
    for pick in wanted.numbers:
        own = places.setdefault(pick.position, np.full(pick.width or 1, -1))
        elements = _elements(pick)
        if len(absent := elements[own[elements] < 0]):
            found.append(
                pick if len(absent) == len(elements) else replace(pick, elements=(*absent.tolist(),))
            )
            own[absent] = 0  # a model's feature may be the weights too
    return tuple(found)


def view_of(wanted: Selection, at_hand: Selection, fields: Sequence[Field], name: str) -> View:
    """Return the view that makes `wanted` out of the features of `at_hand`, which lack nothing."""
    features, weights = None, None
    if wanted.features != at_hand.features:
        features = places_of(wanted.features, at_hand)
        features = None if np.array_equal(features, np.arange(at_hand.n_features)) else features
    if wanted.weights:
        weights = int(places_of([wanted.weights], at_hand)[0])
    missing: dict[tuple[float, ...], Array] = {}
    if nodata := tuple(number for number in wanted.nodata if number not in at_hand.nodata):
        used, start = {pick.position for pick in wanted.numbers}, 0
        for pick in at_hand.features:
            columns = slice(start, start := start + pick.n_columns)
            if pick.position in used:
                numbers = _decoded(nodata, fields[pick.position], name)
                missing.setdefault(numbers, np.zeros(at_hand.n_features, bool))[columns] = True
    dtypes = {np.dtype(fields[pick.position].dtype) for pick in wanted.features}
    dtype = np.result_type(*dtypes, *[np.float32] * bool(wanted.nodata or at_hand.nodata))
    return View(features, weights, tuple(missing.items()), dtype, wanted.row_values)


def places_of(picks: Sequence[Pick], at_hand: Selection) -> Array:
    """Return where the picked columns lie among the features of `at_hand`."""
    places = _places(at_hand.features)
    return np.concatenate([places[pick.position][_elements(pick)] for pick in picks])


def _elements(pick: Pick) -> Array:
    return np.arange(pick.n_columns) if pick.elements is None else np.array(pick.elements)


def _places(picks: Sequence[Pick]) -> dict[int, Array]:
    """Return, by field, where each of its columns lies among the picked ones, or -1."""
    places, start = dict[int, Array](), 0
    for pick in picks:
        own = places.setdefault(pick.position, np.full(pick.width or 1, -1))
        own[_elements(pick)] = np.arange(start, start := start + pick.n_columns)
    return places


def _decoded(nodata: tuple[float, ...], field: Field, name: str) -> tuple[float, ...]:
    """Return the values that `nodata`, which names stored numbers, has become in a field's decoded rows."""
    dtype = np.dtype(field.dtype)
    stored = plain_dtype(field.stored or dtype)
    found = {frozenset(coding.decoded_nodata(stored, dtype, nodata)) for coding in field.codings}
    if len(found) > 1:
        raise InputError(
            f"nodata= cannot be found in the persisted rows of {name}, as its files are packed with "
            "different scales. Give nodata= first, and then call persist()."
        )
    return tuple(sorted(found.pop() if found else stored_forms(nodata, stored)))
