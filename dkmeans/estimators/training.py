"""From arguments and data to fitted models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dkmeans.algorithms.fitting import Fit, fit, fit_tree, takes_long, too_few_rows
from dkmeans.algorithms.seeding import RANDOM
from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import InputError
from dkmeans.estimators.resources import resources_from
from dkmeans.estimators.resuming import claim, open_checkpoint, resume
from dkmeans.estimators.shortfall import warn_of_imbalance, warn_of_shortfall
from dkmeans.estimators.starts import read_centers
from dkmeans.io.dataset import open_dataset
from dkmeans.io.source import Source
from dkmeans.model.fitted import KMEANS, Model
from dkmeans.model.settings import automatic, checked, estimator_name, method_of, needs_of
from dkmeans.passes.data import Data
from dkmeans.passes.survey import survey

_QUICKER = "This fit will take long. MiniBatchKMeans (--algorithm minibatch) would be several times quicker."


@contextmanager
def trained(
    data: Any, weights: Any, arguments: Mapping[str, Any], ks: Sequence[int] | None = None
) -> Iterator[tuple[list[Model], Data]]:
    """A model for each K, and the rows, which stay cached for as long as the context lasts."""
    dataset = open_dataset(data)
    if hasattr(arguments.get("init"), "columns"):
        arguments = {**arguments, "init": read_centers(arguments["init"], dataset, weights)}
    settings, auto = checked(arguments), automatic(arguments)
    ks, start = ks or [settings["n_clusters"]], "split" if "split" in settings else "init"
    setup = ScanSetup.of(dataset, sum(ks), weights=weights, missing=settings["missing"])
    if start in auto:
        settings[start] = checked(arguments, setup.source.n_features)[start]
    elif not isinstance(settings[start], str):
        _check_given_centers(settings[start], ks, setup.source)
    folder = open_checkpoint(arguments.get("checkpoint"), dataset)
    if folder is not None:
        settings = claim(folder, settings, auto, ks)
    method = method_of(settings)
    try:
        with surveyed(setup, max(ks), needs_of(method, ks, setup.source), arguments) as found:
            if folder is not None:
                resume(folder, found, ordered=method.starts_with("first", *RANDOM))
            if estimator_name(settings) == KMEANS and takes_long(found, sum(ks), method):
                found.rows.reporter.note = _QUICKER
            fits = [fit_tree(found, ks[0], method)] if start == "split" else fit(found, ks, method)
            found.rows.checkpoint.save()
            yield _models(found, dict(zip(ks, fits, strict=True)), settings, auto), found
    except KeyboardInterrupt as interrupt:
        if folder is not None:
            interrupt.add_note(f"To resume from the checkpoint in {folder.name}, run the same fit again.")
        raise


@contextmanager
def surveyed(setup: ScanSetup, n_clusters: int, needs: Needs, arguments: Mapping[str, Any]) -> Iterator[Data]:
    """The rows, read once and prepared as the arguments say."""
    source = setup.source
    if source.n_rows is not None and n_clusters > source.n_rows:
        raise too_few_rows(n_clusters, source.n_rows, source.name)
    with resources_from(arguments) as resources, Rows(setup, needs, resources) as rows:
        cosine = arguments["metric"] == "cosine"
        yield survey(rows, scale=arguments["scale"], cosine=cosine, missing=arguments["missing"])


def _check_given_centers(centers: Array, ks: Sequence[int], source: Source) -> None:
    if len(ks) > 1:
        raise InputError("the centres of init= (--init) serve only one K. Name an initialiser instead.")
    if centers.shape[1] != source.n_features:
        raise InputError(
            f"init= has {centers.shape[1]} columns, but {source.name} has {source.n_features}. "
            "Give one value for each."
        )


def _models(
    data: Data, fits: Mapping[int, Fit], settings: Mapping[str, Any], auto: tuple[str, ...]
) -> list[Model]:
    for k, (solution, _) in fits.items():
        if len(solution.centers) < k:
            warn_of_shortfall(data, k, len(solution.centers))
        if settings.get("balance") is not None:
            warn_of_imbalance(data, solution, settings["balance"])
    estimator, rows = estimator_name(settings), data.rows
    sizes = data.n_skipped, rows.reporter.n_passes
    return [
        Model(estimator, {**settings, "n_clusters": k}, rows.preparation, *found, *sizes, automatic=auto)
        for k, found in fits.items()
    ]
