"""Labels as one NumPy array."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dkmeans.errors import InputError
from dkmeans.io.files import new_file
from dkmeans.io.labels.layout import Layout, Receipt
from dkmeans.io.source import Source

_DTYPE = "<i4"


class NpyFile(Layout):
    def check(self, source: Source) -> None:
        if len(self.schema) > 1:
            raise InputError(
                f"{self.staging.target.name} can hold the labels alone. For distance= (--distance) and "
                "keep= (--keep), write to .parquet, .csv or .zarr."
            )

    def write(self, index: int, first_row: int | None, tables: Iterator[pa.Table]) -> Receipt:
        n_rows = 0
        with new_file(self.staging.piece(index)) as file:
            for table in tables:
                file.write(np.asarray(table["label"], _DTYPE).tobytes())
                n_rows += len(table)
        return Receipt(n_rows)

    def finish(self, receipts: Sequence[Receipt], shape: tuple[int, ...]) -> None:
        header = {"descr": _DTYPE, "fortran_order": False, "shape": tuple(map(int, shape))}
        with new_file(self.staging.output) as file:
            np.lib.format.write_array_header_1_0(file, header)
            self.staging.append_pieces(len(receipts), file)
