"""Opens a source whose rows end in the days of its dates and the numbers of its categories' levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.checksums import wrapped
from dkmeans.io.conversion.levels import Level, levels_in
from dkmeans.io.dataset import Dataset, open_dataset
from dkmeans.io.part_wrapper import PartWrapper
from dkmeans.io.source import Part, RawBlock, ReadPlan, Source

if TYPE_CHECKING:
    import pyarrow as pa

_CELL_BYTES = 32  # a guess at a date while it is text, and at what a level takes beside its letters


@dataclass(frozen=True)
class Conversion:
    """The columns that are read as they are stored, and then converted to one number each.

    A category's number is the place of its level, and for any other level the place after the last.
    """

    dates: tuple[str, ...] = ()
    levels: Mapping[str, tuple[Level, ...]] = field(default_factory=dict)  # by category
    dropped: tuple[str, ...] = ()  # the positions to leave out, if the data has no names to choose by

    @property
    def names(self) -> tuple[str, ...]:
        """The converted columns, in the order in which they follow the numeric ones."""
        return (*self.dates, *self.levels)

    def numeric(self, columns: Sequence[str] | None) -> Sequence[str] | None:
        """Return those of a model's columns that are read as numbers."""
        return columns and columns[: len(columns) - len(self.names)]

    def narrowed(self, dataset: Dataset) -> Dataset:
        """Return a data set whose features include none of the converted or dropped columns."""
        if not (names := (*self.names, *self.dropped)):
            return dataset
        dataset._stored.find_all(names, ", which the model needs")
        return open_dataset(dataset, exclude=names)

    def source(
        self,
        dataset: Dataset,
        features: Sequence[str] | None = None,
        keep: Sequence[str] = (),
        **selection: Any,
    ) -> Source:
        """Do what `Dataset._source` does, with the converted columns after the features."""
        dataset = self.narrowed(dataset)
        if not self.names:
            return dataset._source(features=features, keep=keep, **selection)
        own = dataset._kept_names(keep)
        more: dict[str, Any] = {"keep": [*own, *self.names], "n_converted": len(self.names)}
        source = dataset._source(features=self.numeric(features), **selection | more)
        reopen = source.reopen and partial(self._reopened, partial(source.reopen, **more), own)
        return replace(self._converted(source, own), reopen=reopen)

    def _reopened(self, reopen: Callable[[], Source], keep: list[str]) -> Source:
        return self._converted(reopen(), keep)

    def _converted(self, source: Source, keep: list[str]) -> Source:
        import pyarrow as pa

        if source.is_sparse:
            raise InputError(
                f"the rows of {source.name} are sparse, so they cannot take dates or categories. Leave "
                "those out, or make the rows dense first."
            )
        assert source.kept_schema is not None
        converting = partial(ConvertedPart, self, keep, source.nodata)
        longest = (max((len(one.encode()) for one in own if one), default=0) for own in self.levels.values())
        return replace(
            source,
            parts=tuple(wrapped(part, converting) for part in source.parts),
            n_features=source.n_features + len(self.names),
            columns=None if source.columns is None else source.columns + self.names,
            dtype=np.float64,
            kept_schema=pa.schema(map(source.kept_schema.field, keep)) if keep else None,
            kept_bytes=_CELL_BYTES * len(self.names) + sum(longest),
        )

    def numbers(self, name: str, cells: pa.ChunkedArray, nodata: Sequence[float]) -> Any:
        """Convert the cells of one column."""
        if name in self.dates:
            from dkmeans.io.conversion.dates import days  # imports Arrow

            return days(cells, name)
        places = {level: at for at, level in enumerate(self.levels[name])}
        levels, which = levels_in(cells, name, nodata)
        return np.array([places.get(level, len(places)) for level in levels], np.float64)[which]


NO_CONVERSION = Conversion()


@dataclass(frozen=True)
class ConvertedPart(PartWrapper):
    """A part that moves the converted columns from among the kept ones to the end of the values."""

    conversion: Conversion
    keep: list[str]  # the columns that the caller wants kept
    nodata: tuple[float, ...]
    part: Part

    @property
    def n_rows(self) -> int | None:
        return self.part.n_rows

    def read(self, plan: ReadPlan) -> Iterator[RawBlock]:
        for raw in self.part.read(plan):
            assert raw.kept is not None
            n_rows, n_numeric = raw.values.shape
            values = np.empty((n_rows, n_numeric + len(self.conversion.names)))
            values[:, :n_numeric] = raw.values
            for at, name in enumerate(self.conversion.names, n_numeric):
                values[:, at] = self.conversion.numbers(name, raw.kept[name], self.nodata)
            yield replace(raw, values=values, kept=raw.kept.select(self.keep) if self.keep else None)
