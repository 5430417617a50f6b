"""The text that describes a model."""

import hashlib
import struct

import numpy as np
import pandas as pd

from dkmeans import DivisiveClustering, KMeans
from tests.samples import mixture

FRAME = pd.DataFrame({"depth": [0.0, 2, 4, 100, np.nan], "width": [1.0, 1, 1, 5, 5]})


def test_a_summary_has_sizes_centres_by_name_the_error_and_why_the_fit_stopped():
    lines = [" ".join(line.split()) for line in KMeans(2, missing="skip").fit(FRAME).summary().splitlines()]
    assert {"rows 5, 1 of them skipped as missing", "SSE 8 (at the start 8)"} <= set(lines)
    assert "stopped converged after 2 iterations (tol 1e-06)" in lines
    assert lines[-3:] == ["cluster rows share depth width", "0 3 75.0% 2 1", "1 1 25.0% 100 5"]
    assert "at max_iter, after 1 iteration;" in KMeans(2, max_iter=1).fit(FRAME[:4]).summary()
    assert "after 2 splits" in DivisiveClustering(3).fit(FRAME[:4]).summary()


def test_a_summary_of_a_large_model_stays_short():
    lines = KMeans(100, max_iter=1).fit(mixture(200, 50, 3)).summary().splitlines()
    assert len(lines) < 60
    assert max(map(len, lines)) < 120


def test_a_summary_tells_apart_centres_far_from_zero():
    assert "1000000000002" in KMeans(2).fit(np.array([[0.0], [2]]) + 1e12).summary()


def test_the_fingerprint_is_a_digest_of_shape_scaling_and_centres():
    def digest(*values):
        return hashlib.sha256(struct.pack(f"<2q{len(values)}d", 2, 1, *values)).hexdigest()[:16]

    assert KMeans(2).fit([[-0.0], [4.0]]).fingerprint_ == digest(0, 4)
    assert KMeans(2, scale="minmax").fit([[3.0], [7.0]]).fingerprint_ == digest(3, 4, 0, 1)
