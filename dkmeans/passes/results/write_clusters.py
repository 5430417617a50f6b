"""The two passes that write the rows grouped by cluster."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dkmeans.arrays import Array
from dkmeans.engine.memory.run_cache import Run
from dkmeans.io.source import RawBlock
from dkmeans.model.labeller import Labeller
from dkmeans.prepare.preparation import Preparation
from dkmeans.summaries.by_run import ByRun

if TYPE_CHECKING:
    from dkmeans.io.outputs.clusters.writer import ClusterWriter, Drafted


@dataclass(frozen=True)
class DraftClusters:
    """A pass that labels the rows, and has the writer make a draft of each run.

    Its summary is the drafts of each run, and the number of rows that were skipped as missing.
    """

    preparation: Preparation
    labeller: Labeller
    writer: ClusterWriter
    name = "labels"

    def scan(self, run: Run) -> tuple[ByRun[Drafted], int]:
        n_skipped = 0

        def blocks() -> Iterator[tuple[RawBlock, Array, Array]]:
            nonlocal n_skipped
            for raw in run.raw_blocks():
                block = self.preparation.apply(raw, run.first_row)
                n_skipped += block.n_raw - len(block.x)
                yield raw, *self.labeller.labels_and_distances(block)

        drafted = self.writer.draft(run.index, blocks())
        return ByRun({run.index: [drafted]}), n_skipped


@dataclass(frozen=True)
class WriteClusters:
    """A pass that writes the clusters' files, and counts their rows.

    It is over the writer's `sorted_rows`, of which a run has whole clusters.
    """

    writer: ClusterWriter
    name = "clusters"

    def scan(self, run: Run) -> int:
        return self.writer.write((raw.kept for raw in run.raw_blocks()), run.between_blocks)
