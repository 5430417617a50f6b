"""Checks the search on codes against the definition, with whichever instruction Numba compiles for."""

import numpy as np

from dkmeans.arrays import frozen
from dkmeans.kernels.search.dots import PATH
from dkmeans.kernels.search.nearest import Bounds, Frame, Search, n_lower_bounds

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for d, k in (35, 470), (200, 90):
        for points in rng.normal(size=(300 + k, d)), rng.choice([-1.0, 1.0], size=(300 + k, d)):
            x, before = frozen(points[k:]), points[:k]
            frame, bounds = Frame.around(before).grouped(before), Bounds.blank(300, k, n_lower_bounds(k, d))
            for step, centers in enumerate([before, before + 0.01 * rng.normal(size=(k, d))]):
                search = Search(centers, frame)
                search.update(x, bounds, search.drifts(Search(before)) if step else None)
                distances = sum((x[:, j, None] - centers[:, j]) ** 2 for j in range(d))
                np.testing.assert_array_equal(bounds.labels, distances.argmin(axis=1))
                assert list(search._tables) == [True]
    print(PATH.feature)
