"""The quick start of mini-batches, and the data on which they do not pay."""

from __future__ import annotations

from dataclasses import dataclass

from dkmeans.algorithms.divisive import grow_tree
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.minibatch import ROWS_PER_CENTER
from dkmeans.algorithms.refinement import refine
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.seeding import doubling
from dkmeans.arrays import Array
from dkmeans.passes.data import Data
from dkmeans.passes.survey import held

SAMPLE_START = "sample"
_MOST_REFINED = 256  # clusters


@dataclass(frozen=True)
class SampleStart:
    n_clusters: int
    size: int
    tree: str
    is_cheap: bool  # k-means of the sample costs little beside an epoch
    fewest_rows: int  # distinct ones; with fewer, mini-batches gain nothing on Lloyd's iterations

    @staticmethod
    def of(k: int, n_columns: int) -> SampleStart:
        tree = "otsu-pca-part" if n_columns <= 1024 else "otsu-var-part"
        if n_columns < 32 or k * n_columns < 1 << 15:
            size = max(ROWS_PER_CENTER * k, min(1 << 14, (1 << 20) // n_columns))
            return SampleStart(k, size, tree, True, size)
        return SampleStart(k, 2 * k + 256, tree, False, ROWS_PER_CENTER * k)

    def suits(self, n_distinct: int, n_even: int) -> bool:
        """Whether batches do. A row's copies share one, and many would undo a start that is good already."""
        is_lumpy = self.is_cheap and n_even < min(64 * self.n_clusters, n_distinct // 4)
        return n_distinct >= self.fewest_rows and not is_lumpy

    def centers(self, data: Data, n_distinct: int, n_bins: int) -> Array:
        k = self.n_clusters
        if data.is_mostly_zeros or (not self.is_cheap and n_distinct < self.fewest_rows):
            return grow_tree(data, k, self.tree, n_bins).centers()
        with held(data, *draw_sample(data, self.size, min(k, 16)), k, data.cosine) as sample:
            if not self.is_cheap:
                return doubling(sample, k)
            start = data.once("tree", lambda: grow_tree(sample, k, self.tree, n_bins)).centers()
            (found,) = data.once("lloyd", lambda: lloyd(sample, [start], 30, 1e-5))
            # The moves between steps find few of the gains that take several centres at once.
            if k <= _MOST_REFINED and "pca" in self.tree:
                found = data.once("refine", lambda: refine(sample, found, 30, 1e-5, n_bins))
            return found.centers
