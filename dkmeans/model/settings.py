"""The arguments that shape a result: their checks and limits, and their form in models and checkpoints."""

from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkmeans.algorithms.divisive import DIVISIVE, WIDE_START
from dkmeans.algorithms.fitting import Method
from dkmeans.algorithms.sample_start import SAMPLE_START, SampleStart
from dkmeans.algorithms.seeding import RANDOM, SEEDERS
from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs
from dkmeans.errors import InputError
from dkmeans.io.source import Source
from dkmeans.model.fitted import DIVISIVE_CLUSTERING, KMEANS, MINIBATCH
from dkmeans.passes import costs
from dkmeans.prepare.preparation import LARGEST

MAX_CLUSTERS = 1_000_000
MAX_BINS = 65_536
MISSING = ("raise", "skip", "mean")
AUTOMATIC = ("init", "split", "n_init")  # the arguments that may be "auto"
_MOST_PCA_COLUMNS = 4096  # for "auto"; a covariance of so many takes 134 MB

# The stored settings. Each has the value that it takes in a model or checkpoint written without it, so a new
# setting is added with the value that means "as before".
_SHARED = {"n_clusters": None, "n_bins": 256, "scale": None, "metric": "euclidean", "missing": "raise"}
_ITERATED = _SHARED | {"init": "otsu-pca-part", "max_iter": 100, "n_init": 1, "random_state": 0}
_ITERATED |= {"balance": None}
_STORED: dict[str, Mapping[str, Any]] = {
    KMEANS: _ITERATED | {"tol": 1e-6, "refine": False, "sample_size": None},
    MINIBATCH: _ITERATED | {"algorithm": "minibatch"},
    DIVISIVE_CLUSTERING: _SHARED | {"split": "otsu-pca-part"},
}


def estimator_name(settings: Mapping[str, Any]) -> str:
    """Of arguments or of settings."""
    if "split" in settings:
        return DIVISIVE_CLUSTERING
    return MINIBATCH if settings.get("algorithm") == "minibatch" else KMEANS


def checked(arguments: Mapping[str, Any], n_columns: int = 1) -> dict[str, Any]:
    """An estimator's arguments that shape its result: JSON values, and an array for given centres.

    "auto" is replaced by what it means for rows of so many columns.
    """
    auto = automatic(arguments)
    k = whole_number("n_clusters", arguments["n_clusters"], 1, MAX_CLUSTERS)
    settings = {
        "n_clusters": k,
        "n_bins": whole_number("n_bins", arguments["n_bins"], 2, MAX_BINS),
        "scale": choice("scale", arguments["scale"], (None, "minmax", "zscore")),
        "metric": choice("metric", arguments["metric"], ("euclidean", "cosine")),
        "missing": choice("missing", arguments["missing"], MISSING),
    }
    if "split" in arguments:
        split = choice("split", arguments["split"], ("auto", *DIVISIVE))
        return settings | {"split": automatic_start(n_columns) if "split" in auto else split}
    is_minibatch = estimator_name(arguments) == MINIBATCH
    if "init" in auto:
        init = SAMPLE_START if is_minibatch else automatic_start(n_columns)
    else:
        init = _init(arguments["init"], k, is_minibatch)
    is_random = isinstance(init, str) and init in RANDOM
    # As in scikit-learn, "auto" repeats only a start that pays no heed to distances.
    n_init = (10 if is_random and "k-means" not in init else 1) if "n_init" in auto else arguments["n_init"]
    settings |= {
        "init": init,
        "max_iter": whole_number("max_iter", arguments["max_iter"], 0),
        "n_init": whole_number("n_init", n_init, 1),
        "random_state": _seed(arguments["random_state"], is_random),
        "balance": _balance(arguments["balance"]),
    }
    return settings | ({"algorithm": "minibatch"} if is_minibatch else _of_lloyd(arguments, k))


def _of_lloyd(arguments: Mapping[str, Any], k: int) -> dict[str, Any]:
    tol, size = arguments["tol"], arguments["sample_size"]
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise InputError(f"{_spelt('tol')} must be a number of at least 0, not {tol!r}.")
    return {
        "tol": float(tol),
        "refine": _refine(arguments["refine"]),
        "sample_size": None if size is None else whole_number("sample_size", size, k),
    }


def automatic(arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the arguments that are "auto"."""
    return tuple(name for name in AUTOMATIC if isinstance(one := arguments.get(name), str) and one == "auto")


def automatic_start(n_columns: int) -> str:
    return "otsu-pca-part" if n_columns <= _MOST_PCA_COLUMNS else WIDE_START


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """With the settings that did not exist when these were stored."""
    return {**_STORED[estimator_name(stored)], **stored}


def from_stored(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Raises ValueError unless a fit could have had these settings."""
    settings = completed(stored)
    try:
        found = checked(settings)
    except InputError as error:
        raise ValueError(str(error).rstrip(".")) from None
    same = all(isinstance(value, np.ndarray) or value == settings[name] for name, value in found.items())
    if not same or found.keys() != settings.keys():
        raise ValueError("its 'settings' are not valid")
    return found


def needs_of(method: Method, ks: Sequence[int], source: Source) -> Needs:
    init, size = method.init if isinstance(method.init, str) else "", method.sample_size
    if init == SAMPLE_START:
        starts = [SampleStart.of(k, source.n_features) for k in ks]
        init, size = starts[0].tree, max(start.size for start in starts)
    kind = method.algorithm == "minibatch", method.balance is not None
    return costs.of_fit(ks, source, init, method.refine, method.n_bins, size, *kind)


def method_of(settings: Mapping[str, Any]) -> Method:
    names = ("init", "max_iter", "tol", "n_bins", "n_init", "refine", "sample_size", "algorithm", "balance")
    method = Method(
        seed=settings.get("random_state", 0), **{name: settings[name] for name in names if name in settings}
    )
    return replace(method, init=settings["split"]) if "split" in settings else method


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{_spelt(name)} must be a whole number {span}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str | None]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise InputError(f"{_spelt(name)} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value and str(value)


def _spelt(name: str) -> str:
    return "n_clusters= (-k)" if name == "n_clusters" else f"{name}= (--{name.replace('_', '-')})"


def _init(init: Any, n_clusters: int, is_minibatch: bool) -> Any:
    if isinstance(init, str) or init is None or callable(init):
        return choice("init", init, ("auto", *[SAMPLE_START] * is_minibatch, *DIVISIVE, *SEEDERS))
    if len(centers := given_centers(init, "init=")) != n_clusters:
        raise InputError(
            f"init= has shape {centers.shape}, but it needs one row for each of the {n_clusters} clusters. "
            "Change it, or n_clusters."
        )
    return centers


def given_centers(value: Any, name: str) -> Array:
    """A float64 copy."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("these are complex numbers")
        centers = np.array(value.toarray() if hasattr(value, "toarray") else value, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as an array of centres: {error}.") from None
    if centers.ndim != 2 or not centers.size:
        raise InputError(f"{name} has shape {centers.shape}, but it needs one row for each of the clusters.")
    if not -LARGEST < centers.min() <= centers.max() < LARGEST:
        raise InputError(
            f"{name} holds a NaN, an infinity or a value whose square overflows. Give finite centres."
        )
    return centers


def _balance(share: Any) -> float | None:
    if share is None:
        return None
    if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 <= float(share) < math.inf:
        raise InputError(
            f"{_spelt('balance')} must be a share of at least 0, such as 0.05 for clusters within 5% of the "
            f"mean size, not {share!r}."
        )
    return float(share)


def _refine(refine: Any) -> bool | str:
    if isinstance(refine, bool | np.bool_):
        return bool(refine)
    if not isinstance(refine, str) or refine != "thorough":
        raise InputError(
            f"{_spelt('refine')} must be True, False or 'thorough' (--thorough), not {refine!r}."
        )
    return "thorough"


def _seed(random_state: Any, is_random: bool) -> int:
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little") if is_random else 0
    if random_state is None:
        return secrets.randbits(32) if is_random else 0
    return whole_number("random_state", random_state, 0)
