"""What "auto" chooses, and that models and checkpoints remember it."""

import json

import numpy as np
import pandas as pd
import pytest

import dkmeans
from dkmeans import DivisiveClustering, InputError, KMeans
from tests.samples import bits, mixture


@pytest.mark.parametrize(("estimator", "name"), [(KMeans, "init"), (DivisiveClustering, "split")])
@pytest.mark.parametrize(("n_columns", "start"), [(4096, "otsu-pca-part"), (4097, "otsu-var-part")])
def test_the_default_follows_the_width_and_the_model_records_it(estimator, name, n_columns, start, tmp_path):
    x = mixture(20, n_columns, 3)
    model = estimator(3).fit(x)
    assert bits(model) == bits(estimator(3, **{name: start}).fit(x))
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["settings"][name] == start
    assert start in model.summary()
    assert getattr(dkmeans.load(tmp_path / "model.json"), name) == "auto"


def test_a_column_of_weights_does_not_count_towards_the_width():
    frame = pd.DataFrame(np.abs(mixture(20, 4097, 3))).rename(columns=str)
    assert "otsu-pca-part" in KMeans(2).fit(frame, sample_weight="7").summary()


def test_a_wide_checkpoint_of_a_start_that_was_asked_for_by_name_is_not_the_defaults(tmp_path):
    x = mixture(20, 4097, 3)
    KMeans(2, init="otsu-pca-part", checkpoint=tmp_path).fit(x)
    with pytest.raises(InputError, match="init was 'otsu-pca-part'"):
        KMeans(2, checkpoint=tmp_path).fit(x)
