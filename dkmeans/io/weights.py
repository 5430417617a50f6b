"""Attaches a separate `sample_weight` to the data's rows, or refuses if their orders may differ."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from numpy.typing import NDArray

from dkmeans.csr import Csr
from dkmeans.errors import InputError, warn
from dkmeans.io.columns import Selection
from dkmeans.io.counting import CountedPart, counted, over_parts
from dkmeans.io.graphs.read_only import read_only_dask_array
from dkmeans.io.graphs.scheduling import compute, with_known_chunks
from dkmeans.io.graphs.shuffles import SORT_CAVEAT, are_repeatable, shuffles_in
from dkmeans.io.grid_weights import Broadcast, broadcast_by_part, on_axes_of
from dkmeans.io.reader import Reader, is_instance
from dkmeans.io.source import Deferred, Part, ReadPlan, Source, default_plan
from dkmeans.io.values import is_real

_SMALL_BYTES = 1 << 23  # of lazy weights that are computed once, and not for every part
_ADVICE = "Make the weights a column of the data, and give its name as sample_weight= (--weights)."


def with_weights(source: Source, weights: Any, reader: Reader, selection: Selection) -> Source:
    """Return the source with `weights`, an array, Series or number, attached to its rows.

    `source` is what `reader` makes of `selection`.
    """
    source, is_sorted = replace(source, weighted=True), False
    if is_instance(weights, "dask.dataframe", "Series"):
        from dkmeans.io.filters.reader import FilteredReader
        from dkmeans.io.tables import dask_frames, dask_plans

        if isinstance(reader, FilteredReader):
            selection, reader = replace(selection, filter=reader.row_filter), reader.table
        if isinstance(reader, dask_frames.DaskFrameReader):
            parts, tasks = reader.weighted_parts(selection, weights, partial(_with_series, _each(source)))
            source = replace(source, parts=parts)
        else:
            tasks = dask_plans.partitions(weights)
        if tasks is None:
            return source
        is_sorted = bool(shuffles_in(tasks[0])) and dask_plans.is_sorted_without_ties(weights)
        weights = _series_as_array(tasks)
    if source.grid and is_instance(weights, "xarray", "DataArray"):
        named = on_axes_of(source.grid, weights, source.name)
        if named is not None:
            return _by_position(source, _as_array(named), False, is_broadcast=named.size < source.n_rows)
    return _by_position(source, _as_array(weights), is_sorted)


def _by_position(source: Source, weights: Any, is_sorted: bool, is_broadcast: bool = False) -> Source:
    """Attach the i-th weight to the i-th row.

    `is_sorted` says that the weights' order is fixed, whatever shuffles they went through. With
    `is_broadcast` they have the axes of the grid, and are repeated along those of length 1.
    """
    if is_broadcast and hasattr(weights, "dask") and (source.in_memory or weights.nbytes <= _SMALL_BYTES):
        weights = _as_array(compute(weights)[0])
    deferred = next((part for part in source.parts if isinstance(part, Deferred)), None)
    is_plain = isinstance(weights, np.ndarray)
    ours = shuffles_in(deferred.task) if deferred else frozenset()
    theirs = frozenset() if is_plain else shuffles_in(weights)
    # Not if both come out of the same shuffles, nor if every order gives the same weights.
    order_matters = not (ours and ours == theirs) and not (is_plain and _are_all_equal(weights))
    checksums: Sequence[int | None] = [None] * len(source.parts)
    if order_matters and deferred and source.any_order:
        found = over_parts(_count_and_checksum, source.parts, default_plan(source))
        counted_parts = (replace(p, n_rows=n) for p, (n, _) in zip(source.parts, found, strict=True))  # type: ignore[type-var]
        source, checksums = replace(source, parts=tuple(counted_parts)), [checksum for _, checksum in found]
    source = counted(source, default_plan(source))
    if order_matters:
        _check_order(source, weights, ours, frozenset() if is_sorted else theirs)
    weights = weights if is_broadcast else _one_per_row(weights, source)
    filled = [(part, checksum) for part, checksum in zip(source.parts, checksums, strict=True) if part.n_rows]
    if not filled:
        return source
    lengths = tuple(part.n_rows or 0 for part, _ in filled)
    if is_broadcast and source.grid:
        by_part = list(broadcast_by_part(weights, source.grid.shape, lengths))
    elif is_plain or source.in_memory:
        by_part = np.split(weights if is_plain else compute(weights)[0], np.cumsum(lengths)[:-1])
    else:  # optimising would copy the steps that the weights share with the rows
        by_part = list(weights.rechunk((lengths,), method="tasks").to_delayed(optimize_graph=not theirs))
    parts = (_join(part, own, checksum) for (part, checksum), own in zip(filled, by_part, strict=True))
    return replace(source, parts=tuple(parts))


def _check_order(source: Source, weights: Any, ours: frozenset[str], theirs: frozenset[str]) -> None:
    """Refuse, or warn, if the rows and the weights may come in different orders.

    `ours` and `theirs` are the shuffles behind the rows and behind the weights, which are not the same.
    """
    order_varies = source.any_order and source.order_caveat
    lengths = tuple(part.n_rows for part in source.parts)
    # Shuffles that are as many, and divide the rows alike, are Dask's two plans for the same frame.
    are_plans_of_one_frame = theirs and len(theirs) == len(ours) and weights.chunks[0] == lengths
    if are_plans_of_one_frame and (are_repeatable(ours | theirs) or not order_varies):
        return
    what = f"sample_weight to the rows of {source.name} by position"
    may_be_right = source.order_caveat == SORT_CAVEAT and (are_plans_of_one_frame or not theirs)
    if order_varies and not may_be_right:
        other_way = " Or call persist() on the frame first, and take both from the result." if ours else ""
        raise InputError(f"cannot match {what}: {source.order_caveat}. {_ADVICE}{other_way}")
    if theirs and not may_be_right:
        raise InputError(f"cannot match {what}: Dask has shuffled the weights on their own. {_ADVICE}")
    if source.order_caveat:
        warn(f"matching {what}, although {source.order_caveat}. {_ADVICE}")


def _join(part: Part | Deferred, weights: Any, checksum: int | None) -> Part | Deferred:
    is_plain = isinstance(weights, np.ndarray | Broadcast)
    if isinstance(part, Deferred):
        make = partial(_weighted_chunk, part.make, checksum, *[weights] * is_plain)
        return replace(part, make=make, inputs=part.inputs if is_plain else (weights, *part.inputs))
    if is_plain:
        return _weighted(part, weights)
    return Deferred(part.name, part.n_rows, part.n_bytes, partial(_weighted, part), (weights,))


def _weighted_chunk(make: Callable[..., Part], checksum: int | None, weights: Any, *inputs: Any) -> Part:
    return _weighted(make(*inputs), weights, checksum)


def _weighted(part: Part, weights: Any, checksum: int | None = None) -> Part:
    """Attach weights to one part.

    `checksum` is that of the rows when they were counted.
    """
    if checksum is not None and _count_and_checksum(part, ReadPlan(1 << 12, 1 << 26))[1] != checksum:
        raise InputError(
            f"cannot match sample_weight to {part.name} by position: it has other rows, or another order, "
            f"each time that it is computed. {_ADVICE}"
        )
    return CountedPart(part, len(weights), partial(_floats, weights))


def _each(source: Source) -> str:
    return "Give one weight for each row" + (" that passes the filter." if source.filter else ".")


def _with_series(advice: str, part: Part, weights: Any) -> Part:
    if len(weights) != part.n_rows:
        raise InputError(
            f"sample_weight has {len(weights):,} values for the {part.n_rows:,} rows of {part.name}. {advice}"
        )
    return _weighted(part, _floats(weights))


def _count_and_checksum(part: Part, plan: ReadPlan) -> tuple[int, int]:
    """Return the number of rows, and a checksum that depends on their order but not on the plan."""
    n_rows = checksum = 0
    for block in part.read(plan):
        n_rows += len(block.values)
        if isinstance(values := block.values, Csr):
            values = np.column_stack([values.rows() + (n_rows - len(values)), values.columns, values.values])
        checksum = zlib.crc32(np.ascontiguousarray(values, np.float64).data, checksum)
    return n_rows, checksum


def _series_as_array(partitions: Sequence[Any]) -> Any:
    """Return the partitions of a Dask Series as a Dask array."""
    import dask.array as da

    lengths, floats = compute(*map(dask.delayed(len), partitions)), map(dask.delayed(_floats), partitions)
    return da.concatenate(
        [da.from_delayed(task, (n,), float) for task, n in zip(floats, lengths, strict=True)]
    )


def _as_array(weights: Any) -> Any:
    """Return the weights as a NumPy array, or as a Dask array with known chunks."""
    if is_instance(weights, "xarray", "DataArray"):
        weights = weights.data
    if is_instance(weights, "dask.array", "Array"):
        return with_known_chunks(read_only_dask_array(weights, []))
    return weights if isinstance(weights, np.ndarray) and is_real(weights.dtype) else _floats(weights)


def _one_per_row(weights: Any, source: Source) -> Any:
    grid = source.grid
    if isinstance(weights, np.ndarray) and weights.ndim == 0:  # as in scikit-learn, it weighs every row
        return np.broadcast_to(weights, (source.n_rows or 0,))
    if grid and weights.shape == grid.shape:
        return weights.reshape(-1)
    if weights.shape != (source.n_rows,):
        raise InputError(
            f"sample_weight has shape {weights.shape}, but {source.name} has {source.n_rows:,} rows"
            + (f" on a grid of shape {grid.shape}" if grid else "")
            + f". {_each(source)}"
        )
    return weights


def _are_all_equal(weights: NDArray[Any]) -> bool:
    return not weights.size or bool(weights.min() == weights.max())


def _floats(weights: Any, rows: Any = ...) -> NDArray[np.float64]:
    try:
        if is_instance(weights, "pandas", "Series") and weights.dtype.kind in "biuf":
            weights = weights.to_numpy(np.float64, na_value=np.nan)
        weights = (weights if isinstance(weights, Broadcast) else np.asanyarray(weights))[rows]
        if not is_real(weights.dtype) and weights.dtype.kind != "O":
            raise TypeError(f"these are {weights.dtype}")
        return np.asarray(np.ma.filled(weights.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold real numbers, or name a column: {error}.") from None
