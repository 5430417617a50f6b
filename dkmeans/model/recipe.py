"""The record of what a fit did, where that depends on the data as well as on the settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from dkmeans.errors import counted

_KINDS: dict[str, tuple[type, ...]] = {  # of the JSON value of each field
    "start": (str,),
    "n_starts": (int,),
    "sample_size": (int, type(None)),
    "method": (str,),
    "n_iter": (int,),
    "n_batches": (int, type(None)),
    "scoring": (str,),
    "search": (str,),
    "fallback": (str, type(None)),
    "refinements": (list,),
    "balanced": (bool,),
    "n_updates": (int,),
    "repair": (str, type(None)),
}


@dataclass(frozen=True)
class Recipe:
    """What a fit really did. It is an estimator's `recipe_`, and `str` says it in a line.

    Attributes
    ----------
    start : str
        The initialiser's name, "given" for centres that were passed as `init`, or "model" for a fitted
        model's, as in an update.
    n_starts : int
        The number of starts, of which the best was kept.
    sample_size : int or None
        About how many rows the start and any refinement saw, and in `MiniBatchKMeans` the epochs too. It is
        None if they saw all.
    method : {"lloyd", "minibatch", "tree"}
        What moved the centres: Lloyd's iterations, mini-batches, or nothing after the tree.
    n_iter : int
        The iterations or epochs that led to the centres, as in `n_iter_`.
    n_batches : int or None
        The mini-batches in an epoch.
    scoring : {"values", "codes", "non-zeros"}
        What rows were compared with centres by: their values, or in mini-batches also one-byte codes of
        them, or only those that are not zero. Final labels always follow the values.
    search : {"all", "groups"}
        Whether a row was compared with all centres, or in mini-batches only with the nearest groups of them.
    fallback : str or None
        Why `MiniBatchKMeans` ran Lloyd's iterations and no mini-batches.
    refinements : tuple of str
        The searches for a lower sum of squared errors that followed: "split and merge", "swaps" or "trades".
    balanced : bool
        Whether offsets evened out the clusters' weights.
    n_updates : int
        The number of calls of `partial_fit` since the fit. If there were any, the other fields describe the
        last.
    repair : {"far rows", "missed limits"} or None
        What was wrong with the method's own result, if a last step had to mend it: mini-batches had left far
        rows without centres, or balanced clusters were outside their limits.

    Examples
    --------
    >>> import dkmeans
    >>> model = dkmeans.MiniBatchKMeans(2, init="first").fit([[0.0], [1.0], [10.0], [11.0]])
    >>> model.recipe_.method, model.recipe_.fallback
    ('lloyd', 'too few distinct rows')
    """

    __module__ = "dkmeans"

    start: str
    n_starts: int = 1
    sample_size: int | None = None
    method: str = "lloyd"
    n_iter: int = 0
    n_batches: int | None = None
    scoring: str = "values"
    search: str = "all"
    fallback: str | None = None
    refinements: tuple[str, ...] = ()
    balanced: bool = False
    n_updates: int = 0
    repair: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "refinements", tuple(self.refinements))  # JSON makes a list of it

    def __str__(self) -> str:
        return self._steps() + (f", repaired for {self.repair}" if self.repair else "")

    def _steps(self) -> str:
        if self.n_updates:
            return f"update {self.n_updates:,}, {self._iterations()} on its rows"
        start = {"given": "given centres", "model": "a model"}.get(self.start, self.start)
        if self.method == "tree":
            return f"{start} tree"
        start = f"best of {self.n_starts} {start} starts" if self.n_starts > 1 else f"start from {start}"
        refinements = [f"refined by {' and by '.join(self.refinements)}"] if self.refinements else []
        if self.sample_size is not None and (self.method == "minibatch" or self.fallback):
            ending = "balanced on all rows" if self.balanced else "a pass over all rows"
            return f"{start}, {self._iterations()} on a sample of {self.sample_size:,}, then {ending}"
        if self.sample_size is not None:
            on_sample = f"{', '.join([start, *refinements])} on a sample of {self.sample_size:,}"
            return f"{on_sample}, then {self._iterations()}"
        return ", ".join([start, self._iterations(), *refinements])

    def _iterations(self) -> str:
        balanced = "balanced " * self.balanced
        if self.method == "minibatch":
            centers = "all centres" if self.search == "all" else "groups of centres"
            batches = f"{counted(self.n_iter, 'epoch')} of {self.n_batches} {balanced}mini-batches"
            return f"{batches} ({self.scoring}, {centers})"
        why = f" ({self.fallback} for mini-batches)" if self.fallback else ""
        return counted(self.n_iter, f"{balanced}Lloyd iteration") + why


def recipe_body(recipe: Recipe) -> dict[str, Any]:
    """Return a recipe as JSON values."""
    return vars(recipe) | {"refinements": list(recipe.refinements)}


def recipe_of(body: Mapping[str, Any]) -> Recipe:
    """Read a stored recipe, without any fields that a later release has added."""
    known = {field.name: body[field.name] for field in fields(Recipe) if field.name in body}
    is_valid = all(type(value) in _KINDS[name] for name, value in known.items())
    if not is_valid or not all(isinstance(one, str) for one in known.get("refinements", ())):
        raise ValueError("its 'recipe' is not valid")
    return Recipe(**known)
