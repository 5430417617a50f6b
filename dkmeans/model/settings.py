"""The arguments that shape a result: their checks and limits, and their form in models and checkpoints."""

from __future__ import annotations

import math
import numbers
import secrets
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError
from dkmeans.prepare.preparation import LARGEST
from dkmeans.prepare.request import SCALES, Prepare, checked_prepare, prepare_body

MAX_CLUSTERS = 1_000_000
MAX_BINS = 65_536
MISSING = ("raise", "skip", "mean")


KMEANS, MINIBATCH, DIVISIVE_CLUSTERING = "KMeans", "MiniBatchKMeans", "DivisiveClustering"
ALGORITHMS = {"lloyd": KMEANS, "minibatch": MINIBATCH}  # the estimator that `algorithm=` names

# The names of the starts:
DIVISIVE = ("var-part", "pca-part", "otsu-var-part", "otsu-pca-part")
RANDOM = ("forgy", "macqueen", "random", "k-means++", "k-means||")
PICKED_ROWS = ("maximin", "first", *RANDOM)
SAMPLE_START = "sample"

# The keys under which each estimator's settings are stored.
_SHARED = ("n_clusters", "n_bins", "scale", "metric", "missing")
_ITERATED = (*_SHARED, "init", "max_iter", "n_init", "random_state", "balance")
_STORED = {
    KMEANS: (*_ITERATED, "tol", "refine", "sample_size"),
    MINIBATCH: (*_ITERATED, "algorithm", "sample_size"),
    DIVISIVE_CLUSTERING: (*_SHARED, "split"),
}
_MAY_BE_AUTO = ("init", "split", "n_init", "prepare")


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of an estimator that shape its result, once they are checked.

    A setting that an estimator does not take has its default here. So has one that a model or checkpoint was
    written without, which is why a new setting's default must mean "as before".
    """

    estimator: str  # KMEANS, MINIBATCH or DIVISIVE_CLUSTERING
    n_clusters: int
    init: str | Array = "otsu-pca-part"  # the tree's `split` too. An array is in the data's own units
    n_bins: int = 256
    scale: str | None = None
    metric: str = "euclidean"
    missing: str = "raise"
    max_iter: int = 100
    tol: float = 1e-6
    n_init: int = 1
    random_state: int = 0
    refine: bool | Literal["thorough"] = False
    sample_size: int | None = None
    balance: float | None = None
    prepare: Prepare | None = None
    automatic: tuple[str, ...] = ()  # the arguments that were "auto", which `algorithms.automatic` fills in
    from_model: bool = False  # the centres of `init` are a model's, so they keep their numbers

    @staticmethod
    def of(estimator: str, arguments: Mapping[str, Any]) -> Settings:
        """Check an estimator's arguments. Those that it does not take are ignored."""
        names = *_STORED[estimator], "prepare"
        automatic = tuple(name for name in _MAY_BE_AUTO if name in names and _is_auto(arguments[name]))
        settings = Settings(
            estimator,
            k := whole_number("n_clusters", arguments["n_clusters"], 1, MAX_CLUSTERS),
            n_bins=whole_number("n_bins", arguments["n_bins"], 2, MAX_BINS),
            scale=choice("scale", arguments["scale"], SCALES),
            metric=choice("metric", arguments["metric"], ("euclidean", "cosine")),
            missing=choice("missing", arguments["missing"], MISSING),
            prepare=None if "prepare" in automatic else checked_prepare(arguments["prepare"]),
            automatic=automatic,
        )
        check_agreement(settings)
        if estimator == DIVISIVE_CLUSTERING:
            return replace(settings, init=choice("split", arguments["split"], ("auto", *DIVISIVE)))
        settings = replace(settings, init=_init(arguments["init"], k, estimator == MINIBATCH))
        size = arguments.get("sample_size")
        settings = replace(
            settings,
            max_iter=whole_number("max_iter", arguments["max_iter"], 0),
            n_init=1 if "n_init" in automatic else whole_number("n_init", arguments["n_init"], 1),
            random_state=checked_seed(arguments["random_state"], settings.starts_with(*RANDOM)),
            balance=_balance(arguments["balance"]),
            sample_size=None if size is None else whole_number("sample_size", size, k),
        )
        if estimator == MINIBATCH:
            return settings
        return replace(settings, tol=_tol(arguments["tol"]), refine=_refine(arguments["refine"]))

    @staticmethod
    def from_stored(stored: Mapping[str, Any], automatic: Sequence[str]) -> Settings:
        """Read settings in the form of `stored`. Raise ValueError unless a fit could have had them."""
        estimator, stored = stored_estimator(stored), completed(stored)
        try:
            prepare = Prepare(**stored["prepare"]) if "prepare" in stored else None
            settings = Settings.of(estimator, stored | {"prepare": prepare})
        except InputError as error:
            raise ValueError(str(error).rstrip(".")) from None
        found = settings.stored()
        same = all(isinstance(value, np.ndarray) or value == stored[name] for name, value in found.items())
        if not same or found.keys() != stored.keys() or settings.automatic:
            raise ValueError("its 'settings' are not valid")
        if not all(name in _MAY_BE_AUTO and name in found for name in automatic):
            raise ValueError("its 'automatic' is not valid")
        return replace(settings, automatic=tuple(automatic))

    def stored(self) -> dict[str, Any]:
        """Return the settings as models and checkpoints hold them: JSON values, and an array of centres."""
        values = vars(self) | {"split": self.init, "algorithm": "minibatch"}
        stored = {name: values[name] for name in _STORED[self.estimator]}
        if self.estimator == MINIBATCH and self.sample_size is None:  # or 0.2.0 would refuse the model
            del stored["sample_size"]
        return stored if self.prepare is None else stored | {"prepare": prepare_body(self.prepare)}

    def arguments(self) -> dict[str, Any]:
        """Return the arguments with which the estimator asks for these settings."""
        arguments = (
            self.stored() | {"prepare": checked_prepare(self.prepare)} | dict.fromkeys(self.automatic, "auto")
        )
        return {name: copy(value) for name, value in arguments.items() if name != "algorithm"}

    @property
    def scaling(self) -> str | None:
        """The scaling that `scale` or `prepare` asks for."""
        return self.scale or (self.prepare.scale if self.prepare else None)

    @property
    def start_argument(self) -> str:
        """The name by which the estimator takes `init`."""
        return "split" if self.estimator == DIVISIVE_CLUSTERING else "init"

    def with_init(self, centers: Array) -> Settings:
        """Return the settings with these centres as their start, once they are checked."""
        return replace(self, init=_init(centers, self.n_clusters, False))

    def starts_with(self, *names: str) -> bool:
        """Tell whether the start is one of these initialisers."""
        return isinstance(self.init, str) and self.init in names


def stored_estimator(stored: Mapping[str, Any]) -> str:
    """Tell whose stored settings these are. A checkpoint does not name its estimator."""
    if "split" in stored:
        return DIVISIVE_CLUSTERING
    return MINIBATCH if stored.get("algorithm") == "minibatch" else KMEANS


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Add to stored settings those that did not exist when they were written."""
    return Settings(stored_estimator(stored), n_clusters=0).stored() | dict(stored)


def check_agreement(settings: Settings) -> None:
    """Refuse a `prepare` that contradicts the estimator's own `scale` or `missing`."""
    if (prepare := settings.prepare) is None:
        return
    if settings.scale and prepare.scale and settings.scale != prepare.scale:
        both = f"scale={settings.scale!r} and Prepare(scale={prepare.scale!r})"
        raise InputError(f"{both} contradict each other. Give only one.")
    if settings.missing != "raise" and prepare.fill is not None and not isinstance(prepare.fill, dict):
        raise InputError(
            f"missing={settings.missing!r} (--missing {settings.missing}) and fill= (--fill) contradict each "
            "other, as each is for every gap. Give only one, or name the columns to fill."
        )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _tol(tol: Any) -> float:
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise InputError(f"{_spelt('tol')} must be a number of at least 0, not {tol!r}.")
    return float(tol)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Check that an argument is a whole number within limits, and return it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{_spelt(name)} must be a whole number {span}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str | None]) -> Any:
    """Check that an argument is one of some names, and return it."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise InputError(f"{_spelt(name)} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value and str(value)


def _spelt(name: str) -> str:
    """Name an argument as both Python and the command line spell it."""
    return "n_clusters= (-k)" if name == "n_clusters" else f"{name}= (--{name.replace('_', '-')})"


def _init(init: Any, n_clusters: int, is_minibatch: bool) -> Any:
    if isinstance(init, str) or init is None or callable(init):
        return choice("init", init, ("auto", *[SAMPLE_START] * is_minibatch, *DIVISIVE, *PICKED_ROWS))
    if len(centers := given_centers(init, "init=")) != n_clusters:
        raise InputError(
            f"init= has shape {centers.shape}, but it needs one row for each of the {n_clusters} clusters. "
            "Change it, or n_clusters."
        )
    return centers


def given_centers(value: Any, name: str) -> Array:
    """Check the centres that a user gives, and return a float64 copy."""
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


def _refine(refine: Any) -> bool | Literal["thorough"]:
    if isinstance(refine, bool | np.bool_):
        return bool(refine)
    if not isinstance(refine, str) or refine != "thorough":
        raise InputError(
            f"{_spelt('refine')} must be True, False or 'thorough' (--thorough), not {refine!r}."
        )
    return "thorough"


def checked_seed(random_state: Any, is_random: bool) -> int:
    """Turn `random_state` into a whole number. One is drawn only if the start is random."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little") if is_random else 0
    if random_state is None:
        return secrets.randbits(32) if is_random else 0
    return whole_number("random_state", random_state, 0)
