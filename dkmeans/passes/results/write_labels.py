"""Labels rows and hands them to a writer, so that no process holds more than a block of labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.model.labeller import Labeller
from dkmeans.prepare.blocks import Block
from dkmeans.prepare.preparation import Preparation
from dkmeans.summaries.by_run import ByRun

if TYPE_CHECKING:
    from dkmeans.io.outputs.labels.writer import Receipt, Writer


@dataclass(frozen=True)
class WriteLabels:
    """A pass that labels the rows, and writes the labels with any distances and kept columns.

    Its summary is the receipt of each run, and the number of rows that were skipped as missing.
    """

    preparation: Preparation
    labeller: Labeller
    writer: Writer
    names: Sequence[str] = ()  # of the clusters, if the writer takes them
    name = "labels"

    def scan(self, run: Run) -> tuple[ByRun[Receipt], int]:
        import pyarrow as pa

        names, n_skipped = pa.array(self.names, pa.string()), 0

        def blocks() -> Iterator[list[Any]]:
            nonlocal n_skipped
            for raw in run.raw_blocks():
                block = self.preparation.apply(raw, run.first_row)
                n_skipped += block.n_raw - len(block.x)
                ours = [*self._columns(block)]
                if self.names:
                    ours.append(names.take(pa.array(ours[0], mask=ours[0] < 0)))
                yield [*ours, *(() if raw.kept is None else raw.kept.columns)]

        receipt = self.writer.write(run.index, run.first_row, blocks())
        return ByRun({run.index: [receipt]}), n_skipped

    def _columns(self, block: Block) -> Sequence[Array]:
        labeller, writer = self.labeller, self.writer
        if writer.n_nearest == 1:
            return labeller.labels_and_distances(block) if writer.distance else [labeller.labels(block)]
        labels, distances = labeller.nearest(block, writer.n_nearest)
        return [*labels.T.copy(), *(distances.T.copy() if writer.distance else ())]
