"""The quick start of mini-batches, and the data on which they do not pay."""

from __future__ import annotations

from dataclasses import dataclass

from dkmeans.algorithms import thresholds
from dkmeans.algorithms.divisive import grow_tree
from dkmeans.algorithms.lloyd import lloyd
from dkmeans.algorithms.refinement import refine
from dkmeans.algorithms.sampling import draw_sample
from dkmeans.algorithms.seeding import doubling
from dkmeans.arrays import Array
from dkmeans.model.settings import SAMPLE_START
from dkmeans.passes.data import Data
from dkmeans.passes.survey import held


@dataclass(frozen=True)
class SampleStart:
    """How K centres are started from a sample of `size` rows."""

    n_clusters: int
    size: int
    tree: str
    is_cheap: bool  # k-means of the sample costs little beside an epoch
    fewest_rows: int  # distinct ones; with fewer, mini-batches gain nothing on Lloyd's iterations

    @staticmethod
    def of(k: int, n_columns: int) -> SampleStart:
        """Choose the sample's size and the kind of tree for K centres of so many columns."""
        tree = "otsu-pca-part" if n_columns <= thresholds.SAMPLE_PCA_COLUMNS else "otsu-var-part"
        one_batch = thresholds.ROWS_PER_CENTER * k
        if n_columns < thresholds.CHEAP_COLUMNS or k * n_columns < thresholds.CHEAP_VALUES:
            cheap = min(thresholds.CHEAP_SAMPLE_ROWS, thresholds.CHEAP_SAMPLE_VALUES // n_columns)
            return SampleStart(k, size := max(one_batch, cheap), tree, True, size)
        return SampleStart(k, 2 * k + thresholds.SEEDING_SPARE_ROWS, tree, False, one_batch)

    def obstacle(self, data: Data, n_distinct: int, n_even: int) -> str | None:
        """Say why mini-batches would not pay on these rows, or None if they would."""
        if n_distinct < self.fewest_rows:
            return "too few distinct rows"
        # A row's copies share a batch, and many would undo a start that is good already.
        lumpy = min(thresholds.LUMPY_ROWS_PER_CENTER * self.n_clusters, n_distinct // thresholds.LUMPY_SHARE)
        if self.is_cheap and n_even < lumpy:
            return "too many copies or heavy rows"
        return "too few non-zeros" if data.most_batches < thresholds.FEWEST_BATCHES else None

    def name(self, data: Data, n_distinct: int) -> str:
        """Name the start that these rows get: the sample, or where that would not do, a tree on all rows."""
        is_futile = data.is_mostly_zeros or (not self.is_cheap and n_distinct < self.fewest_rows)
        return self.tree if is_futile else SAMPLE_START

    def centers(self, data: Data, n_distinct: int, n_bins: int) -> Array:
        """Return the starting centres."""
        k, ending = self.n_clusters, (thresholds.SAMPLE_ITERATIONS, thresholds.SAMPLE_TOL)
        if self.name(data, n_distinct) != SAMPLE_START:
            return grow_tree(data, k, self.tree, n_bins).centers()
        x, weights = draw_sample(data, self.size, min(k, thresholds.ROUGH_CLUSTERS), n_distinct)
        with held(data, x, weights, k, data.cosine) as sample:
            if not self.is_cheap:
                return doubling(sample, k)
            start = data.once("tree", lambda: grow_tree(sample, k, self.tree, n_bins)).centers()
            (found,) = data.once("lloyd", lambda: lloyd(sample, [start], *ending))
            # The moves between steps find few of the gains that take several centres at once.
            if k <= thresholds.MOST_REFINED and "pca" in self.tree:
                found = data.once("refine", lambda: refine(sample, found, *ending, n_bins))
            return found.centers
