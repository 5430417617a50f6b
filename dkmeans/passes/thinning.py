"""The pass that takes an image of bounded size from the labels of a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dkmeans.arrays import Array
from dkmeans.engine.runs import Run
from dkmeans.passes.labels import Labeller


@dataclass(frozen=True)
class Thinned:
    """The labels of evenly spaced cells of the grid's first slice, in C order."""

    labeller: Labeller
    shape: tuple[int, int]
    steps: tuple[int, int]
    name = "pictures"

    def scan(self, run: Run) -> list[Array]:
        assert run.first_row is not None  # a grid's rows need no counting
        n_cells, pieces = math.prod(self.shape), []
        for block in run.blocks() if run.first_row < n_cells else ():
            if (first := run.first_row + block.start) < n_cells:
                down, across = np.divmod(np.arange(first, first + block.n_raw), self.shape[1])
                wanted = (down < self.shape[0]) & (down % self.steps[0] == 0) & (across % self.steps[1] == 0)
                if wanted.any():
                    pieces.append(self.labeller.labels(block)[wanted])
        return pieces
