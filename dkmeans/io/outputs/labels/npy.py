"""Writes labels as one NumPy array."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dkmeans.errors import InputError
from dkmeans.io.outputs.labels.writer import Writer
from dkmeans.io.source import Source

_DTYPE = "<i4"


class NpyWriter(Writer):
    """The writer of labels as a `.npy` file."""

    def _check(self, kept: Source) -> None:
        if len(self.schema) > self.n_nearest:
            raise InputError(
                f"{self.staging.target.name} can hold the labels alone. For distance= (--distance), names= "
                "(--names) and keep= (--keep), write to .parquet, .csv or .zarr."
            )

    def _join(self, drafts: Sequence[int], shape: tuple[int, ...]) -> None:
        shape = shape if self.n_nearest == 1 else (*shape, self.n_nearest)
        header = {"descr": _DTYPE, "fortran_order": False, "shape": tuple(map(int, shape))}
        with self.staging.new_output() as file:
            np.lib.format.write_array_header_1_0(file, header)
            for table in self._load_drafts(drafts):
                file.write(np.asarray(table.columns, _DTYPE).T.tobytes())
