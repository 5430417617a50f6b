"""A model or a tree in a pickle: its document, which names no class."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dkmeans.model.documents import Body
from dkmeans.model.file import FORMAT, body_of, model_of, tree_body, tree_of
from dkmeans.model.fitted import Model
from dkmeans.model.results import Splits
from dkmeans.prepare.preparation import Preparation

_NAME = "the pickle"


def pack_model(model: Model) -> Body:
    """Return the document that stands for a model in a pickle."""
    return FORMAT.sealed(body_of(model))


def unpack_model(packed: Any) -> Model:
    """Return the model of a pickle.

    `packed` is a document, or in a pickle of 0.1.0 an object that has the attributes of that release.
    """
    with FORMAT.reading(_NAME):
        if isinstance(packed, dict):
            return model_of(FORMAT.opened(packed, _NAME))
        old, solution = vars(packed), vars(packed.solution)
        body = {
            name: old[name] for name in ("estimator", "settings", "n_skipped", "n_passes", "method_version")
        }
        body |= solution | {"scaled_centers": solution["centers"], "fingerprint": packed.fingerprint}
        return model_of(FORMAT.opened(_version_1(old["splits"], old["preparation"]) | body, _NAME))


def pack_tree(splits: Splits, preparation: Preparation) -> Body:
    """Return the document that stands for a tree in a pickle."""
    settings = _tree_settings(vars(splits), vars(preparation))
    return FORMAT.sealed({"settings": settings, **tree_body(splits, preparation)})


def unpack_tree(state: Body) -> tuple[Splits, Preparation]:
    """Return the splits and the preparation of a pickled tree, from its document or its state in 0.1.0."""
    with FORMAT.reading(_NAME):
        if "format" not in state:  # of 0.1.0
            old = state["_splits"], state["_preparation"]
            state = _version_1(*old) | {"settings": _tree_settings(*map(vars, old))}
        body = FORMAT.opened(state, _NAME)
        splits, preparation = tree_of(body, body["settings"])
    assert splits is not None
    return splits, preparation


def _tree_settings(splits: Mapping[str, Any], preparation: Mapping[str, Any]) -> Body:
    """Derive the settings that `tree_of` needs from the attributes of a tree and its preparation."""
    return {
        "n_bins": splits["histograms"].shape[1],
        "scale": None if preparation["shift"] is None else "minmax",  # either kind is a shift and a divisor
        "metric": "cosine" if preparation["cosine"] else "euclidean",
        "missing": preparation["missing"],
    }


def _version_1(splits: Any, preparation: Any) -> Body:
    """Make a document of version 1 from objects of 0.1.0, whose attributes are nearly its keys."""
    old = vars(preparation)
    names = {"columns": old["columns"] and list(old["columns"]), "column_means": old["means"]}
    return {"format": "dkmeans-model", "version": 1, **old, **names, "tree": splits and vars(splits)}
