"""Leaves out the cells of a field that are missing in every row, such as the land in a map of the sea."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.memory.plan import Needs
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import ScanSetup
from dkmeans.errors import InputError
from dkmeans.estimators.preparing import Table
from dkmeans.estimators.resources import resources_from
from dkmeans.io.cells.elements import positions_of
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.counting import over_parts
from dkmeans.io.source import n_rows_of
from dkmeans.passes.prepare.cells import WithValues


def leave_out_empty_cells(table: Table) -> None:
    """Narrow a table to the cells that have a value in some row, if it is a field."""
    dataset = table.dataset
    if (field := dataset._field) is None or not dataset.n_rows or not dataset.n_features:
        return
    if dataset._dtype(dataset._features).kind != "f":  # nothing can be missing
        return
    found = _with_values(table, field)
    masks = {pick.position: np.zeros(pick.width or 1, bool) for pick in dataset._features}
    for pick, (_, columns) in zip(dataset._features, field.columns(), strict=True):
        masks[pick.position][positions_of(pick.elements, pick.width)] = found[columns]
    for name in (pick.name for pick in dataset._features if not masks[pick.position].any()):
        raise InputError(
            f"every cell of {f'{name!r} of ' * bool(name)}{dataset._reader.name} is missing (NaN, null or "
            "infinity) in every row. Check the data, and any nodata= (--nodata)."
        )
    table.dataset = dataset._with_cells(masks)


def _with_values(table: Table, field: FeatureGrid) -> Array:
    """Mark the columns that have a value. The first rows settle it, unless some have none there."""
    setup = ScanSetup.of(table.dataset, 1, quiet=True, any_width=True)
    source, task = setup.source, WithValues(setup.source.n_features)
    first, others = source.parts[:1], source.parts[1:]
    needs = Needs(summary_bytes=source.n_features, reread=False)
    setup = replace(setup, source=replace(source, parts=others, n_rows=n_rows_of(others), checksum=None))
    with resources_from(table.arguments) as resources, Rows(setup, needs, resources) as rows:
        with rows.reporter.phase("survey"):
            (found,) = over_parts(task.look, first, rows.plan.read, source.in_memory)
            field.check_width(int(found.sum()), source.name)
            if others and not found.all():
                found = found | rows.reduce(task)
        table.n_passes += not found.all() or bool(rows.reporter.n_passes)
    return found
