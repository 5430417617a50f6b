"""From arguments and data to fitted models."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dkmeans._version import METHOD_VERSION
from dkmeans.algorithms.fitting import Fit, fit, fit_tree, too_few_rows
from dkmeans.algorithms.seeding import RANDOM
from dkmeans.engine.memory import Needs
from dkmeans.engine.rows import Rows, Venue
from dkmeans.errors import InputError, warn
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.starts import read_centers
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.model.checkpoint import CheckpointFolder
from dkmeans.model.fitted import DIVISIVE_CLUSTERING, KMEANS, Model
from dkmeans.model.settings import checked, completed, method_of, needs_of
from dkmeans.passes.data import Data
from dkmeans.passes.digest import digest
from dkmeans.passes.survey import survey


@contextmanager
def trained(
    data: Any, weights: Any, arguments: Mapping[str, Any], ks: Sequence[int] | None = None
) -> Iterator[tuple[list[Model], Data]]:
    """A model for each K, and the rows, which stay cached for as long as the context lasts."""
    dataset = open_dataset(data)
    if hasattr(arguments.get("init"), "columns"):
        arguments = {**arguments, "init": read_centers(arguments["init"], dataset, weights)}
    settings = checked(arguments)
    ks, method = ks or [settings["n_clusters"]], method_of(settings)
    if len(ks) > 1 and not isinstance(method.init, str):
        raise InputError("the centres of init= (--init) serve only one K. Name an initialiser instead.")
    folder = _checkpoint(arguments.get("checkpoint"), {**settings, "n_clusters": list(ks)}, dataset)
    venue = Venue.of(dataset, sum(ks), weights=weights, missing=settings["missing"])
    d = venue.source.n_features
    if not isinstance(method.init, str) and method.init.shape[1] != d:
        raise InputError(
            f"init= has {method.init.shape[1]} columns, but {venue.source.name} has {d}. "
            "Give one value for each."
        )
    try:
        with surveyed(venue, max(ks), needs_of(method, ks, d), arguments) as found:
            checkpoint = found.rows.checkpoint
            if folder is not None:
                rows = digest(found, ordered=method.starts_with("first", *RANDOM))
                if folder.data not in (None, rows):
                    raise _other_fit(folder, "other data")
                folder.data = rows
                checkpoint.attach(folder.values, folder.write)
            fits = [fit_tree(found, ks[0], method)] if "split" in settings else fit(found, ks, method)
            checkpoint.save()
            yield (
                [_model(found, one, {**settings, "n_clusters": k}) for k, one in zip(ks, fits, strict=True)],
                found,
            )
    except KeyboardInterrupt as interrupt:
        if folder is not None:
            interrupt.add_note(f"To resume from the checkpoint in {folder.name}, run the same fit again.")
        raise


@contextmanager
def surveyed(venue: Venue, n_clusters: int, needs: Needs, arguments: Mapping[str, Any]) -> Iterator[Data]:
    """The rows, read once and prepared as the arguments say."""
    source = venue.source
    if source.n_rows is not None and n_clusters > source.n_rows:
        raise too_few_rows(n_clusters, source.n_rows, source.name)
    with resources_from(arguments) as resources, Rows(venue, needs, resources) as rows:
        cosine = arguments["metric"] == "cosine"
        yield survey(rows, scale=arguments["scale"], cosine=cosine, missing=arguments["missing"])


def _model(data: Data, found: Fit, settings: Mapping[str, Any]) -> Model:
    asked, real = settings["n_clusters"], len(found[0].centers)
    if real < asked:
        warn(
            f"{data.rows.source.name} has fewer distinct rows than n_clusters={asked}, so the result has "
            f"only {real} cluster{'s' * (real != 1)}."
        )
    estimator, rows = DIVISIVE_CLUSTERING if "split" in settings else KMEANS, data.rows
    return Model(estimator, settings, rows.preparation, *found, data.n_skipped, rows.n_passes)


def _checkpoint(path: Any, settings: Mapping[str, Any], dataset: Dataset) -> CheckpointFolder | None:
    """Refuses a folder that cannot be written, or that holds a fit with other settings."""
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint= (--checkpoint) must be a folder or URL, not {path!r}.")
    ours = {**settings, "method_version": METHOD_VERSION}
    if isinstance(init := ours.get("init"), list):
        ours["init"] = f"centres with digest {hashlib.sha256(repr(init).encode()).hexdigest()[:16]}"
    folder = CheckpointFolder(path, dataset._options_for(path))
    saved, folder.settings = completed(folder.settings, "split" in folder.settings), ours
    if folder.data is None:
        folder.write({})
    elif changed := [f"{name} was {saved.get(name)!r:.80}" for name in ours if saved.get(name) != ours[name]]:
        raise _other_fit(folder, f"other settings: {', '.join(changed)}")
    return folder


def _other_fit(folder: CheckpointFolder, cause: str) -> InputError:
    return InputError(
        f"the checkpoint in {folder.name} belongs to a fit with {cause}. Repeat that fit to resume it, "
        "or give checkpoint= (--checkpoint) an empty folder to start afresh."
    )
