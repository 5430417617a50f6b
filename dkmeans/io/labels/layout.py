"""What a writer needs from a format."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from dkmeans.errors import InputError
from dkmeans.io.labels.staging import Staging
from dkmeans.io.source import Source

if TYPE_CHECKING:
    import pyarrow as pa

VERSION_KEY = "dkmeans_labels_version"
VERSION = 1


@dataclass(frozen=True)
class Receipt:
    """What one call of `Writer.write` has stored."""

    n_rows: int
    edges: tuple[int, ...] = ()  # first rows of the pieces that share a Zarr chunk with another call


@dataclass(frozen=True)
class Layout(ABC):
    """Builds `staging.output` in one format."""

    staging: Staging
    schema: pa.Schema
    needs_rows: ClassVar[bool] = False

    def check(self, source: Source) -> None:  # noqa: B027
        """Refuse what the format cannot hold."""

    def begin(self, source: Source) -> None:  # noqa: B027
        """Store what does not depend on the labels."""

    @abstractmethod
    def write(self, index: int, first_row: int | None, tables: Iterator[pa.Table]) -> Receipt:
        """Store one run of rows, in files that each appear whole or not at all."""

    @abstractmethod
    def finish(self, receipts: Sequence[Receipt], shape: tuple[int, ...]) -> None:
        """Join the runs. `shape` is the grid's, or just the number of rows."""

    def cannot_keep(self, name: str, reason: str) -> InputError:
        return InputError(
            f"cannot keep column {name!r} in {self.staging.target.name}: {reason}. "
            "Write to .parquet, or leave it out of keep= (--keep)."
        )
