"""Data for tests, and the comparison of two fits."""

import numpy as np


def mixture(n_rows, n_columns, n_groups, seed=0, spread=3.0):
    """Overlapping Gaussian groups."""
    rng = np.random.default_rng(seed)
    centers = spread * rng.normal(size=(n_groups, n_columns))
    return centers[rng.integers(n_groups, size=n_rows)] + rng.normal(size=(n_rows, n_columns))


def whole_numbers(shape, seed, below):
    """From a linear congruential generator, so that they are the same with every NumPy."""
    numbers, state = [], seed
    for _ in range(int(np.prod(shape))):
        state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
        numbers.append((state >> 33) % below)
    return np.reshape(numbers, shape)


def fixed_mixture(n_rows, n_columns, n_groups=7):
    """Overlapping groups that have the same bits everywhere."""
    centers = whole_numbers((n_groups, n_columns), 1, 3000)[whole_numbers(n_rows, 2, n_groups)]
    return (centers + whole_numbers((2, n_rows, n_columns), 3, 1000).sum(axis=0) - 2500) / 700


def bits(model):
    """All that the promise covers, but for the labels."""
    names = ("cluster_centers_", "counts_", "weights_", "inertia_", "initial_inertia_", "history_")
    found = {name: np.asarray(getattr(model, name, 0)).tobytes() for name in names}
    return found | {"fingerprint_": model.fingerprint_, "n_skipped_": model.n_skipped_}


def fixed_sparse(n_rows, n_columns, n_values):
    """Like word counts with signs: some columns are common, and which ones depends on the row's topic."""
    common, signs, topics = (whole_numbers((n_rows, n_values), seed, 1000) for seed in (11, 12, 13))
    columns = (common**3 * n_columns // 10**9 + topics[:, :1] % 5 * (n_columns // 7)) % n_columns
    x = np.zeros((n_rows, n_columns))
    np.put_along_axis(x, columns.astype(np.intp), (signs.astype(float) - 200.5) / 300, axis=1)
    return x
