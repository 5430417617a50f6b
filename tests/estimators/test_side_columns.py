"""A column that swamps the embedding beside it is named in a warning. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest

from dkmeans import DivisiveClustering, DkmeansWarning, KMeans, MiniBatchKMeans
from tests.samples import mixture

VECTORS = mixture(300, 32, 4) / 20
LENGTHS = np.random.default_rng(0).integers(20, 2000, 300)
LISTS = pd.DataFrame({"vector": list(VECTORS), "length": LENGTHS})
WIDE = pd.DataFrame(VECTORS).add_prefix("e_").assign(length=LENGTHS)


@pytest.mark.parametrize("kind", [KMeans, MiniBatchKMeans, DivisiveClustering])
@pytest.mark.parametrize("table", [LISTS, WIDE], ids=["list", "numbered"])
def test_the_column_is_named_and_the_result_stays(table, kind):
    with pytest.warns(DkmeansWarning, match=r"column 'length' holds 100.0% of the variance.*exclude="):
        model = kind(4).fit(table)
    assert model.fingerprint_ == kind(4).fit(np.c_[VECTORS, LENGTHS]).fingerprint_


def test_several_columns_are_named_from_the_largest_down():
    with pytest.warns(DkmeansWarning, match="columns 'time', 'length' hold"):
        KMeans(4).fit(LISTS.assign(time=LENGTHS[::-1] * 1e4, flag=LENGTHS % 2))


def test_with_the_cosine_metric_a_large_column_swamps():
    with pytest.warns(DkmeansWarning, match="'length' holds .* squared length"):
        KMeans(4, metric="cosine").fit(LISTS)


@pytest.mark.parametrize(
    ("table", "settings"),
    [
        (LISTS, {"scale": "zscore"}),
        (LISTS[["vector"]], {}),
        (LISTS.assign(length=LENGTHS / 2000), {}),
        (LISTS.assign(length=1e9), {}),
        (LISTS.assign(vector=list(VECTORS[:, :3])), {}),
        (WIDE.iloc[:, -12:], {}),
        (WIDE.rename(columns={"length": "e_32"}), {}),
    ],
    ids=["scaled", "alone", "small", "constant", "a position", "an ordinary table", "one of the series"],
)
def test_other_tables_get_no_warning(table, settings):
    assert KMeans(4, **settings).fit(table).counts_.sum() == 300
