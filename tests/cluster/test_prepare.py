"""Preparation on workers."""

import numpy as np
import pandas as pd

from dkmeans import KMeans
from tests.prepare.tables import customers


def test_workers_choose_learn_and_apply_the_same_preparation(client, tmp_path):
    frame = customers(3000).assign(w=np.arange(3000) % 7 / 3)
    for at in range(3):
        frame[at::3].to_parquet(tmp_path / f"part-{at}.parquet", index=False)
    here, there = (KMeans(3, prepare="auto", max_iter=2).fit(x, sample_weight="w") for x in (frame, tmp_path))
    assert (there.prepare_, there.fingerprint_) == (here.prepare_, here.fingerprint_)
    np.testing.assert_array_equal(there.labels_.compute(), here.labels_.reshape(-1, 3).T.ravel())
    described = (here.describe(x, sample_weight="w") for x in (frame, tmp_path))
    pd.testing.assert_frame_equal(*described, check_exact=True)
