"""Runs a fit: from an estimator's arguments and data to fitted models."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.automatic import resolved
from dkmeans.algorithms.fitting import Fit, fit, fit_tree, takes_long, too_few_rows
from dkmeans.algorithms.sample_start import SampleStart
from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs, check_limit
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import InputError, warn
from dkmeans.estimators.choosing import chosen
from dkmeans.estimators.empty_cells import leave_out_empty_cells
from dkmeans.estimators.lopsided import advice
from dkmeans.estimators.preparing import Table, drafted
from dkmeans.estimators.projecting import Projecting
from dkmeans.estimators.resources import resources_from, threads_from
from dkmeans.estimators.resuming import claim, open_checkpoint, resume
from dkmeans.estimators.shortfall import warn_of_imbalance, warn_of_shortfall
from dkmeans.estimators.side_columns import warn_of_side_columns
from dkmeans.estimators.slow_start import warn_of_slow_start
from dkmeans.estimators.starts import centers_by_name, is_labelled, model_in, read_centers, starting_from
from dkmeans.io.counting import counted
from dkmeans.io.dataset import open_dataset
from dkmeans.io.progress import showing_waits, with_traffic
from dkmeans.io.source import Source
from dkmeans.model.fitted import Model, Notes
from dkmeans.model.settings import DIVISIVE_CLUSTERING, KMEANS, RANDOM, SAMPLE_START, Settings
from dkmeans.passes import costs
from dkmeans.passes.data import Data
from dkmeans.passes.prepare.learning import Draft
from dkmeans.passes.survey import survey
from dkmeans.prepare.components import MOST_COMPONENTS
from dkmeans.prepare.preparation import Preparation

_QUICKER = "This fit will take long. MiniBatchKMeans (--algorithm minibatch) would be quicker."


@contextmanager
def trained(
    data: Any,
    weights: Any,
    estimator: str,
    arguments: Mapping[str, Any],
    ks: Sequence[int] | None = None,
    leaves_room: bool = False,
) -> Iterator[tuple[list[Model], Data]]:
    """Fit a model for each K. Yields them and the rows, which stay cached while the context lasts.

    With `leaves_room`, too few rows are no fault: they give fewer clusters, and updates add the others.
    """
    with (
        threads_from(arguments),
        showing_waits(arguments.get("progress", "auto")),
        _trained(data, weights, estimator, arguments, ks, leaves_room) as result,
    ):
        yield result


@contextmanager
def _trained(
    data: Any,
    weights: Any,
    estimator: str,
    arguments: Mapping[str, Any],
    ks: Sequence[int] | None,
    leaves_room: bool,
) -> Iterator[tuple[list[Model], Data]]:
    with with_traffic(progress if callable(progress := arguments.get("progress")) else None):
        dataset = open_dataset(data)
    if start := None if estimator == DIVISIVE_CLUSTERING else model_in(arguments["init"], "init="):
        arguments = starting_from(start, arguments)
    # A table of centres is read once the prepared columns are known.
    has_table = estimator != DIVISIVE_CLUSTERING and is_labelled(arguments["init"])
    settings = Settings.of(estimator, {**arguments, "init": "first"} if has_table else arguments)
    ks, table = ks or [settings.n_clusters], Table(dataset, weights, arguments)
    leave_out_empty_cells(table)
    notes: Notes = ()
    if "prepare" in settings.automatic:
        prepare, notes = chosen(table, settings)
        settings = replace(settings, prepare=prepare)
    draft = drafted(table, settings.prepare, settings.missing) if settings.prepare else None
    layout = Preparation(steps=draft.steps if draft else None)
    setup = ScanSetup.of(table.dataset, sum(ks), layout.conversion, weights=weights, missing=settings.missing)
    layout = replace(layout, columns=setup.source.columns, keys=setup.source.keys)
    layout = replace(layout, feature_grid=setup.source.feature_grid)
    n_columns = len(draft.steps.factors) if draft else setup.source.n_features
    if has_table:
        names = layout.columns and layout.names(n_columns)
        settings = settings.with_init(read_centers(arguments["init"], names, layout.keys, layout.field))
    elif start:
        centers = centers_by_name(start, layout, "the model of init= (--init)")
        settings = replace(settings.with_init(centers), from_model=True)
    if not isinstance(settings.init, str):
        _check_given_centers(settings.init, ks, setup.source.name, n_columns)
    asked = settings.prepare.components if settings.prepare else None
    settings = resolved(settings, min(n_columns, MOST_COMPONENTS) if asked else n_columns)
    folder = open_checkpoint(arguments.get("checkpoint"), dataset)
    if folder is not None:
        settings = claim(folder, settings, ks, arguments.get("random_state"))
    _warn_of_single_start(settings)
    setup = _counted_for_sample(setup, settings, ks, arguments)
    fit_needs, saved = partial(needs_of, settings, ks), folder.values if folder else {}
    projecting = Projecting(asked, fit_needs, saved) if asked else None
    needs = (
        projecting.needs(setup.source, n_columns, sum(ks))
        if projecting
        else fit_needs(setup.source, n_columns)
    )
    takes_few = (leaves_room or settings.from_model) and settings.balance is None
    try:
        least = replace(settings, n_clusters=1 if takes_few else max(ks))
        with surveyed(setup, least, needs, arguments, draft, table.n_passes, projecting) as found:
            _check_sparse_sample(found, settings, ks)
            if folder is not None:
                resume(folder, found, ordered=settings.starts_with("first", *RANDOM))
            warn_of_slow_start(found, max(ks), settings)
            warn_of_side_columns(found)
            if estimator == KMEANS and takes_long(found, sum(ks), settings):
                found.rows.reporter.note = _QUICKER
            if estimator == DIVISIVE_CLUSTERING:
                fits = [fit_tree(found, ks[0], settings)]
            elif takes_few and found.n_rows < ks[0]:  # given centres all stay, as a model's do
                is_given = not isinstance(settings.init, str)
                fits = fit(found, ks if is_given else [found.n_rows], replace(settings, from_model=is_given))
            else:
                fits = fit(found, ks, settings)
            found.rows.checkpoint.save()
            yield _models(found, dict(zip(ks, fits, strict=True)), settings, leaves_room, notes), found
    except KeyboardInterrupt as interrupt:
        if folder is not None:
            interrupt.add_note(f"To resume from the checkpoint in {folder.name}, run the same fit again.")
        raise


def needs_of(settings: Settings, ks: Sequence[int], source: Source, n_columns: int | None = None) -> Needs:
    """Return the memory that a fit takes beside the rows. `n_columns` is their width once prepared."""
    n_columns = n_columns or source.n_features
    if (settings.sample_size or 0) >= (source.n_rows or math.inf):
        settings = replace(settings, sample_size=None)  # none is drawn
    if settings.from_model:  # Lloyd's iterations on all rows, of which a few are held to watch their labels
        settings = replace(settings, estimator=KMEANS, sample_size=thresholds.WATCHED_ROWS)
    if settings.starts_with(SAMPLE_START):
        starts = [SampleStart.of(k, n_columns) for k in ks]
        n_held = max(start.size for start in starts) + (settings.sample_size or 0)
        settings = replace(settings, init=starts[0].tree, sample_size=n_held)
    return costs.of_fit(ks, n_columns, source, settings, thresholds.FOR_PASSES)


@contextmanager
def surveyed(
    setup: ScanSetup,
    settings: Settings,
    needs: Needs,
    arguments: Mapping[str, Any],
    draft: Draft | None = None,
    n_passes: int = 0,
    projecting: Projecting | None = None,
) -> Iterator[Data]:
    """Read the rows once, and yield them prepared as the settings say. `arguments` gives the resources.

    `n_passes` are those that it took to make the `draft`.
    """
    source, cosine = setup.source, settings.metric == "cosine"
    if source.n_rows is not None and settings.n_clusters > source.n_rows:
        raise too_few_rows(settings.n_clusters, source.n_rows, source.name)
    with resources_from(arguments) as resources, Rows(setup, needs, resources) as rows:
        rows.reporter.scanned = n_passes
        if projecting is not None:
            yield projecting.survey(rows, settings, draft)
            return
        yield survey(
            rows,
            thresholds.FOR_PASSES,
            scale=settings.scaling,
            cosine=cosine,
            missing=settings.missing,
            draft=draft,
        )


def _counted_for_sample(
    setup: ScanSetup, settings: Settings, ks: Sequence[int], arguments: Mapping[str, Any]
) -> ScanSetup:
    """Count the rows if the memory has no room for the sample, as they may be too few for one to be drawn."""
    if settings.sample_size is None or setup.source.n_rows is not None:
        return setup
    with resources_from(arguments) as resources:
        with suppress(InputError):
            setup.plan(needs_of(settings, ks, setup.source), resources)
            return setup
        plan = setup.plan(Needs(reread=False), resources)
        return replace(setup, source=counted(setup.source, plan.read))


def _warn_of_single_start(settings: Settings) -> None:
    if settings.n_init > 1 and not settings.starts_with(*RANDOM):
        warn(
            f"n_init= (--n-init) is {settings.n_init}, but this start never varies, so it runs once. "
            "Leave it out, or give init= (--init) a random start, such as k-means++."
        )


def _check_sparse_sample(data: Data, settings: Settings, ks: Sequence[int]) -> None:
    """Refuse a sample of sparse rows that does not fit, now that their length as prepared is known."""
    source, plan = data.rows.source, data.rows.plan
    if data.is_sparse:
        needs = needs_of(settings, ks, replace(source, row_values=max(1.0, data.n_values / data.n_rows)))
        if needs.sample_bytes > plan.needs.sample_bytes:
            check_limit(source, replace(plan.needs, sample_bytes=needs.sample_bytes), plan.limit)


def _check_given_centers(centers: Array, ks: Sequence[int], name: str, n_columns: int) -> None:
    if len(ks) > 1:
        raise InputError("the centres of init= (--init) serve only one K. Name an initialiser instead.")
    if centers.shape[1] != n_columns:
        raise InputError(
            f"init= has {centers.shape[1]} columns, but {name} has {n_columns}. Give one value for each."
        )


def _models(
    data: Data, fits: Mapping[int, Fit], settings: Settings, leaves_room: bool, notes: Notes
) -> list[Model]:
    """Make a model of each fit, and warn of any that fell short of what was asked."""
    for k, (solution, *_) in fits.items():
        if len(solution.centers) < k and not leaves_room:
            warn_of_shortfall(data, k, len(solution.centers))
        if settings.balance is not None:
            warn_of_imbalance(data, solution, settings.balance)
    preparation, sizes = data.rows.preparation, (data.n_skipped, data.rows.reporter.n_passes)
    return [
        Model(
            replace(settings, n_clusters=k),
            preparation,
            found,
            tree,
            *sizes,
            recipe,
            room=k - len(found.centers),
            notes=notes if settings.prepare else advice(data, found),
        )
        for k, (found, tree, recipe) in fits.items()
    ]
