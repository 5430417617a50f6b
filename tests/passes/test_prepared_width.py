"""The engine and the survey tell the width of a stored row from that of a prepared one."""

from dataclasses import replace

import numpy as np

from dkmeans import KMeans, open_dataset
from dkmeans.algorithms.fitting import fit
from dkmeans.algorithms.thresholds import FOR_PASSES
from dkmeans.engine.rows import Rows
from dkmeans.engine.scan_setup import Resources, ScanSetup
from dkmeans.model.settings import KMEANS, Settings
from dkmeans.passes import costs
from dkmeans.passes.survey import survey_as
from dkmeans.prepare.preparation import Preparation
from tests.samples import mixture

X, SETTINGS = mixture(500, 2, 4), Settings(KMEANS, 4, max_iter=3)


def widened(x):
    return np.hstack([x, x * x, x[:, :1] * x[:, 1:]])


class Widening(Preparation):
    def apply(self, raw, first_row=None):
        return super().apply(replace(raw, values=widened(raw.values)), first_row)


def test_a_fit_takes_rows_that_preparation_widens():
    setup = ScanSetup.of(open_dataset(X), 4)
    with Rows(setup, costs.of_fit([4], 5, setup.source, SETTINGS, FOR_PASSES), Resources()) as rows:
        (found,) = fit(survey_as(rows, FOR_PASSES, Widening()), [4], SETTINGS)
    np.testing.assert_array_equal(
        found.solution.centers, KMeans(4, max_iter=3).fit(widened(X)).cluster_centers_
    )


def test_blocks_are_shorter_for_wider_prepared_rows():
    setup, resources = ScanSetup.of(open_dataset(X), 4), Resources(memory_limit=10**7)
    narrow, wide = (setup.plan(costs.of_labels(4, d, setup.source), resources) for d in (2, 2000))
    assert wide.read.block_rows * 8 * 2000 < 10**7 < narrow.read.block_rows * 8 * 2000
