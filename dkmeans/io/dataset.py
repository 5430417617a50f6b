"""`open_dataset` and `Dataset`: the public way to say which data and which columns to cluster."""

from __future__ import annotations

import copy
import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dkmeans.arrays import Array
from dkmeans.errors import InputError, printable, warn
from dkmeans.io.cells.grid import FeatureGrid
from dkmeans.io.cells.matching import not_a_field_error, picks_of_cells, picks_with_values
from dkmeans.io.checksums import not_as_persisted
from dkmeans.io.columns import (
    NO_VALUES,
    Catalog,
    Column,
    Key,
    Pick,
    Selection,
    check_width,
    keepable,
    listing,
)
from dkmeans.io.detect import open_reader
from dkmeans.io.filters.conditions import parse_filters
from dkmeans.io.input_files import InputFiles
from dkmeans.io.limits import check_limit
from dkmeans.io.locations.location import PathLike, protocol_of
from dkmeans.io.locations.stamps import Stamps
from dkmeans.io.matching import keys_of, matched
from dkmeans.io.persist.reader import PersistedReader, persisted
from dkmeans.io.reader import FeatureDim, Reader, Request
from dkmeans.io.resources import checked_memory_limit, checked_scratch_dir
from dkmeans.io.row_ids import id_like
from dkmeans.io.source import Source, default_plan
from dkmeans.io.text_numbers import with_text_as_numbers
from dkmeans.io.values import rounded, stored_forms

if TYPE_CHECKING:
    import dask.array as da

Names = str | int | Iterable[str | int]


def open_dataset(
    source: Any,
    *,
    columns: Names | None = None,
    exclude: Names | None = None,
    filters: Sequence[Sequence[Any]] | None = None,
    variable: str | Sequence[str] | None = None,
    feature_dim: str | int | Sequence[str | int] | None = None,
    nodata: float | Sequence[float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | int | str | None = None,
) -> Dataset:
    """Open data for clustering and choose its columns, reading only metadata and the first rows.

    An estimator's `fit` and `predict` take a path, array or frame as it is. Call this first to choose
    columns, rows or an array, to mark values as missing, or to say how a CSV file is written.

    Parameters
    ----------
    source : str, path, list of these, array, frame, table, xarray object or Dataset
        The data. A path may be a file, a folder, a glob or an fsspec URL;
        docs/reference/inputs.md lists the formats.
        Of a `Dataset`, only `columns`, `exclude`, `filters`, `nodata` and `storage_options` can be changed.
    columns : str, int or iterable of these, default=None
        The columns to use as features, in this order: names, or positions where there are no names. By
        default the numeric columns are used, except for an index and partition keys. A column of text that
        is named here is read as the amounts, percentages or vectors that it spells.
    exclude : str, int or iterable of these, default=None
        The columns to leave out, given as in `columns`.
    filters : list of tuple, or list of lists of tuple, default=None
        The rows of a table to use, as in `pandas.read_parquet`: conditions such as ``("day", ">=", 3)`` that
        must all hold, or lists of them of which one must. The operators are ``==``, ``=``, ``!=``, ``<``,
        ``<=``, ``>``, ``>=``, ``in`` and ``not in``. A null or NaN passes no condition. Labels, row numbers
        and arrays of weights count only the rows that pass. A `Dataset` keeps its own filters too.
    variable : str or sequence of str, default=None
        The array of a Zarr group, an HDF5, netCDF or ``.npz`` file or an xarray Dataset, or a list of
        arrays that are one feature each. Also the splits of a Hugging Face folder. It is not needed where
        there is only one array.
    feature_dim : str, int or sequence of these, default=None
        The name or position of the axis that holds the features. The other axes form a grid, each point of
        which is a row. By default it is the second axis of a matrix; an array of more axes needs it.
        With several, such as ``("lat", "lon")``, each row is a whole field, and a fit leaves out the cells
        that are missing in every row.
    nodata : float or sequence of float, default=None
        A stored value, or several, that means missing.
    storage_options : mapping, default=None
        Options for the fsspec file system of a URL, such as credentials.
    encoding : str, default=None
        The text encoding of a CSV file. By default it is detected, as are the next three.
    delimiter : str, default=None
        The separator of a CSV file's cells: one ASCII character, "tab", or "space" for any run of spaces.
    decimal : {".", ","}, default=None
        The decimal mark of a CSV file.
    header : bool, int or str, default=None
        Whether a CSV file has a header, or the number of the line that holds the names, counted from 1.
        A string such as "yes", "no" or "3" means the same.

    Returns
    -------
    Dataset
        The data with its columns chosen, which the estimators take in place of an array.

    Raises
    ------
    InputError
        If the data cannot be read, a column is absent, an option does not apply to the format, a CSV
        file is ambiguous, or it is plain already that no row passes the filters.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"site": ["a", "b"], "depth": [40.5, 12.0], "salt": [35.1, 34.2]})
    >>> dkmeans.open_dataset(frame, columns=["salt", "depth"]).columns
    ('salt', 'depth')
    >>> dkmeans.open_dataset(frame, filters=[("site", "==", "b")]).n_rows
    1

    An image of three bands has one row for each pixel:

    >>> import numpy as np
    >>> image = dkmeans.open_dataset(np.zeros((3, 20, 10)), feature_dim=0)
    >>> image.n_rows, image.n_features
    (200, 3)
    """
    csv_options = encoding, delimiter, decimal, header
    request = Request(
        _names(columns), variable, _dims(feature_dim), storage_options, *csv_options, parse_filters(filters)
    )
    if not isinstance(source, Dataset):
        files = InputFiles.of(reader := open_reader(source, request))
        reader = _filtered(reader, request) if request.filter else reader
        return Dataset(reader, files, request, _names(exclude), _nodata(nodata))
    changes = {name: value for name, value in vars(request).items() if value is not None}
    if not changes and exclude is None and nodata is None:
        return source
    if fixed := changes.keys() - {"columns", "filter", "storage_options"}:
        raise InputError(f"{min(fixed)}= cannot be changed on a Dataset. Open the data itself with it.")
    if request.filter and source._request.filter:
        changes["filter"] = source._request.filter & request.filter
    reader, added, request = source._reader, request.filter, replace(source._request, **changes)
    if added and isinstance(reader, PersistedReader):
        reader = reader.narrowed(added, request)
    elif added:
        reader = _filtered(reader, request)
    return Dataset(
        reader,
        source._files,
        request,
        (*(source._exclude or ()), *(_names(exclude) or ())),
        source._nodata + _nodata(nodata),
        source._catalog if reader.fields is source._reader.fields else None,
        source._with_values,
    )


class Dataset:
    """The rows to cluster, with their columns chosen.

    Make one with `open_dataset`, and give it to an estimator in place of an array. It only describes the
    data: the rows are read whenever they are needed, unless `persist` has read them once and for all.

    Examples
    --------
    >>> import pandas as pd
    >>> import dkmeans
    >>> frame = pd.DataFrame({"site": ["a", "b"], "depth": [40.5, 12.0], "salt": [35.1, 34.2]})
    >>> dkmeans.open_dataset(frame)
    <dkmeans.Dataset>
    source:   the frame
    rows:     2
    features: 2: 'depth', 'salt'
    left out: 'site' (text)
    """

    def __init__(
        self,
        reader: Reader,
        files: InputFiles,
        request: Request,
        exclude: tuple[str, ...] | None,
        nodata: tuple[float, ...],
        catalog: Catalog | None = None,
        with_values: Mapping[int, Array] | None = None,
    ) -> None:
        check_limit("rows", reader.n_rows, reader.name)
        self._reader = reader
        self._files = files
        self._request = request
        self._exclude = exclude
        self._nodata = nodata
        self._with_values = with_values  # by field, a mask of the cells to use, once a fit has found them
        self._stored = Catalog(reader.fields, reader.name)
        self._catalog = catalog or self._stored  # in which text that has been named may be numeric
        catalog = self._naming(request.columns or ())
        self._left_out: dict[str, str] = {}
        chosen: list[Column]
        if request.columns is not None:
            chosen = catalog.numbers(request.columns)
        else:
            # Without names, leaving an empty column out would move those after it.
            used = (None,) if reader.named else (None, NO_VALUES)
            chosen = [(i, None) for i, field in enumerate(reader.fields) if field.left_out in used]
            self._left_out = {
                f.name: f.left_out for f in reader.fields if f.left_out and f.left_out not in used
            }
        if exclude:
            chosen = catalog.without(chosen, catalog.find_all(exclude, " to exclude"))
            self._left_out = {name: why for name, why in self._left_out.items() if name not in exclude}
        self._chosen = chosen
        self._features = catalog.picks(chosen)
        if nodata:
            self._warn_of_rounding()

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the features, in order.

        Returns
        -------
        tuple of str or None
            None when the data has no names, as a plain array has none.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> dkmeans.open_dataset(pd.DataFrame({"depth": [40.5], "salt": [35.1]})).columns
        ('depth', 'salt')
        """
        return self._catalog.names(self._features) if self._reader.named else None

    @property
    def n_features(self) -> int:
        """The number of features.

        Returns
        -------
        int
            The number of chosen columns. An embedding counts once for each of its elements.

        Examples
        --------
        >>> import dkmeans
        >>> dkmeans.open_dataset([[1, 2, 3], [4, 5, 6]], exclude=0).n_features
        2
        """
        return sum(pick.n_columns for pick in self._features)

    @property
    def n_rows(self) -> int | None:
        """The number of rows, if it is known without reading them.

        Returns
        -------
        int or None
            None when only reading everything can tell, as for a CSV file, a Dask frame, or files that are
            filtered by more than their partition keys.

        Examples
        --------
        >>> import dkmeans
        >>> dkmeans.open_dataset([[1, 2, 3], [4, 5, 6]]).n_rows
        2
        """
        return self._reader.n_rows

    @property
    def left_out(self) -> dict[str, str]:
        """The columns that were left out of the features automatically, each with the reason.

        Returns
        -------
        dict of str to str
            The reason for each column's name. It has none of those in `exclude`, and is empty if `columns`
            was given.

        Examples
        --------
        >>> import pandas as pd
        >>> import dkmeans
        >>> dkmeans.open_dataset(pd.DataFrame({"site": ["a"], "depth": [40.5]})).left_out
        {'site': 'text'}
        """
        return dict(self._left_out)

    def persist(
        self, memory_limit: int | str | None = None, scratch_dir: PathLike | Literal[False] | None = None
    ) -> Dataset:
        """Read the features once, and return a data set that holds them until it is dropped.

        Later fits, predictions and plots take their rows from it, with the same results, even if the source
        changes or goes. The rows lie on the workers if a Dask client is active, and else in this process.
        Data that is in memory already is copied, in this process.

        Anything else, such as a kept column or a lost worker's rows, is read from the source again. That is
        an error if the source has changed.

        Parameters
        ----------
        memory_limit : int or str, default=None
            The memory that one process may use to read and hold the rows, in bytes or as a size such as
            "4GB". By default it is that of a fit, less what other persisted data sets take.
        scratch_dir : str, path or False, default=None
            The local folder for rows that do not fit in memory, by default the system's temporary one.
            With False, such rows are an error.

        Returns
        -------
        Dataset
            A new data set, whose `n_rows` is known. This one stays as it is.

        Raises
        ------
        InputError
            If the data cannot be read, or its rows fit neither in memory nor in `scratch_dir`.

        Examples
        --------
        >>> import pathlib
        >>> import dkmeans
        >>> path = pathlib.Path("sites.csv")
        >>> _ = path.write_text("depth,salt\\n40.5,35.1\\n12.0,34.2\\n13.0,34.4\\n")
        >>> data = dkmeans.open_dataset(path).persist()
        >>> path.unlink()
        >>> dkmeans.KMeans(2).fit(data).counts_.tolist()
        [2, 1]
        """
        limit, folder = checked_memory_limit(memory_limit), checked_scratch_dir(scratch_dir)
        reader, selection = self._reader, self._select(None, None, ())
        is_held = isinstance(reader, PersistedReader) and reader.holds_just(selection)
        if not is_held or limit is not None or folder is not None:
            source_in = partial(self._source, quiet=True, missing="skip")  # which leaves no line out
            reader = persisted(reader, selection, lambda n_parts: source_in(n_parts=n_parts), limit, folder)
        return self._with(reader)

    def to_dask(self) -> da.Array:
        """Return the features as a lazy Dask array, chunked by whole rows.

        If the number of rows is not known, the data is read once to count them.

        Returns
        -------
        dask.array.Array of shape (n_rows, n_features)
            Missing values are NaN. The chunks of sparse data are SciPy's CSR arrays.

        Examples
        --------
        >>> import dkmeans
        >>> dataset = dkmeans.open_dataset([[1.5, -9999.0], [3.0, 4.0]], nodata=-9999)
        >>> dataset.to_dask().compute().tolist()
        [[1.5, nan], [3.0, 4.0]]
        """
        from dkmeans.io.graphs.lazy import to_dask

        source = self._source(quiet=True)
        return to_dask(source, default_plan(source))

    def __repr__(self) -> str:
        return "\n".join(["<dkmeans.Dataset>", *(f"{key + ':':10}{text}" for key, text in self._facts())])

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(key, html.escape(text)) for key, text in self._facts())
        plain = 'class="tex2jax_ignore mathjax_ignore"'  # a name such as $x$ is no formula
        return f"<div {plain}><p><b>dkmeans.Dataset</b></p><table>{rows}</table></div>"

    def _facts(self) -> list[tuple[str, str]]:
        names = f": {listing(self.columns or ())}" if self._reader.named else ""
        facts = [
            ("source", self._reader.name),
            *([("filter", str(self._request.filter))] if self._request.filter else []),
            ("rows", "not counted yet" if self.n_rows is None else f"{self.n_rows:,}"),
            ("features", f"{self.n_features:,}{names}"),
        ]
        if cells := self._field:
            sizes = ", ".join(f"{dim}: {size:,}" for dim, size in cells.axes.sizes.items())
            facts.append(("field", f"{listing(cells.variables)} on " * any(cells.variables) + sizes))
        if grid := self._reader.grid:
            pairs = zip(grid.dims, grid.shape, strict=True)
            facts.append(("grid", ", ".join(f"{dim}: {size:,}" for dim, size in pairs)))
        if self._left_out:
            facts.append(("left out", _reasons(self._left_out)))
        if isinstance(self._reader, PersistedReader):
            facts.append(("held", self._reader.place))
        return [(key, printable(text)) for key, text in facts]

    def _with(self, reader: Reader) -> Dataset:
        """Return the same choice of columns, from a reader that has the same fields."""
        other = copy.copy(self)
        other._reader = reader
        return other

    def _with_cells(self, with_values: Mapping[int, Array]) -> Dataset:
        """Return a field without the cells that have no value. The masks are by position of the variable."""
        other = copy.copy(self)
        other._with_values = with_values
        return other

    @property
    def _field(self) -> FeatureGrid | None:
        """The grid of the chosen features, if they lie along several dimensions."""
        grid = FeatureGrid.of(self._reader.fields, self._features)
        return grid if grid and grid.is_field else None

    @property
    def _paths(self) -> tuple[str, ...]:
        return self._reader.paths

    @property
    def _is_remote(self) -> bool:
        return any(protocol_of(path) != "file" for path in self._paths[:1])

    @property
    def _storage_options(self) -> Mapping[str, Any] | None:
        return self._request.storage_options

    def _options_for(self, output: PathLike) -> Mapping[str, Any] | None:
        """Return the storage options for an output, unless they are meant for another kind of store."""
        inputs = set(map(protocol_of, self._paths)) - {"file"}
        protocol = protocol_of(output)
        return self._storage_options if protocol != "file" and inputs <= {protocol} else None

    def _source(
        self,
        *,
        n_parts: int = 1,
        features: Sequence[str] | None = None,
        keys: Sequence[Key] | None = None,
        feature_grid: FeatureGrid | None = None,
        weights: Any = None,
        keep: Sequence[str] = (),
        quiet: bool = False,
        missing: str = "raise",
        n_converted: int = 0,
        any_width: bool = False,
    ) -> Source:
        """Cut the rows into parts. `features` are a fitted model's columns, found by name if possible.

        `keys` and `feature_grid` are the model's too. `n_converted` of the kept columns are to become
        features.
        """
        reader = self._reader
        by_name = weights if isinstance(weights, str) else None
        selection = self._select(features, by_name, keep, keys, feature_grid)
        if missing == "skip":  # otherwise a spreadsheet's blank rows would stop a fit, or enter it
            selection = replace(selection, empty_rows=True)
        n_features = selection.n_features
        left_out = {} if features is not None and reader.named else self._left_out
        if not any_width:
            self._check_width(n_features + n_converted, selection.row_values is not None)
        cells = FeatureGrid.of(reader.fields, selection.features)
        columns = self._catalog.names(selection.features) if reader.named else None
        stamps = self._checked_stamps(selection)
        found = reader.parts(selection, n_parts)
        if not quiet and features is None and (reader.named or left_out or found.notes):
            self._warn(selection, found.notes)
        elif not quiet and not getattr(reader, "is_table", False):  # an array's notes bear on labels too
            for note in found.notes:
                warn(note)
        source = Source(
            reader.name,
            found.parts,
            n_features,
            columns,
            reader.n_rows if found.is_counted else None,
            reader.in_memory,
            selection.weights is not None,
            found.chunk_bytes,
            reader.grid,
            left_out,
            self._dtype(selection.features),
            found.kept_schema,
            found.order_caveat,
            found.any_order,
            selection.row_values,
            filter=self._request.filter,
            is_remote=not found.is_held and self._is_remote,
            notes=found.notes,
            checksum=found.checksum,
            listing_bytes=found.listing_bytes,
            decoder_bytes=found.decoder_bytes,
            paths=reader.paths,
            stamps=stamps,
            nodata=self._nodata,
            n_stated=found.n_stated,
            keys=keys_of(self._catalog, selection.features),
            feature_grid=cells and cells.loaded(),
        )
        if isinstance(reader, PersistedReader):  # a model that may yet be asked for its labels keeps no rows
            model: dict[str, Any] = {"features": features, "keys": keys, "feature_grid": feature_grid}
            again = partial(self._with(reader.weakly())._source, missing=missing, **model)
            source = replace(source, reopen=partial(again, n_parts=n_parts, weights=by_name, quiet=True))
        if weights is None or isinstance(weights, str):
            return source
        from dkmeans.io.weights import with_weights

        return with_weights(source, weights, reader, selection)

    def _checked_stamps(self, selection: Selection) -> Stamps:
        """Check that the files from which these columns will be read are as they were opened."""
        reader = self._reader
        if isinstance(reader, PersistedReader) and reader.holds(selection):
            return Stamps()
        stamps = self._files.behind(reader, selection)
        if isinstance(reader, PersistedReader) and any(stamps.changes()):
            raise not_as_persisted(reader.name)
        stamps.check()
        return stamps

    def _count_distinct(self, column: str) -> int:
        """Return the number of different values in a column, not counting missing ones."""
        from dkmeans.io.counting import count_distinct

        return count_distinct(self._kept_source([column]))

    def _kept_source(self, keep: Sequence[str]) -> Source:
        """Return a source of these kept columns alone, without any features."""
        reader, kept = self._reader, {name: self._kept(name) for name in self._kept_names(keep)}
        source = Source(reader.name, (), 0, None, reader.n_rows, reader.in_memory, grid=reader.grid)
        if not kept:
            return source
        self._checked_stamps(selection := Selection((), keep=kept))
        found = reader.parts(selection, 1)
        return replace(source, parts=found.parts, kept_schema=found.kept_schema, filter=self._request.filter)

    def _select(
        self,
        features: Sequence[str] | None,
        weights: str | None,
        keep: Sequence[str],
        keys: Sequence[Key] | None = None,
        feature_grid: FeatureGrid | None = None,
    ) -> Selection:
        named = [
            *(features if features is not None and self._reader.named else ()),
            *([] if weights is None else [weights]),
        ]
        catalog, picks, weight = self._naming(named), self._features, None
        if weights is not None:
            column = catalog.number(weights, " to take weights from")
            (weight,) = catalog.picks([column])
            if weight.n_columns != 1:
                raise InputError(f"weights need one number a row, but {weights!r} holds {weight.n_columns}.")
            picks = catalog.picks(catalog.without(self._chosen, [column]))
        if features is not None and self._reader.named:
            try:
                picks = catalog.picks(catalog.numbers(features, ", which the model needs"))
            except InputError as error:
                if self.n_features != len(features) or set(features) == set(self.columns or ()):
                    raise
                raise InputError(
                    f"{error} If they are the same features, rename them, or pass "
                    "open_dataset(...).to_dask(), whose columns go by position."
                ) from None
            self._check_embeddings(picks)
        has_keys = any(self._reader.fields[pick.position].keys for pick in picks)
        if feature_grid and feature_grid.is_field:
            picks = picks_of_cells(catalog, picks, feature_grid)
        elif (keys or features) and (field := self._field):
            raise not_a_field_error("the model", field)
        elif self._with_values is not None:
            picks = picks_with_values(picks, self._with_values)
        elif keys and (has_keys or self._reader.named):
            picks = matched(catalog, picks, keys)
        elif features and has_keys and not self._reader.named:
            picks = matched(catalog, picks, features)
        kept = {name: self._kept(name) for name in self._kept_names(keep)}
        if (row_values := self._row_values(picks)) is not None and 0 in self._nodata:
            raise InputError(
                f"nodata=0 (--nodata) would fill the sparse rows of {self._reader.name} with missing values. "
                "Leave it out, or make the rows dense first."
            )
        return Selection(picks, weight, kept, self._nodata, row_values=row_values)

    def _naming(self, names: Sequence[str]) -> Catalog:
        """Return the catalog, in which these columns are numeric from now on if their text spells numbers."""
        self._catalog = with_text_as_numbers(self._catalog, self._reader, names, self._request.decimal)
        return self._catalog

    def _row_values(self, picks: Sequence[Pick]) -> float | None:
        """Return about how many values of a row are not zero, or None if the rows are dense.

        The rows are sparse if any of these fields is.
        """
        each = [self._reader.fields[pick.position].row_values for pick in picks]
        if not any(each):
            return None
        return sum(min(own or pick.n_columns, pick.n_columns) for own, pick in zip(each, picks, strict=True))

    def _check_embeddings(self, picks: Sequence[Pick]) -> None:
        """Refuse an embedding that is longer than the model's.

        It has every name that the model needs, but it is another embedding.
        """
        for pick in picks:
            own = self._reader.fields[pick.position].labels is None and pick not in self._features
            if own and pick.elements == tuple(range(pick.n_columns)):
                raise InputError(
                    f"column {pick.name!r} of {self._reader.name} holds {pick.width} values a row, but the "
                    f"model has {pick.n_columns}. To use only the first ones, name them in columns= "
                    "(--columns)."
                )

    def _kept_names(self, keep: Names | None) -> list[str]:
        """Return the columns that `keep` names, each once. "*" stands for all, unless one has that name."""
        names, fields = _names(keep) or (), self._reader.fields
        if "*" in names and not any(field.name == "*" for field in fields):
            at = names.index("*")
            names = (*names[:at], *keepable(fields), *filter("*".__ne__, names[at:]))
        return list(dict.fromkeys(names))

    def _kept(self, name: str) -> Pick:
        return self._stored.picks([self._stored.find(name, " to keep")])[0]

    def _dtype(self, picks: Sequence[Pick]) -> np.dtype[Any]:
        dtypes: set[Any] = {self._catalog.fields[pick.position].dtype for pick in picks}
        if self._nodata or not picks:
            dtypes.add(np.dtype(np.float32))
        return dtypes.pop() if len(dtypes) == 1 else np.result_type(*dtypes)

    def _check_width(self, n_features: int, is_sparse: bool) -> None:
        if field := self._field:
            field.check_width(n_features, self._reader.name)
        check_width(n_features, self._reader.name, is_sparse)
        if n_features == 0:
            n_rows = "?" if self.n_rows is None else self.n_rows
            raise InputError(
                f"{self._reader.name} has no numeric column to cluster: found 0 feature(s) "
                f"(shape=({n_rows}, 0)) while a minimum of 1 is required."
                + (f" Left out: {_reasons(self._left_out)}." if self._left_out else "")
            )

    def _warn_of_rounding(self) -> None:
        """Warn of a `nodata` value that a column's narrow type cannot hold.

        It became another number there, which may be a true value.
        """
        fields = (self._reader.fields[pick.position] for pick in self._features)
        for dtype in {field.stored or field.dtype for field in fields if not field.integer}:
            if dtype is None or dtype.kind not in "fV":
                continue
            for value in self._nodata:
                stored = rounded(value, dtype)
                if stored == stored and stored not in (*stored_forms(self._nodata), float(value)):
                    warn(
                        f"{dtype} cannot hold nodata={value!r}, which becomes {stored!r} in it. "
                        f"If that marks the missing values, give nodata={stored!r}: "
                        "it is found in any copy of the data."
                    )

    def _warn(self, selection: Selection, notes: Sequence[str]) -> None:
        messages, features = list(notes), selection.features
        used = {pick.name for pick in selection.picks}
        if left_out := {name: why for name, why in self._left_out.items() if name not in used}:
            messages.append(
                f"left out of the features: {_reasons(left_out)}. "
                "Choose with columns= (--columns) or exclude= (--exclude) to silence this."
            )
        if self._request.columns is None and self._reader.named and (ids := id_like(self._reader, features)):
            messages.append(
                f"column {listing(ids)} looks like a row id, but is used as a feature. "
                "Leave it out with exclude= (--exclude), or confirm it with columns= (--columns)."
            )
        labels = [pick.name for pick in features if self._reader.fields[pick.position].is_class_label]
        if self._request.columns is None and labels:
            messages.append(
                f"column {listing(labels)} holds the codes of classes, but is used as a feature. "
                "Leave it out with exclude= (--exclude), or confirm it with columns= (--columns)."
            )
        for message in messages:
            warn(message)


def _filtered(reader: Reader, request: Request) -> Reader:
    from dkmeans.io.filters.reader import filtered  # imports Arrow

    return filtered(reader, request)


def _reasons(left_out: Mapping[str, str]) -> str:
    return listing(left_out, 20, lambda name: f"{name!r} ({left_out[name]})")


def _names(names: Names | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (str(names),)
    if isinstance(names, set | frozenset):  # a set's order differs from one process to the next
        return tuple(sorted(map(str, names)))
    return tuple(map(str, names))


def _dims(feature_dim: Any) -> FeatureDim:
    """Return `feature_dim` as a tuple if it lists several axes, and else as the one that it is."""
    if isinstance(feature_dim, str) or not isinstance(feature_dim, Iterable):
        return feature_dim
    if isinstance(feature_dim, set | frozenset) or not (dims := tuple(feature_dim)):
        raise InputError(
            f"feature_dim= (--feature-dim) must be an axis, or a tuple of axes in order, not {feature_dim!r}."
        )
    return dims if len(dims) > 1 else dims[0]


def _nodata(nodata: Any) -> tuple[float, ...]:
    if nodata is None:
        return ()
    try:
        # Python numbers compare in the data's own precision, so -9999.9 finds its float32.
        return tuple(v if isinstance(v, int) else float(v) for v in np.ravel(nodata).tolist())
    except (TypeError, ValueError):
        raise InputError(f"nodata= (--nodata) must be a number or several, not {nodata!r}.") from None
