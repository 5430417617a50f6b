"""Blocks that wait in the scratch file, as they do not fit in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkmeans.arrays import aligned_empty, frozen
from dkmeans.csr import Csr
from dkmeans.io.scratch import Scratch
from dkmeans.io.source import RawBlock
from dkmeans.prepare.blocks import Block


@dataclass(frozen=True)
class Spilled:
    """A block whose arrays lie in the scratch file."""

    template: Any  # a `Block`, `RawBlock` or `Csr` without its arrays
    arrays: dict[str, tuple[int, tuple[int, ...], np.dtype[Any]]]  # by field: the offset, shape and type
    sparse: dict[str, Spilled]

    @property
    def start(self) -> int:
        return self.template.start

    def read(self, scratch: Scratch) -> Block | RawBlock:
        arrays: dict[str, Any] = {name: rows.read(scratch) for name, rows in self.sparse.items()}
        for name, (offset, *form) in self.arrays.items():
            array = scratch.read(offset, aligned_empty(*form))  # type: ignore[arg-type]
            arrays[name] = frozen(array) if name in ("x", "w", "idle") else array
        return replace(self.template, **arrays)


def spill(block: Block | RawBlock | Csr, scratch: Scratch) -> Spilled | None:
    """Write a block's arrays to the scratch file. Returns None if there is no space, or no more of it."""
    arrays, sparse = {}, {}
    for name, array in vars(block).items():
        if isinstance(array, Csr):
            if (rows := spill(array, scratch)) is None:
                return None
            sparse[name] = rows
        elif isinstance(array, np.ndarray) and array.size:
            if (offset := scratch.append(array)) is None:
                return None
            arrays[name] = offset, array.shape, array.dtype
    return Spilled(replace(block, **dict.fromkeys([*arrays, *sparse])), arrays, sparse)  # type: ignore[arg-type]
