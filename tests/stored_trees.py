"""Trees that take every way through the tree's code, and the digests that version 0.1.0 gives for them."""

import gc
import hashlib
import json

import numpy as np

from dkmeans import DivisiveClustering
from tests.samples import fixed_mixture, whole_numbers

_WIDE, _NARROW = fixed_mixture(1500, 77), fixed_mixture(2500, 3)
_SPREAD = 2.0 ** -whole_numbers(_WIDE.shape, 6, 60)

# By name: the rows, their weights, and the settings.
TREES = {
    "floats": (_WIDE, None, {}),
    "pixels": (np.rint(_WIDE * 30), None, {}),
    "far apart": (_WIDE * _SPREAD, None, {"split": "pca-part"}),
    "copies": (_WIDE[whole_numbers(1500, 7, 200)], whole_numbers(1500, 8, 90), {}),
    "weights": (_WIDE[:, :40], whole_numbers(1500, 9, 50) / 7, {"metric": "cosine"}),
    "columns": (_WIDE, None, {"split": "otsu-var-part"}),
    "narrow": (_NARROW, None, {"n_clusters": 600}),
}

EXPECTED = {
    "floats": "1516d597e0b2ff8c",
    "pixels": "4c3044cd51565fd3",
    "far apart": "19df9cc08e1bce39",
    "copies": "3ef7e77aff57c024",
    "weights": "1c865588aea9d475",
    "columns": "b50937a985488241",
    "narrow": "6825f273fb0cc077",
}


def grown(name, rows=slice(None), form=np.asarray, **resources):
    x, weights, settings = TREES[name]
    model = DivisiveClustering(**{"n_clusters": 120} | settings | resources)
    return model.fit(form(x[rows]), sample_weight=None if weights is None else weights[rows])


def digest(model):
    """Of every node's size, mean and SSE, and every split's axis, histogram and threshold."""
    arrays = vars(model.tree_._splits).values()
    return hashlib.sha256(b"".join(np.ascontiguousarray(array) for array in arrays)).hexdigest()[:16]


if __name__ == "__main__":
    gc.set_threshold(100_000)  # as `dkmeans compile` does
    print(json.dumps({name: digest(grown(name)) for name in TREES}))
