"""A pickle holds the model's document, and so is free of the package's layout."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

from dkmeans import InputError
from tests.released import cases

SAMPLE = Path(__file__).parent / "samples" / "document-1.pickle"


@pytest.mark.parametrize("name", [*cases.ESTIMATORS, *cases.OBJECTS])
def test_a_pickle_names_no_private_module(name):
    value = cases.fitted(name) if name in cases.ESTIMATORS else cases.OBJECTS[name]()
    steps = pickletools.genops(pickle.dumps(value, 2))
    modules = {argument.split()[0] for step, argument, _ in steps if step.name == "GLOBAL"}
    assert {module for module in modules if module.startswith("dkmeans")} == {"dkmeans"}


def test_the_stored_sample_opens():
    model, tree = pickle.loads(SAMPLE.read_bytes())
    assert cases.facts(model) == cases.facts(cases.fitted("named"))
    np.testing.assert_array_equal(model.labels_, model.predict(cases.FRAME))
    assert cases.tree_facts(tree) == cases.tree_facts(model.tree_)


def test_a_pickle_from_a_later_release_says_so():
    model = cases.fitted("default")
    state = model.__getstate__()
    state["_model"]["version"] += 100
    with pytest.raises(InputError, match="Upgrade dkmeans"):
        model.__setstate__(state)


def test_centres_that_were_assigned_before_a_pickle_of_the_first_release_are_kept():
    model = cases.fitted("default")
    centers = model.cluster_centers_[::-1]
    model.__setstate__(model.__getstate__() | {"cluster_centers_": centers})
    assert model.predict(centers).tolist() == [0, 1, 2, 3]
